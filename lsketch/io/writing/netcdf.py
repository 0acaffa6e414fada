"""Writing NetCDF, with the source's dimensions and coordinates."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.labels import BOUNDS, DESCRIBING, Labelled, names_in
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_path
from lsketch.runtime.quiet import warnings_ignored

NETCDF_SUFFIXES = (".nc", ".nc4")
_MARKS = ("_FillValue", "missing_value")


def netcdf4() -> ModuleType:
    """The Python interface of the NetCDF library, which only one thread may use at a time."""
    with warnings_ignored(RuntimeWarning):  # its import warns, harmlessly, of NumPy's version
        return import_extra("netCDF4", "netcdf")


class Dataset:
    """A NetCDF file that is being written, with the dimensions and coordinates of a layout.

    Attributes:
        root: The file, as netCDF4 has it.
        notes: What could not be written as it was.
    """

    def __init__(self, root: Any, layout: Layout) -> None:
        self.root, self._layout = root, layout
        self.notes: list[str] = []
        for name, length in dict(zip(layout.dimensions, layout.shape, strict=True)).items():
            root.createDimension(name, length)
        self._set_attributes(root, layout.labels.header.get("file_attributes", {}))
        for name, coordinate in layout.labels.coordinates.items():
            self.add_coordinate(name, coordinate)

    def add_coordinate(self, name: str, coordinate: Labelled) -> None:
        """Writes a coordinate, with any dimension that the file lacks so far."""
        dimensions, values, attributes = coordinate
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in self.root.dimensions:
                self.root.createDimension(dimension, length)
        with np.errstate(all="ignore"):  # JSON has lost the marks' type, which is the values'.
            marks = {
                x: np.array(attributes[x]).astype(values.dtype) for x in _MARKS if x in attributes
            }
        if marks and values.dtype.kind == "f":
            values = np.where(np.isnan(values), next(iter(marks.values())), values)
        kind = str if values.dtype.kind == "U" else values.dtype
        variable = self.root.createVariable(
            name, kind, dimensions, fill_value=marks.get("_FillValue")
        )
        variable[...] = values
        self._set_attributes(variable, attributes | marks)

    def add_variable(self, name: str, dimensions: tuple, dtype: np.dtype, attributes: dict) -> Any:
        """Creates an empty variable of data, in which NaN marks gaps, and names its coordinates."""
        labels = self._layout.labels
        describing = labels.referred_to(*BOUNDS, "cell_measures")
        describing += [
            x
            for x in names_in(labels.attributes, "grid_mapping")
            if x in labels.coordinates and not labels.coordinates[x].dimensions
        ]
        auxiliary = [
            own
            for own, coordinate in labels.coordinates.items()
            if own not in (*labels.dimensions, *describing)
            and set(coordinate.dimensions) & set(self._layout.dimensions) <= set(dimensions)
        ]
        own = {"coordinates": " ".join(auxiliary)} if auxiliary else {}
        if set(self._layout.of_piece(self._layout.dimensions)) <= set(dimensions):
            own |= {key: labels.attributes[key] for key in DESCRIBING if key in labels.attributes}
        variable = self.root.createVariable(name, dtype, dimensions, fill_value=np.nan)
        self._set_attributes(variable, attributes | own)
        return variable

    def _set_attributes(self, owner: Any, attributes: dict[str, Any]) -> None:
        labels = self._layout.labels
        external = names_in(labels.header.get("file_attributes", {}), "external_variables")
        for key, value in attributes.items():
            referred = set(names_in(attributes, key)) if key in DESCRIBING else set()
            if key == "_FillValue" or not referred <= {*labels.coordinates, *external}:
                continue
            try:
                owner.setncattr(key, value)
            except AttributeError:  # NetCDF 4 reserves some names, and forbids some signs.
                allowed = re.sub(r"\W", "_", key) + "_"
                owner.setncattr(allowed, value)
                self.notes.append(f"the attribute {key} is called {allowed}, as NetCDF 4 requires.")


@contextlib.contextmanager
def new_dataset(path: Path, layout: Layout) -> Iterator[Dataset]:
    """A new file, which appears at `path` when it is whole."""
    try:
        with atomic_path(path) as temporary, netcdf4().Dataset(temporary, "w") as root:
            yield Dataset(root, layout)
    except RuntimeError as error:  # the library raises this for every failure, even a full disk
        fix = "check that the disk has room, or name a file of another format"
        raise OSError(f"Cannot write {path} ({error}): {fix}.") from error
