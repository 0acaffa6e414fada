"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import functools
import math
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, Literal, NamedTuple

import numpy as np
import scipy

from lsketch.core.text import size_text
from lsketch.io.input_file import (
    Index,
    InputFile,
    Read,
    Stored,
    Variable,
    choose_variables,
    other_kind,
)

_SMALL_BYTES = 2**26  # a smaller member is read whole, so its checksum is verified first


class _NpyHeader(NamedTuple):
    """The header of a .npy array. Its numbers begin at the byte `start`."""

    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    start: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def open_npy(file: InputFile) -> list[Stored]:
    """The file's array. It is mapped anew for each piece, so that none stays in memory."""
    with file.path.open("rb") as stream:
        header = _read_header(file, stream, file.path.stat().st_size)
    file.check_numbers(header.dtype)
    read = functools.partial(_read_npy, file, header)
    return [Stored(header.shape, read, header.dtype.itemsize, is_column_major=header.order == "F")]


def _read_npy(
    file: InputFile, header: _NpyHeader, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    for index in indices:
        array = np.memmap(file.path, header.dtype, "r", header.start, header.shape, header.order)
        yield array[index]


def open_npz(file: InputFile) -> list[Stored]:
    """The chosen members of an archive, or its sparse matrix."""
    with zipfile.ZipFile(file.path) as archive:
        members = [
            name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")
        ]
        headers = {name: _member_header(file, archive, name) for name in members}
        if {"format_version", "kinds"} <= headers.keys():
            raise file.error("it holds a saved sketch, not data: check the order of the files.")
        if {"format", "shape", "data"} <= headers.keys():
            return [_sparse(file, archive, headers)]
    variables = {
        name: Variable(header.shape, other_kind(header.dtype)) for name, header in headers.items()
    }
    return [_member(file, name, headers[name]) for name in choose_variables(file, variables)]


def read_member(file: InputFile, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One whole array of an archive, after its size has been checked."""
    header = _member_header(file, archive, name)
    file.check_bytes(header.nbytes, f"the array {name} of {size_text(header.shape)}")
    with archive.open(f"{name}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # only reading to the end verifies the checksum
            raise ValueError(f"{name} is longer than its header says")
    return array


def open_member(file: InputFile, name: str) -> Stored:
    """One array of an archive, to be read in pieces."""
    with zipfile.ZipFile(file.path) as archive:
        return _member(file, name, _member_header(file, archive, name))


def _read_header(file: InputFile, stream: IO[bytes], length: int) -> _NpyHeader:
    is_old = np.lib.format.read_magic(stream) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = parse(stream)
    header = _NpyHeader(shape, "F" if is_fortran else "C", dtype, stream.tell())
    # The length of a pickle does not follow from the header.
    file.check_length(shape, 0 if dtype.hasobject else header.start + header.nbytes, length)
    return header


def _member_header(file: InputFile, archive: zipfile.ZipFile, name: str) -> _NpyHeader:
    with archive.open(f"{name}.npy") as stream:
        return _read_header(file, stream, archive.getinfo(f"{name}.npy").file_size)


def _member(file: InputFile, name: str, header: _NpyHeader) -> Stored:
    """A member of an archive, to be loaded whole if it is small, and otherwise read in pieces."""
    file.check_numbers(header.dtype)
    read_whole = file.loaded_whole(functools.partial(_load_member, file, name))
    if header.nbytes <= min(_SMALL_BYTES, file.options.max_bytes):
        return Stored(header.shape, read_whole, variable=name)
    read = functools.partial(_read_in_pieces, file, name, header, read_whole)
    return Stored(header.shape, read, header.dtype.itemsize, variable=name)


def _load_member(file: InputFile, name: str) -> np.ndarray:
    with zipfile.ZipFile(file.path) as archive:
        return read_member(file, archive, name)


def _read_in_pieces(
    file: InputFile, name: str, header: _NpyHeader, read_whole: Read, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with zipfile.ZipFile(file.path) as archive, archive.open(f"{name}.npy") as stream:
        for index in indices:
            piece = _read_ahead(stream, header, index)
            yield next(read_whole([index])) if piece is None else piece


def _read_ahead(stream: IO[bytes], header: _NpyHeader, index: Index) -> np.ndarray | None:
    """The piece at `index`, or None unless it is one run of bytes ahead of the stream's position.

    A compressed stream can go back only by inflating again from its start.
    """
    parts, shape = index, header.shape
    if header.order == "F":  # the axis that changes slowest in the file comes first
        parts, shape = parts[::-1], shape[::-1]
    start = header.start
    while isinstance(parts[0], int):
        start += parts[0] * math.prod(shape[1:]) * header.dtype.itemsize
        parts, shape = parts[1:], shape[1:]
    span = range(shape[0])[parts[0]]
    step_bytes = math.prod(shape[1:]) * header.dtype.itemsize
    start += span.start * step_bytes
    is_one_run = all(part == slice(None) for part in parts[1:])
    if not is_one_run or start < stream.tell():
        return None
    stream.seek(start)
    piece = np.frombuffer(stream.read(len(span) * step_bytes), header.dtype)
    piece = piece.reshape((len(span), *shape[1:]))
    return piece if header.order == "C" else piece.T


def _sparse(file: InputFile, archive: zipfile.ZipFile, headers: dict[str, _NpyHeader]) -> Stored:
    shape = tuple(map(int, read_member(file, archive, "shape")))
    data = headers["data"]
    file.check_numbers(data.dtype)
    file.check_sparse(shape, math.prod(data.shape), max(data.dtype.itemsize, 8))
    file.check_bytes(sum(header.nbytes for header in headers.values()), "the sparse matrix")
    if len(shape) != 2:
        raise file.error(f"no matrix: its sparse array is {size_text(shape)}. Save two axes.")
    return Stored(shape, file.loaded_whole(functools.partial(_load_sparse, file)))


def _load_sparse(file: InputFile) -> "scipy.sparse.csr_array":
    return checked_csr(scipy.sparse.load_npz(file.path))


def checked_csr(matrix: Any) -> "scipy.sparse.csr_array":
    """A sparse matrix from a file as CSR, after checking its indices.

    SciPy would follow a damaged index outside the matrix's memory.
    """
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    dtype = matrix.dtype.newbyteorder("=")
    return scipy.sparse.csr_array(matrix.astype(dtype, copy=False))
