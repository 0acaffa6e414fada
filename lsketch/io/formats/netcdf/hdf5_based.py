"""NetCDF 4, which is HDF5 with conventions.

A variable is a data set. A dimension is a *dimension scale*: a data set that the axes of others
refer to, and that is either a coordinate variable or an empty placeholder. Along an unlimited
dimension a data set may be shorter than its variable, whose other entries were never written.
h5netcdf knows these conventions too, but loads all of such a data set for each piece.
"""

import collections
import functools
import math
import posixpath
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np

from lsketch.io.formats.hdf5 import CHUNK_CACHE_BYTES, naming_missing_filters
from lsketch.io.formats.netcdf.header import Header, NetcdfVariable, as_text, fill_value
from lsketch.io.input_file import Index, InputFile

_PLACEHOLDER_MARK = "This is a netCDF dimension but not a netCDF variable"
# A variable has this prefix if it is named like a dimension without being its coordinate.
_RENAMED_PREFIX = "_nc4_non_coord_"
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties"}
_BOOKKEEPING |= {"_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_CHUNK_CACHE_SLOTS = 10_007  # HDF5 advises a prime, well above the count of cached chunks


def read_hdf5_header(file: InputFile) -> Header:
    """Lists the variables of all groups. Refuses a file whose data lies in other files."""
    with h5py.File(file.path, "r") as root:
        nodes = _all_nodes(file, root)
        data_sets = {path: x for path, x in nodes.items() if isinstance(x, h5py.Dataset)}
        scales = {x.id: path for path, x in data_sets.items() if x.is_scale}
        scales_of_axes = {
            path: _scales_of_axes(root, data, scales)
            for path, data in data_sets.items()
            if _PLACEHOLDER_MARK not in str(data.attrs.get("NAME")) and data.shape is not None
        }
        unlimited = _unlimited_lengths(data_sets, scales_of_axes)
        unnamed: dict[tuple[int, int], str] = {}
        variables = {}
        for path, axes in scales_of_axes.items():
            data = data_sets[path]
            shape = tuple(unlimited.get(scale, data.shape[i]) for i, scale in enumerate(axes))
            variables[path.replace(_RENAMED_PREFIX, "")] = NetcdfVariable(
                _dimension_names(axes, shape, unnamed),
                shape,
                _dtype(data),
                _attributes(data),
                functools.partial(_read, file, path, shape, _cache_bytes(file, data)),
                data.chunks or (),
            )
        groups = {path: _attributes(x) for path, x in nodes.items() if isinstance(x, h5py.Group)}
        return Header(variables, groups)


def _all_nodes(file: InputFile, root: Any) -> dict[str, Any]:
    """The groups, data sets and named types, by their paths. Soft links are not followed."""
    nodes = {"": root}

    def add_unless_outside(path: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return path if isinstance(link, h5py.ExternalLink) else None
        node = nodes[path] = root[path]
        is_outside = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
        return path if is_outside else None

    if path := root.visititems_links(add_unless_outside):
        raise file.error(f"{path} lies in other files, which are not opened: name those.")
    return nodes


def _scales_of_axes(root: Any, data: Any, scales: dict[Any, str]) -> list[str]:
    """For each axis the path of its dimension scale, or "" if it has none."""
    if data.id not in scales:
        attached = data.attrs.get("DIMENSION_LIST", [()] * data.ndim)
        return [scales.get(root[x[-1]].id, "") if len(x) else "" for x in attached]
    # HDF5 attaches no scale to a scale, so NetCDF lists the numbers of its dimensions instead.
    if data.ndim > 1 and "_Netcdf4Coordinates" in data.attrs:
        by_number = {root[path].attrs.get("_Netcdf4Dimid"): path for path in scales.values()}
        return [by_number.get(number, "") for number in data.attrs["_Netcdf4Coordinates"]]
    return ["" if axis else scales[data.id] for axis in range(data.ndim)]


def _unlimited_lengths(
    data_sets: dict[str, Any], scales_of_axes: dict[str, list[str]]
) -> dict[str, int]:
    """The length of each unlimited dimension, which is that of its longest variable."""
    lengths: dict[str, int] = {}
    for path, axes in scales_of_axes.items():
        for scale, extent in zip(axes, data_sets[path].shape, strict=True):
            if scale and data_sets[scale].maxshape[:1] == (None,):
                lengths[scale] = max(lengths.get(scale, 0), extent)
    return lengths


def _dimension_names(
    axes: list[str], shape: tuple[int, ...], unnamed: dict[tuple[int, int], str]
) -> tuple[str, ...]:
    """Axes with no scale get names as in the NetCDF library, which `unnamed` shares by length."""
    names = []
    repeats: collections.Counter[int] = collections.Counter()
    for scale, length in zip(axes, shape, strict=True):
        if scale:
            names.append(posixpath.basename(scale))
        else:
            names.append(unnamed.setdefault((length, repeats[length]), f"phony_dim_{len(unnamed)}"))
            repeats[length] += 1
    return tuple(names)


def _dtype(data: Any) -> np.dtype:
    if h5py.check_enum_dtype(data.dtype):  # these integers are codes, and no measurements
        return np.dtype(object)
    if data.dtype.hasobject and h5py.check_string_dtype(data.dtype):
        return np.dtype(str)
    return data.dtype.newbyteorder("=")


def _attributes(node: Any) -> dict[str, Any]:
    stored = node.attrs
    return {name: _plain(stored[name]) for name in stored if name not in _BOOKKEEPING}


def _plain(attribute: Any) -> Any:
    """An attribute in the form that `NetcdfVariable` describes."""
    if isinstance(attribute, h5py.Empty):
        return "" if attribute.dtype.kind == "S" else np.empty(0, attribute.dtype)
    values = np.ravel(attribute)
    if all(isinstance(x, bytes | str) for x in values):
        texts = [x if isinstance(x, bytes) else x.encode(errors="surrogateescape") for x in values]
        values = np.array([as_text(text) for text in texts])
        return values.item() if len(values) == 1 else values
    return values[0] if len(values) == 1 else values


def _cache_bytes(file: InputFile, data: Any) -> int:
    """Enough for the chunks that one step along the counting axis needs, and no more."""
    if not data.chunks:
        return 0
    usual_axis = 1 if data.ndim == 2 and file.options.transpose else 0
    axis = (file.options.axis or usual_axis) % data.ndim
    spans = [
        math.ceil(extent / length) * length
        for extent, length in zip(data.shape, data.chunks, strict=True)
    ]
    spans[axis] = data.chunks[axis]
    return min(math.prod(spans) * data.dtype.itemsize, CHUNK_CACHE_BYTES)


def _read(
    file: InputFile, path: str, shape: tuple[int, ...], cache_bytes: int, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with h5py.File(file.path, "r", rdcc_nbytes=cache_bytes, rdcc_nslots=_CHUNK_CACHE_SLOTS) as root:
        data = root[path]
        dtype = _dtype(data)
        source = data.asstr(errors="replace") if dtype.kind == "U" else data
        is_whole = data.shape == shape
        fill = None if is_whole else fill_value(dtype, _attributes(data))
        with naming_missing_filters(file, data):
            for index in indices:
                piece = source[index] if is_whole else _padded_piece(source, shape, index, fill)
                yield np.asarray(piece, dtype)


def _padded_piece(data: Any, shape: tuple[int, ...], index: Index, fill: Any) -> np.ndarray:
    """A piece of a variable of `shape`, with `fill` where the shorter data set ends."""
    spans = [range(length)[part] for length, part in zip(shape, index, strict=True)]
    ranges = [range(x, x + 1) if isinstance(x, int) else x for x in spans]
    written = data[tuple(slice(x.start, x.stop) for x in ranges)]
    piece = np.full([len(x) for x in ranges], fill, written.dtype)
    piece[tuple(map(slice, written.shape))] = written
    return piece.reshape([len(x) for x in spans if isinstance(x, range)])
