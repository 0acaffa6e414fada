"""The classic NetCDF formats: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data).

A header lists the dimensions, the global attributes and the variables, and the numbers follow, all
big-endian. At most one dimension is unlimited. The variables that have it are interleaved: a
*record* holds one step along that dimension of each. SciPy's reader lacks CDF-5.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from lsketch.io.formats.netcdf.header import Header, NetcdfVariable, as_text
from lsketch.io.input_file import Index, InputFile

# The format numbers its types from one, in this order.
_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
# The bytes of a count and of an offset, for each version.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_DIMENSIONS_TAG, _VARIABLES_TAG, _ATTRIBUTES_TAG = 10, 11, 12
_UNLIMITED = 0  # the length that the header gives to the unlimited dimension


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


def read_classic_header(file: InputFile) -> Header:
    """Parses the header, and checks that the file holds all the numbers that it declares."""
    with file.path.open("rb") as stream:
        parser = _Parser(file, stream)
        record_count = parser.count()
        dimensions = list(parser.named_list(_DIMENSIONS_TAG, parser.count).items())
        attributes = parser.named_list(_ATTRIBUTES_TAG, parser.attribute)
        declared = parser.named_list(_VARIABLES_TAG, lambda: parser.variable(dimensions))

    in_records = [x for x in declared.values() if x.is_in_records]
    record_bytes = sum(_padded(x.step_bytes) for x in in_records)
    if len(in_records) == 1:  # a lone variable's records are not padded
        record_bytes = in_records[0].step_bytes
    if in_records and record_count == parser.unknown_count:  # the writer could not seek back
        record_count = (parser.file_bytes - in_records[0].start) // record_bytes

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
            functools.partial(_read, file, declaration, shape, stride),
        )
    return Header(variables, {"": attributes})


def _read(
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


class _Parser:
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
            name = as_text(self._bytes(self.count()))
            self._require(bool(name))
            items[name] = read_item()
        return items

    def attribute(self) -> Any:
        dtype = self._dtype()
        stored = self._bytes(self.count() * dtype.itemsize)
        if dtype.kind == "S":
            return as_text(stored)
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
