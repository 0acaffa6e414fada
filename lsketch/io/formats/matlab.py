"""MATLAB's .mat files. Version 7.3 is HDF5."""

import functools
import math
import struct
import zlib
from typing import IO, Any, NamedTuple

import scipy  # scipy.io loads on first use: importing it sets an environment variable

from lsketch.core.text import size_text
from lsketch.io.formats.hdf5 import MATLAB_NUMBERS, open_hdf5
from lsketch.io.formats.numpy_files import checked_csr
from lsketch.io.input_file import InputFile, Stored, Variable, choose_variables

# The major numbers that SciPy gives these versions of the format.
_VERSION_4 = 0
_VERSION_7_3 = 2

_COMPRESSED = 15  # a type of data element
_COMPLEX_FLAG = 0x800
_START_BYTES = 1024  # enough of a compressed variable to inflate its flags


class _Entry(NamedTuple):
    """What a variable's header says."""

    shape: tuple[int, ...]
    kind: str
    is_complex: bool = False
    nonzeros: int = 0

    @property
    def itemsize(self) -> int:
        if self.is_complex:
            return 8 if self.kind == "single" else 16
        return MATLAB_NUMBERS.get(self.kind, 8)


def open_matlab(file: InputFile) -> list[Stored]:
    """The chosen variables. Before version 7.3, each can only be loaded whole."""
    with file.path.open("rb") as stream:
        if stream.read(4) == b"\x89HDF" or _version(stream) == _VERSION_7_3:
            return open_hdf5(file)
        contents = _contents(stream)
    variables = {
        name: Variable(shape, "" if kind in (*MATLAB_NUMBERS, "sparse") else kind)
        for name, (shape, kind, *_) in contents.items()
    }
    arrays = []
    for name in choose_variables(file, variables):
        entry = contents[name]
        shape = entry.shape
        if entry.kind == "sparse":
            file.check_sparse(shape, entry.nonzeros, entry.itemsize)
        else:
            nbytes = math.prod(shape) * entry.itemsize
            file.check_bytes(nbytes, f"the variable {name} of {size_text(shape)}")
        read = file.loaded_whole(functools.partial(_load, file, name))
        arrays.append(Stored(shape, read, counts_last=True, variable=name))
    return arrays


def _version(stream: IO[bytes]) -> int:
    major, _ = scipy.io.matlab.matfile_version(stream)
    return major


def _contents(stream: IO[bytes]) -> dict[str, _Entry]:
    """The header of each variable, by name, without loading any numbers."""
    if _version(stream) == _VERSION_4:
        return {name: _Entry(shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
    # `whosmat` fails on an object such as a string, and does not say that a logical is sparse.
    version_5 = scipy.io.matlab._mio5
    reader = version_5.MatFile5Reader(stream)
    stream.seek(0)
    reader.initialize_read()
    reader.read_file_header()
    contents: dict[str, _Entry] = {}
    while not reader.end_of_stream():
        start = stream.tell()
        header, following = reader.read_var_header()
        kind = version_5.mclass_info.get(header.mclass, "unknown")
        if kind == "opaque":  # it has no shape, and before SciPy 1.18 no name
            contents["an object"] = _Entry((), "such as a string or a table")
        elif header.name:  # the nameless variable is MATLAB's own store of objects
            shape = reader._matrix_reader.shape_from_header(header)
            if header.is_logical and kind != "sparse":
                kind = "logical"
            stream.seek(start)
            is_complex = _is_complex(stream, reader.byte_order)
            contents[header.name.decode("latin1")] = _Entry(shape, kind, is_complex, header.nzmax)
        stream.seek(following)
    return contents


def _is_complex(stream: IO[bytes], byte_order: str) -> bool:
    """Whether the variable at the stream's position is complex. SciPy does not expose that flag."""
    start = stream.read(_START_BYTES)
    if struct.unpack_from(f"{byte_order}I", start) == (_COMPRESSED,):
        start = zlib.decompressobj().decompress(start[8:], _START_BYTES)
    (flags,) = struct.unpack_from(f"{byte_order}I", start, 16)  # after two tags
    return bool(flags & _COMPLEX_FLAG)


def _load(file: InputFile, name: str) -> Any:
    with file.path.open("rb") as stream:
        array = scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name]
    if isinstance(array, str):  # how SciPy reports a variable that it could not read
        raise ValueError(array)
    file.check_numbers(array.dtype)
    if scipy.sparse.issparse(array):
        return checked_csr(array)
    # In version 4, only loading shows that a variable is complex.
    file.check_bytes(array.nbytes, f"the variable {name} of {size_text(array.shape)}")
    return array
