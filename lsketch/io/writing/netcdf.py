"""Writing NetCDF, with the source's dimensions and coordinates."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.labels import Labelled
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_path
from lsketch.runtime.quiet import warnings_ignored

NETCDF_SUFFIXES = (".nc", ".nc4")


def netcdf4() -> ModuleType:
    """The Python interface of the NetCDF library, which only one thread may use at a time."""
    with warnings_ignored(RuntimeWarning):  # its import warns, harmlessly, of NumPy's version
        return import_extra("netCDF4", "netcdf")


@contextlib.contextmanager
def new_dataset(path: Path, layout: Layout) -> Iterator[Any]:
    """A new file with the layout's dimensions and coordinates. It appears at `path` when whole."""
    try:
        with atomic_path(path) as temporary, netcdf4().Dataset(temporary, "w") as root:
            for name, length in dict(zip(layout.dimensions, layout.shape, strict=True)).items():
                root.createDimension(name, length)
            for name, coordinate in layout.labels.coordinates.items():
                add_array(root, name, coordinate)
            yield root
    except RuntimeError as error:  # the library raises this for every failure, even a full disk
        raise OSError(f"Cannot write {path} ({error}): check that the disk has room.") from error


def add_array(root: Any, name: str, array: Labelled, layout: Layout | None = None) -> None:
    """Writes a whole variable: a data variable if `layout` is given, and else a coordinate."""
    variable = add_variable(
        root, name, array.dimensions, array.values.dtype, array.attributes, layout
    )
    variable[...] = array.values


def add_variable(
    root: Any,
    name: str,
    dimensions: tuple,
    dtype: np.dtype,
    attributes: dict,
    layout: Layout | None,
) -> Any:
    """Creates an empty variable. With a `layout`, NaN marks gaps, and coordinates are named."""
    kind = str if dtype.kind == "U" else dtype
    variable = root.createVariable(name, kind, dimensions, fill_value=np.nan if layout else None)
    variable.setncatts(attributes)
    if layout:
        auxiliary = [
            own
            for own, coordinate in layout.labels.coordinates.items()
            if own not in layout.dimensions and set(coordinate.dimensions) <= set(dimensions)
        ]
        if auxiliary:
            variable.coordinates = " ".join(auxiliary)
    return variable
