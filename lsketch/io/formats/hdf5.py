"""HDF5, and the way in which MATLAB 7.3 uses it: axes reversed, and sparse matrices as groups."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from lsketch.core.extras import import_extra
from lsketch.core.text import size_text
from lsketch.io.formats.numpy_files import checked_csr
from lsketch.io.input_file import Index, InputFile, Stored
from lsketch.io.variables import Variable, choose_variables

MATLAB_NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
"""The bytes of each numeric class."""

_CHUNK_CACHE_BYTES = 2**28  # or a chunk that spans many matrices is inflated once for each


def open_hdf5(file: InputFile) -> list[Stored]:
    """The chosen data sets, at any depth. Links are not followed."""
    with _open(file) as root:
        variables: dict[str, Variable] = {}

        def visit(name: str, node: Any) -> None:
            is_array = hasattr(node, "shape") or "MATLAB_sparse" in node.attrs
            if is_array and "MATLAB_sparse" not in node.parent.attrs and name[0] != "#":
                variables[name] = _describe(node)

        root.visititems(visit)
        return [
            (_dense if hasattr(root[name], "shape") else _sparse)(file, root[name], variables[name])
            for name in choose_variables(file, variables)
        ]


def _open(file: InputFile) -> Any:
    return import_extra("h5py", "hdf5").File(file.path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)


def _describe(node: Any) -> Variable:
    if not hasattr(node, "shape"):
        return Variable((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1))
    if "MATLAB_class" not in node.attrs:
        return Variable(node.shape or (), "" if node.dtype.kind in "biufc" else str(node.dtype))
    kind = np.bytes_(node.attrs["MATLAB_class"]).decode()
    shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
    return Variable(shape, "" if kind in MATLAB_NUMBERS else kind)


def _check_storage(file: InputFile, data: Any) -> None:
    file.check_real(data.dtype)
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
    name, is_matlab = data.name, "MATLAB_class" in data.attrs

    def read(indices: Iterable[Index]) -> Iterator[np.ndarray]:
        with _open(file) as root:
            array = root[name]
            for index in indices:
                yield array[index[::-1]].T if is_matlab else array[index]

    return Stored(variable.shape, read, data.dtype.itemsize, axis=2 if is_matlab else 0)


def _sparse(file: InputFile, group: Any, variable: Variable) -> Stored:
    name, parts = group.name, [part for part in ("data", "ir", "jc") if part in group]
    for part in parts:
        _check_storage(file, group[part])
    file.check_sparse(variable.shape, max(group[part].size for part in parts))

    def load() -> scipy.sparse.csr_array:
        with _open(file) as root:
            arrays = {part: root[name][part][()] for part in parts}
        empty = np.zeros(0)  # MATLAB leaves the entries out if there are none
        rows, starts = (arrays.get(part, empty).astype(np.int64) for part in ("ir", "jc"))
        entries = arrays.get("data", empty), rows, starts
        return checked_csr(scipy.sparse.csc_array(entries, shape=variable.shape))

    return Stored(variable.shape, file.loaded_whole(load))
