"""The reader of NetCDF: it tells data from coordinates, and decodes the chosen variables."""

import functools
import math
import posixpath
from collections.abc import Iterable, Iterator

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.cf import Decoder, decoder_of
from lsketch.io.formats.netcdf.classic import read_classic_header
from lsketch.io.formats.netcdf.header import Header, NetcdfVariable, fill_value
from lsketch.io.input_file import Index, InputFile, Read, Stored
from lsketch.io.labels import Labelled, Labels
from lsketch.io.variables import Variable, choose_variables

# The attributes by which one variable names others that only describe it.
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures")
_COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude", "nav_lat", "nav_lon")
_BOUNDS_ENDINGS = ("_bnds", "_bounds")
# A result drops these attributes, which describe packed numbers or name variables that it lacks.
_NOT_KEPT = {"scale_factor", "add_offset", "missing_value", "actual_range", "valid_range"}
_NOT_KEPT |= {"valid_min", "valid_max", "ancillary_variables", "formula_terms", *_REFERENCES}


def open_netcdf(file: InputFile) -> list[Stored]:
    """The chosen variables, from any group. Coordinates and bounds are read only by their name."""
    header = read_header(file)
    wanted = (file.options.variable or "").removeprefix("/")
    coordinates = _coordinate_paths(header) - {wanted}
    candidates = {
        path: Variable(variable.shape, "" if variable.holds_numbers else "not numbers")
        for path, variable in header.variables.items()
        if path not in coordinates
    }
    paths = choose_variables(file, candidates)
    return [_stored(file, path, header.variables[path]) for path in paths]


def read_header(file: InputFile) -> Header:
    """The variables and attributes of a file in any of NetCDF's formats."""
    if file.starts_with(b"CDF"):
        return read_classic_header(file)
    import_extra("h5py", "netcdf")  # the classic formats do without it
    from lsketch.io.formats.netcdf.hdf5_based import read_hdf5_header

    return read_hdf5_header(file)


def read_whole(file: InputFile, path: str, variable: NetcdfVariable) -> np.ndarray:
    """All of a variable, decoded. Integers that are not scaled stay integers, and have no NaN."""
    file.check_bytes(8 * math.prod(variable.shape), f"the variable {path}")
    (stored,) = variable.read([(slice(None),) * len(variable.shape)])
    if not variable.holds_numbers:
        return stored
    decoder = _decoder(file, path, variable)
    stored = stored.astype(decoder.dtype, copy=False)
    is_scaled = (decoder.packing.scale, decoder.packing.offset) != (1, 0)
    return decoder.packing.unpack(stored) if is_scaled or stored.dtype.kind == "f" else stored


def _coordinate_paths(header: Header) -> set[str]:
    """The paths of the variables that only describe others."""
    owners = [x.attributes for x in header.variables.values()]
    owners += header.group_attributes.values()
    references = [str(attributes.get(key, "")) for attributes in owners for key in _REFERENCES]
    named = {posixpath.basename(word) for word in " ".join(references).split()}

    def is_coordinate(name: str, variable: NetcdfVariable) -> bool:
        return (
            name in named
            or name in variable.dimensions
            or name.lower() in _COORDINATE_NAMES
            or name.lower().endswith(_BOUNDS_ENDINGS)
            or str(variable.attributes.get("standard_name")) in _COORDINATE_NAMES
        )

    return {
        path for path, x in header.variables.items() if is_coordinate(posixpath.basename(path), x)
    }


def _stored(file: InputFile, path: str, variable: NetcdfVariable) -> Stored:
    if variable.chunk_shape:
        chunk_bytes = math.prod(variable.chunk_shape) * variable.dtype.itemsize
        file.check_bytes(chunk_bytes, f"a chunk of {path}")
    decoder = _decoder(file, path, variable)
    read = functools.partial(_read_decoded, variable.read, decoder)
    labels = functools.partial(_read_labels, file, path)
    return Stored(variable.shape, read, decoder.itemsize, variable=path, labels=labels)


def _decoder(file: InputFile, path: str, variable: NetcdfVariable) -> Decoder:
    attributes = dict(variable.attributes)
    if variable.dtype.itemsize > 1:  # bytes have so few values that the default fill may be data
        attributes["_FillValue"] = fill_value(variable.dtype, attributes)
    return decoder_of(file, path, attributes, variable.dtype)


def _read_decoded(read: Read, decoder: Decoder, indices: Iterable[Index]) -> Iterator[np.ndarray]:
    for stored in read(indices):
        yield decoder.decode(stored)


def _read_labels(file: InputFile, path: str) -> Labels:
    """A variable's dimensions, attributes and coordinates.

    A coordinate is a variable that is named like one of those dimensions or like a latitude or
    longitude, or that the attributes refer to.
    """
    with file.explaining():
        variables = read_header(file).variables
        data = variables[path]
        referred = [str(data.attributes.get(key, "")) for key in ("coordinates", "grid_mapping")]
        names = [*data.dimensions, *" ".join(referred).split(), *_COORDINATE_NAMES]
        coordinates = {}
        for name in dict.fromkeys(names):
            found = _in_nearest_group(variables, posixpath.dirname(path), name)
            if found is None or name == posixpath.basename(path):
                continue
            is_plain = found.holds_numbers or found.dtype.kind == "U"
            if is_plain and set(found.dimensions) <= set(data.dimensions):
                values = read_whole(file, name, found)
                coordinates[name] = Labelled(found.dimensions, values, _kept_attributes(found))
        return Labels(data.dimensions, _kept_attributes(data), coordinates)


def _in_nearest_group(
    variables: dict[str, NetcdfVariable], group: str, name: str
) -> NetcdfVariable | None:
    """The variable of this name in `group`, or else in the nearest group around it."""
    while group and posixpath.join(group, name) not in variables:
        group = posixpath.dirname(group)
    return None if "/" in name else variables.get(posixpath.join(group, name))


def _kept_attributes(variable: NetcdfVariable) -> dict:
    """The attributes that still hold for a result, as plain data that JSON can hold."""
    arrays = {
        name: np.asarray(value)
        for name, value in variable.attributes.items()
        if name not in _NOT_KEPT and not name.startswith("_")
    }
    return {name: x.tolist() for name, x in arrays.items() if x.dtype.kind in "iufU" and x.size}
