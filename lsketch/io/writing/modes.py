"""The result of `lsketch pca`, as .npz or NetCDF."""

from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.labels import Labelled
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write
from lsketch.io.writing.netcdf import add_array, netcdf4, new_dataset

NETCDF_SUFFIXES = (".nc", ".nc4")
LAYOUT_ATTRIBUTE = "lsketch_layout"  # the NetCDF attribute that holds the layout's JSON
# The names in a NetCDF result, which the input's dimensions and coordinates must not have.
_OWN_NAMES = {"mode", "components", "scores", "mean", "explained_variance_ratio", "singular_values"}
_OWN_NAMES |= {"weights", "sparse"}


def check_modes_file(path: Path, layout: Layout) -> None:
    """Refuses, before the work is done, a file that could not hold the result."""
    if path.suffix.lower() == ".npz":
        return
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        raise ValueError(
            f"Cannot write modes to {path}: name a .npz or .nc file. 'lsketch rebuild' turns that "
            "into data of other formats."
        )
    netcdf4()  # this writes the file, and `rebuild` reads it with h5py
    import_extra("h5py", "netcdf")
    if np.dtype(layout.dtype).kind == "c":
        raise ValueError(f"Cannot write complex modes to {path}: name a .npz file.")
    if taken := _OWN_NAMES & {*layout.dimensions, *layout.labels.coordinates}:
        raise ValueError(
            f"The input uses the name {min(taken)}, as {path} would: name a .npz file."
        )


def write_modes(path: Path, arrays: dict[str, Labelled], layout: Layout) -> None:
    """Writes the arrays, and the layout that `lsketch rebuild` needs."""
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        members: dict[str, Any] = {name: x.values for name, x in arrays.items()}
        members |= layout.to_arrays()
        with atomic_write(path) as file:
            np.savez(file, **members)
        return
    with new_dataset(path, layout) as root:
        count = len(arrays["components"].values)
        root.createDimension("mode", count)
        add_array(root, "mode", Labelled(("mode",), np.arange(count, dtype=np.int32), {}))
        for name, array in arrays.items():
            add_array(root, name, array, layout)
        root.setncattr(LAYOUT_ATTRIBUTE, layout.to_json())
