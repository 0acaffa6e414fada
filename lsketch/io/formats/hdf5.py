"""HDF5, including MATLAB 7.3, which reverses the axes and stores a sparse matrix as a group."""

import contextlib
import dataclasses
import functools
import importlib
import math
import re
import struct
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy

from lsketch.core.extras import import_extra
from lsketch.core.text import listing, size_text
from lsketch.io.formats.numpy_files import checked_csr
from lsketch.io.formats.packing import PACKING_ATTRIBUTES, Decoder, decoder_of
from lsketch.io.input_file import Index, InputFile, Stored, Variable, choose_variables

MATLAB_NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
"""The bytes of each numeric class."""

# With a small cache, a chunk that spans many matrices would be decompressed once for each.
CHUNK_CACHE_BYTES = 2**28
_FILTER_NAMES = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "zstd"}
_COMPLEX_PARTS = (("real", "imag"), ("r", "i"))  # as MATLAB and h5py name them
_HDF4_MARK = b"\x0e\x03\x13\x01"
_SEARCHED_BYTES = 2**20
_HEAP_OBJECT = struct.Struct("<H6xQ")  # the header of an object: its number and its length


def open_hdf5(file: InputFile) -> list[Stored]:
    """The chosen data sets, at any depth. Soft and external links are not followed."""
    if file.starts_with(_HDF4_MARK):
        raise file.error("it is HDF4, which is not read: convert it with h4toh5.")
    check_heaps(file)
    with _open(file) as root:
        variables: dict[str, Variable] = {}

        def visit(name: str, node: Any) -> None:
            is_array = hasattr(node, "shape") or "MATLAB_sparse" in node.attrs
            if is_array and not _is_internal_to_matlab(name, node):
                variables[name] = _describe(node)

        root.visititems(visit)  # it visits each data set under the first of its names only
        wanted = (file.options.variable or "").removeprefix("/")
        if wanted and (node := _by_hard_links(file, root, wanted)) is not None:
            visit(wanted, node)
        arrays = []
        for name in choose_variables(file, variables):
            node = root[name]
            open_array = _dense if hasattr(node, "shape") else _sparse
            arrays.append(
                dataclasses.replace(open_array(file, node, variables[name]), variable=name)
            )
        return arrays


def _open(file: InputFile) -> Any:
    return import_extra("h5py", "hdf5").File(file.path, "r", rdcc_nbytes=CHUNK_CACHE_BYTES)


def check_heaps(file: InputFile) -> None:
    """Refuses a global heap with an object of no length, on which HDF5 would loop for ever.

    Such a heap holds strings and the lists of a NetCDF variable's dimensions. Only the start of the
    file is searched, where they nearly always lie.
    """
    with file.path.open("rb") as stream:
        start = stream.read(_SEARCHED_BYTES)
    for heap in re.finditer(b"GCOL\1\0\0\0(....)\0\0\0\0", start, re.DOTALL):
        place = heap.end()
        end = min(heap.start() + int.from_bytes(heap[1], "little"), len(start))
        while place + _HEAP_OBJECT.size <= end:
            number, length = _HEAP_OBJECT.unpack_from(start, place)
            if number == length == 0:
                raise file.error("it is damaged: one of its global heaps is. Copy it again.")
            # Object 0 is the free space, and its length alone includes its header.
            place += _HEAP_OBJECT.size + length + -length % 8 if number else length


def _by_hard_links(file: InputFile, root: Any, name: str) -> Any:
    """The group or data set at this exact path, or None. A soft or external link is refused."""
    node = root
    for part in name.split("/"):
        if not hasattr(node, "keys") or part not in list(node):
            return None
        link = node.get(part, getlink=True)
        if hasattr(link, "path"):
            target = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
            raise file.error(f"{part} is a link, which is not followed: name its target, {target}.")
        node = node[part]
    return node


def _is_internal_to_matlab(name: str, node: Any) -> bool:
    """Whether it is a part of a sparse matrix, or lies in a group such as "#refs#"."""
    return "MATLAB_sparse" in node.parent.attrs or name.startswith("#")


def _describe(node: Any) -> Variable:
    if not hasattr(node, "shape"):
        return Variable((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1))
    if "MATLAB_class" not in node.attrs:
        return Variable(node.shape or (), "" if _dtype(node).kind in "biufc" else str(node.dtype))
    kind = np.bytes_(node.attrs["MATLAB_class"]).decode()
    shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
    return Variable(shape, "" if kind in MATLAB_NUMBERS else kind)


def _dtype(data: Any) -> np.dtype:
    """The type of the numbers. A compound of a real and an imaginary part is complex."""
    if data.dtype.names in _COMPLEX_PARTS:
        parts = [data.dtype[name] for name in data.dtype.names]
        if all(part.kind in "iuf" for part in parts):
            return np.result_type(np.complex64, *parts)
    return data.dtype


def _numbers(stored: np.ndarray) -> np.ndarray:
    """A piece of a data set, with pairs of real and imaginary parts made complex."""
    if not stored.dtype.names:
        return stored
    numbers = np.empty(stored.shape, _dtype(stored))
    numbers.real, numbers.imag = (stored[name] for name in stored.dtype.names)
    return numbers


def _check_storage(file: InputFile, data: Any) -> None:
    file.check_numbers(_dtype(data))
    if data.external or data.is_virtual:
        raise file.error(f"{data.name} lies in other files, which are not opened: name those.")
    if data.chunks:
        file.check_bytes(math.prod(data.chunks) * data.dtype.itemsize, f"a chunk of {data.name}")


def _dense(file: InputFile, data: Any, variable: Variable) -> Stored:
    _check_storage(file, data)
    if data.size and not data.id.get_storage_size():
        claim = f"{data.name} of {size_text(variable.shape)}"
        file.check_bytes(data.size * data.dtype.itemsize, claim)
        raise file.error(f"no matrix: {claim} was declared, but never written.")
    decoder = decoder_of(file, data.name, data.attrs, _dtype(data))
    read = functools.partial(_read_dense, file, data.name, decoder)
    if "MATLAB_class" in data.attrs:
        return Stored(variable.shape, read, decoder.itemsize, counts_last=True)
    header: dict = {"left_out": ["attributes"] if set(data.attrs) - set(PACKING_ATTRIBUTES) else []}
    if isinstance(units := data.attrs.get("units"), str | bytes):
        header["units"] = units.decode(errors="replace") if isinstance(units, bytes) else units
    return Stored(variable.shape, read, decoder.itemsize, header=header)


def _read_dense(
    file: InputFile, name: str, decoder: Decoder, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with _open(file) as root:
        data = root[name]
        with naming_missing_filters(file, data):
            is_matlab = "MATLAB_class" in data.attrs
            for index in indices:
                piece = _numbers(data[index[::-1]]).T if is_matlab else _numbers(data[index])
                yield decoder.decode(piece)


@contextlib.contextmanager
def naming_missing_filters(file: InputFile, data: Any) -> Iterator[None]:
    """Around reads of a data set, turns a failure into an error that names its missing filters.

    A filter may be optional, so a missing one is an error only if reading fails.
    """
    if _missing_filters(data):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # registers its filters
    try:
        yield
    except OSError:
        if missing := _missing_filters(data):
            raise file.error(
                f"{data.name} needs the HDF5 filter {listing(missing)}, which is not installed. "
                "Run pip install hdf5plugin, or save it with gzip."
            ) from None
        raise


def _missing_filters(data: Any) -> list[str]:
    is_installed = import_extra("h5py", "hdf5").h5z.filter_avail
    settings = data.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return [
        f"{code} ({name.decode(errors='replace')[:40] or _FILTER_NAMES.get(code, 'unnamed')})"
        for code, _, _, name in filters
        if not is_installed(code)
    ]


def _sparse(file: InputFile, group: Any, variable: Variable) -> Stored:
    # The values, their rows, and where each column starts.
    parts = [part for part in ("data", "ir", "jc") if part in group]
    for part in parts:
        _check_storage(file, group[part])
    itemsize = max(8, *(_dtype(group[part]).itemsize for part in parts))
    file.check_sparse(variable.shape, max(group[part].size for part in parts), itemsize)
    load = functools.partial(_load_sparse, file, group.name, parts, variable.shape)
    return Stored(variable.shape, file.loaded_whole(load))


def _load_sparse(
    file: InputFile, name: str, parts: list[str], shape: tuple[int, ...]
) -> "scipy.sparse.csr_array":
    with _open(file) as root:
        arrays = {part: _numbers(root[name][part][()]) for part in parts}
    empty = np.zeros(0)  # MATLAB leaves the entries out if there are none
    rows, starts = (arrays.get(part, empty).astype(np.int64) for part in ("ir", "jc"))
    entries = arrays.get("data", empty), rows, starts
    return checked_csr(scipy.sparse.csc_array(entries, shape=shape))
