"""A NetCDF variable's dimensions, attributes and coordinates."""

from typing import Any

import numpy as np

from lsketch.io.formats.netcdf_library import netcdf_lock, open_dataset
from lsketch.io.input_file import InputFile
from lsketch.io.labels import Labelled, Labels

# These describe the stored numbers, or name variables that are not carried along.
_NOT_KEPT = {"scale_factor", "add_offset", "missing_value", "actual_range", "valid_range"}
_NOT_KEPT |= {"valid_min", "valid_max", "coordinates", "bounds", "climatology", "cell_measures"}
_NOT_KEPT |= {"ancillary_variables", "formula_terms"}
COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude", "nav_lat", "nav_lon")


def read_labels(file: InputFile, name: str) -> Labels:
    """A coordinate is a variable that is named like a dimension, or that this one refers to."""
    with file.explaining(), open_dataset(file.path) as root, netcdf_lock():
        data = root[name]
        referred = f"{getattr(data, 'coordinates', '')} {getattr(data, 'grid_mapping', '')}".split()
        coordinates = {}
        for wanted in dict.fromkeys([*data.dimensions, *referred, *COORDINATE_NAMES]):
            found = _nearest(data.group(), wanted)
            if found is None or wanted == data.name:
                continue
            is_plain = found.dtype is str or np.dtype(found.dtype).kind in "iuf"
            if is_plain and set(found.dimensions) <= set(data.dimensions):
                file.check_bytes(8 * found.size, f"the coordinate {wanted}")
                coordinates[wanted] = Labelled(
                    found.dimensions, values_of(found), _attributes(found)
                )
        return Labels(data.dimensions, _attributes(data), coordinates)


def values_of(variable: Any) -> np.ndarray:
    """All of a variable, decoded by the library. Floats have NaN for what is missing."""
    values = variable[...]
    if variable.dtype is str:
        return np.asarray(values, str)
    return np.ma.filled(values, np.nan) if values.dtype.kind == "f" else np.asarray(values)


def _nearest(group: Any, name: str) -> Any:
    while group is not None and name not in group.variables:
        group = group.parent
    return group and group.variables[name]


def _attributes(variable: Any) -> dict[str, Any]:
    kept = (x for x in variable.ncattrs() if x not in _NOT_KEPT and not x.startswith("_"))
    arrays = {name: np.asarray(variable.getncattr(name)) for name in kept}
    return {name: x.tolist() for name, x in arrays.items() if x.dtype.kind in "iufU" and x.size}
