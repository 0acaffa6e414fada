"""NetCDF, read without the NetCDF C library.

That library crashes if two threads enter it at once, and no lock of ours can keep its other users
out: xarray opens files outside its own lock. So the three classic formats are parsed here, and
NetCDF 4 is read through h5py, which is safe beside threads and forks. Both describe a file by a
`NetcdfHeader`, from which `open_netcdf` chooses and decodes variables.
"""

import collections
import functools
import itertools
import math
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import IO, Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.hdf5 import CHUNK_CACHE_BYTES, check_heaps, naming_missing_filters
from lsketch.io.formats.packing import Decoder, decoder_of
from lsketch.io.input_file import Index, InputFile, Read, Stored, Variable, choose_variables
from lsketch.io.labels import DESCRIBING, Labelled, Labels, is_degrees, names_in

# What the format puts where nothing was written, unless the variable names its own `_FillValue`.
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}

# The attributes by which one variable names others that only describe it.
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures")
_COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude", "nav_lat", "nav_lon")
_BOUNDS_ENDINGS = ("_bnds", "_bounds")
# A result drops these attributes, which describe packed numbers or name variables that it lacks.
_LEFT_OUT = ("ancillary_variables", "formula_terms")
_NOT_KEPT = {"scale_factor", "add_offset", "missing_value", "actual_range", "valid_range"}
_NOT_KEPT |= {"valid_min", "valid_max", "coordinates", *_LEFT_OUT}

# The classic formats number their types from one, in this order.
_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
# The bytes of a count and of an offset, for each version.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_DIMENSIONS_TAG, _VARIABLES_TAG, _ATTRIBUTES_TAG = 10, 11, 12
_UNLIMITED = 0  # the length that the header gives to the unlimited dimension

# The conventions of NetCDF 4.
_PLACEHOLDER_MARK = "This is a netCDF dimension but not a netCDF variable"
# A variable has this prefix if it is named like a dimension without being its coordinate.
_RENAMED_PREFIX = "_nc4_non_coord_"
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties"}
_BOOKKEEPING |= {"_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_CHUNK_CACHE_SLOTS = 10_007  # HDF5 advises a prime, well above the count of cached chunks


class NetcdfVariable(NamedTuple):
    """One variable. It holds neither its numbers nor an open file."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    """In this machine's byte order. Its kind is "U" for strings."""
    attributes: dict[str, Any]
    """Text is a `str`, one number a NumPy scalar, and several values an array."""
    read: Read
    """Yields pieces as they are stored: not scaled, and with the marks for missing values."""
    chunk_shape: tuple[int, ...] = ()

    @property
    def holds_numbers(self) -> bool:
        """Whether its type is one of NetCDF's integers or floats."""
        return self.dtype.str[1:] in _DEFAULT_FILLS


class NetcdfHeader(NamedTuple):
    """A file's variables and groups, by paths such as "run/t". The root group's path is ""."""

    variables: dict[str, NetcdfVariable]
    group_attributes: dict[str, dict[str, Any]]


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


def read_header(file: InputFile) -> NetcdfHeader:
    """The variables and attributes of a file in any of NetCDF's formats."""
    return _read_classic_header(file) if file.starts_with(b"CDF") else _read_hdf5_header(file)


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


def _coordinate_paths(header: NetcdfHeader) -> set[str]:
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
    return Stored(variable.shape, read, decoder.itemsize, variable=path, read_labels=labels)


def _decoder(file: InputFile, path: str, variable: NetcdfVariable) -> Decoder:
    attributes = dict(variable.attributes)
    if variable.dtype.itemsize > 1:  # bytes have so few values that the default fill may be data
        attributes["_FillValue"] = _fill_value(variable.dtype, attributes)
    return decoder_of(file, path, attributes, variable.dtype)


def _read_decoded(read: Read, decoder: Decoder, indices: Iterable[Index]) -> Iterator[np.ndarray]:
    for stored in read(indices):
        yield decoder.decode(stored)


def _read_labels(file: InputFile, path: str) -> Labels:
    """A variable's dimensions, attributes and coordinates.

    A coordinate is a variable that is named like one of those dimensions, is a latitude or a
    longitude, or that the attributes of the variable or of another coordinate refer to.
    """
    with file.explaining():
        variables, groups = read_header(file)
        data, group = variables[path], posixpath.dirname(path)
        usual = [
            name
            for name, x in variables.items()
            if len(x.shape) < len(data.shape)
            and any(is_degrees(x.attributes, axis) for axis in ("latitude", "longitude"))
        ]
        owners, coordinates, left_out = [data], {}, []
        for owner in owners:  # The list grows, since a coordinate may name its bounds.
            referred = [
                x for key in ("coordinates", *DESCRIBING) for x in names_in(owner.attributes, key)
            ]
            left_out += [x for key in _LEFT_OUT for x in names_in(owner.attributes, key)]
            for wanted in [*data.dimensions, *referred, *_COORDINATE_NAMES, *usual]:
                found, name = _find_variable(variables, group, wanted), posixpath.basename(wanted)
                if found is None or found is data or name in coordinates:
                    continue
                if _describes(found, data, is_bounds=owner is not data and wanted in referred):
                    coordinates[name] = _coordinate(file, name, found)
                    owners.append(found)
                elif wanted in referred:
                    left_out.append(name)
        header = {
            "file_attributes": _kept_attributes(groups[""] | groups[group]),
            "left_out": [f"variable {x}" for x in dict.fromkeys(left_out) if x not in coordinates],
        }
        attributes = _kept_attributes(data.attributes)
        return Labels(data.dimensions, attributes, coordinates, header)


def _describes(found: NetcdfVariable, data: NetcdfVariable, is_bounds: bool) -> bool:
    """Whether a result can keep this variable beside the data."""
    has_own_axis = is_bounds or found.dtype.kind == "S"  # of corners, or of characters
    dimensions = found.dimensions[:-1] if has_own_axis else found.dimensions
    is_plain = found.holds_numbers or found.dtype.kind == "U" or found.dtype == "S1"
    # A measure that changes with time, such as an ocean cell's volume, is as large as the data.
    is_large = len(dimensions) == len(data.shape) > 3
    return is_plain and not is_large and set(dimensions) <= set(data.dimensions)


def _coordinate(file: InputFile, name: str, variable: NetcdfVariable) -> Labelled:
    """A coordinate with its marks for missing values, which in floats have become NaN."""
    attributes = _kept_attributes(variable.attributes)
    marked = [key for key in ("_FillValue", "missing_value") if key in variable.attributes]
    if variable.holds_numbers and marked:
        packing = _decoder(file, name, variable).packing
        is_scaled = (packing.scale, packing.offset) != (1, 0)
        # The decoder's marks start with the fill value, which is the format's if none is given.
        for key, mark in zip(marked[::-1], packing.missing[::-1], strict=False):
            mark = packing.missing[0] if key == "_FillValue" else mark
            attributes[key] = math.nan if is_scaled else np.asarray(mark).item()
    if "_Encoding" in variable.attributes and variable.dtype.kind == "S":
        attributes["_Encoding"] = str(variable.attributes["_Encoding"])
    return Labelled(variable.dimensions, read_whole(file, name, variable), attributes)


def _find_variable(
    variables: dict[str, NetcdfVariable], group: str, name: str
) -> NetcdfVariable | None:
    """The variable at this path from `group`, or of this name in the nearest group around it."""
    if "/" in name:
        return variables.get(posixpath.normpath(posixpath.join("/", group, name)).lstrip("/"))
    while group and posixpath.join(group, name) not in variables:
        group = posixpath.dirname(group)
    return variables.get(posixpath.join(group, name))


def _kept_attributes(attributes: dict[str, Any]) -> dict:
    """The attributes that still hold for a result, as plain data that JSON can hold."""
    arrays = {
        name: np.asarray(value)
        for name, value in attributes.items()
        if name not in _NOT_KEPT and not name.startswith(("_", "lsketch_"))
    }
    kept = {name: x.tolist() for name, x in arrays.items() if x.dtype.kind in "iufU" and x.size}
    # A result has no groups, so a path becomes a name.
    return kept | {key: re.sub(r"\S*/", "", str(kept[key])) for key in DESCRIBING if key in kept}


def _fill_value(dtype: np.dtype, attributes: dict[str, Any]) -> Any:
    """The value of a variable's entries that were never written."""
    return attributes.get("_FillValue", dtype.type(_DEFAULT_FILLS.get(dtype.str[1:], "")))


def _as_text(stored: bytes) -> str:
    """The text of a name or an attribute. C programs often store the closing zero byte too."""
    return stored.decode(errors="replace").replace("\0", "")


# The classic NetCDF formats: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data).
#
# A header lists the dimensions, the global attributes and the variables, and the numbers follow,
# all big-endian. At most one dimension is unlimited. The variables that have it are interleaved: a
# *record* holds one step along that dimension of each. SciPy's reader lacks CDF-5.


class _Declaration(NamedTuple):
    """A variable's entry in the header. `start` is the offset of its first number in the file."""

    dimensions: tuple[str, ...]
    lengths: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: np.dtype
    start: int

    @property
    def is_in_records(self) -> bool:
        return self.lengths[:1] == (_UNLIMITED,)

    @property
    def step_bytes(self) -> int:
        """The bytes of one step along the first dimension."""
        return math.prod(self.lengths[1:]) * self.dtype.itemsize


def _read_classic_header(file: InputFile) -> NetcdfHeader:
    """Parses the header, and checks that the file holds all the numbers that it declares."""
    with file.path.open("rb") as stream:
        parser = _ClassicParser(file, stream)
        record_count = parser.count()
        dimensions = list(parser.named_list(_DIMENSIONS_TAG, parser.count).items())
        attributes = parser.named_list(_ATTRIBUTES_TAG, parser.attribute)
        declared = parser.named_list(_VARIABLES_TAG, lambda: parser.variable(dimensions))
        header_bytes = stream.tell()

    in_records = [x for x in declared.values() if x.is_in_records]
    record_bytes = sum(_padded(x.step_bytes) for x in in_records)
    if len(in_records) == 1:  # a lone variable's records are not padded
        record_bytes = in_records[0].step_bytes
    if in_records and record_count == parser.unknown_count:  # the writer could not seek back
        record_count = (parser.file_bytes - in_records[0].start) // record_bytes

    _check_apart(file, declared, header_bytes, record_count, record_bytes)
    variables = {}
    for name, declaration in declared.items():
        shape, stride = declaration.lengths, declaration.step_bytes
        if declaration.is_in_records:
            shape, stride = (record_count, *shape[1:]), record_bytes
        steps = shape[0] if shape else 1
        end = declaration.start + (steps - 1) * stride + declaration.step_bytes
        file.check_length(shape, end if steps else 0, parser.file_bytes)
        variables[name] = NetcdfVariable(
            declaration.dimensions,
            shape,
            declaration.dtype.newbyteorder("="),
            declaration.attributes,
            functools.partial(_read_classic, file, declaration, shape, stride),
        )
    return NetcdfHeader(variables, {"": attributes})


def _check_apart(
    file: InputFile,
    declared: dict[str, _Declaration],
    header_bytes: int,
    record_count: int,
    record_bytes: int,
) -> None:
    """Refuses offsets at which two variables, or a variable and the header, share bytes."""
    fixed, in_record = [(0, header_bytes, "the header")], []
    for name, x in declared.items():
        if not x.is_in_records:
            fixed.append((x.start, x.start + math.prod(x.lengths) * x.dtype.itemsize, name))
        elif record_count:
            in_record.append((x.start, x.start + x.step_bytes, name))
    if in_record:
        start, _, name = min(in_record)
        fixed.append((start, max(in_record)[1] + (record_count - 1) * record_bytes, name))
        in_record.append((start + record_bytes, start + record_bytes, "the next record"))
    for spans in (fixed, in_record):
        for (_, end, first), (start, _, second) in itertools.pairwise(sorted(spans)):
            if start < end:
                raise file.error(f"it is damaged: {first} and {second} overlap. Copy it again.")


def _read_classic(
    file: InputFile,
    declaration: _Declaration,
    shape: tuple[int, ...],
    stride: int,
    indices: Iterable[Index],
) -> Iterator[np.ndarray]:
    """Maps the file anew for each piece, so that pages already read do not stay resident."""
    dtype = declaration.dtype
    inner = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(1, len(shape))]
    strides = (stride, *inner) if shape else ()
    start = declaration.start if all(shape) else 0  # with no record, it may lie beyond the end
    for index in indices:
        array: np.ndarray = np.ndarray(shape, dtype, np.memmap(file.path, mode="r"), start, strides)
        yield np.array(array[index], dtype.newbyteorder("="))


def _padded(byte_count: int) -> int:
    """Every item of the format is padded to a multiple of four bytes."""
    return byte_count + -byte_count % 4


class _ClassicParser:
    """Reads the items of a header in turn, and never past the end of the file."""

    def __init__(self, file: InputFile, stream: IO[bytes]) -> None:
        self._file, self._stream = file, stream
        self.file_bytes = file.path.stat().st_size
        version = self._bytes(4)
        self._require(version in _WIDTHS)
        self._count_bytes, self._offset_bytes = _WIDTHS[version]
        self.unknown_count = 256**self._count_bytes - 1

    def count(self) -> int:
        return self._integer(self._count_bytes)

    def named_list(self, tag: int, read_item: Callable[[], Any]) -> dict[str, Any]:
        found_tag, count = self._integer(4), self.count()
        self._require(found_tag == tag or count == 0)
        items = {}
        for _ in range(count):
            name = _as_text(self._bytes(self.count()))
            self._require(bool(name))
            items[name] = read_item()
        return items

    def attribute(self) -> Any:
        dtype = self._dtype()
        stored = self._bytes(self.count() * dtype.itemsize)
        if dtype.kind == "S":
            return _as_text(stored)
        values = np.frombuffer(stored, dtype).astype(dtype.newbyteorder("="))
        return values[0] if len(values) == 1 else values

    def variable(self, dimensions: list[tuple[str, int]]) -> _Declaration:
        numbers = np.frombuffer(
            self._bytes(self.count() * self._count_bytes), f">u{self._count_bytes}"
        )
        self._require(bool((numbers < len(dimensions)).all()))
        names = tuple(dimensions[number][0] for number in numbers)
        lengths = tuple(dimensions[number][1] for number in numbers)
        self._require(_UNLIMITED not in lengths[1:])
        attributes = self.named_list(_ATTRIBUTES_TAG, self.attribute)
        dtype = self._dtype()
        self.count()  # the variable's size, which overflows at 4 GiB and follows from its shape
        return _Declaration(names, lengths, attributes, dtype, self._integer(self._offset_bytes))

    def _dtype(self) -> np.dtype:
        number = self._integer(4)
        self._require(number in _TYPES)
        return np.dtype(f">{_TYPES[number]}")

    def _integer(self, byte_count: int) -> int:
        return int.from_bytes(self._bytes(byte_count), "big")

    def _bytes(self, count: int) -> bytes:
        self._require(self._stream.tell() + count <= self.file_bytes)
        return self._stream.read(_padded(count))[:count]

    def _require(self, is_sound: bool) -> None:
        if not is_sound:
            raise self._file.error("it is cut short or damaged: copy it again.")


# NetCDF 4, which is HDF5 with conventions.
#
# A variable is a data set. A dimension is a *dimension scale*: a data set that the axes of others
# refer to, and that is either a coordinate variable or an empty placeholder. Along an unlimited
# dimension a data set may be shorter than its variable, whose other entries were never written.
# h5netcdf knows these conventions too, but loads all of such a data set for each piece.


def _h5py() -> ModuleType:
    return import_extra("h5py", "netcdf")  # the classic formats do without it


def _read_hdf5_header(file: InputFile) -> NetcdfHeader:
    """Lists the variables of all groups. Refuses a file whose data lies in other files."""
    h5py = _h5py()
    check_heaps(file)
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
                functools.partial(_read_hdf5, file, path, shape, _cache_bytes(file, data)),
                data.chunks or (),
            )
        groups = {path: _attributes(x) for path, x in nodes.items() if isinstance(x, h5py.Group)}
        return NetcdfHeader(variables, groups)


def _all_nodes(file: InputFile, root: Any) -> dict[str, Any]:
    """The groups, data sets and named types, by their paths. Soft links are not followed."""
    h5py, nodes = _h5py(), {"": root}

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
    if _h5py().check_enum_dtype(data.dtype):  # these integers are codes, and no measurements
        return np.dtype(object)
    if data.dtype.hasobject and _h5py().check_string_dtype(data.dtype):
        return np.dtype(str)
    if data.dtype.kind == "S":  # h5py attaches metadata, which a .npz cannot hold.
        return np.dtype(data.dtype.str)
    return data.dtype.newbyteorder("=")


def _attributes(node: Any) -> dict[str, Any]:
    stored = node.attrs
    return {name: _plain(stored[name]) for name in stored if name not in _BOOKKEEPING}


def _plain(attribute: Any) -> Any:
    """An attribute in the form that `NetcdfVariable` describes."""
    if isinstance(attribute, _h5py().Empty):
        return "" if attribute.dtype.kind == "S" else np.empty(0, attribute.dtype)
    values = np.ravel(attribute)
    if all(isinstance(x, bytes | str) for x in values):
        texts = [x if isinstance(x, bytes) else x.encode(errors="surrogateescape") for x in values]
        values = np.array([_as_text(text) for text in texts])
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


def _read_hdf5(
    file: InputFile, path: str, shape: tuple[int, ...], cache_bytes: int, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    cache = {"rdcc_nbytes": cache_bytes, "rdcc_nslots": _CHUNK_CACHE_SLOTS}
    with _h5py().File(file.path, "r", **cache) as root:
        data = root[path]
        dtype = _dtype(data)
        source = data.asstr(errors="replace") if dtype.kind == "U" else data
        is_whole = data.shape == shape
        fill = None if is_whole else _fill_value(dtype, _attributes(data))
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
