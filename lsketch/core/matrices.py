"""The kinds of matrix that users pass in: their checks, dtypes and layout in memory."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
import scipy  # scipy.sparse loads on first use, which takes a tenth of a second
from numpy.typing import DTypeLike

from lsketch.core.checks import is_traced

if TYPE_CHECKING:
    import jax
    from jax.experimental.sparse import BCOO
    from typing_extensions import TypeIs

    Matrix: TypeAlias = np.ndarray | jax.Array | BCOO | scipy.sparse.sparray | scipy.sparse.spmatrix
    """A dense or sparse array of numbers."""
    HostMatrix: TypeAlias = np.ndarray | scipy.sparse.csr_array
    """A matrix that NumPy and SciPy can work on, without JAX."""
else:
    Matrix = HostMatrix = Any

# XLA's CPU runtime reads a host buffer in place if it starts on a multiple of this many bytes.
ALIGNMENT = 64
_MOST_BLOCK_BYTES = 2**30  # `each_item` computes no larger block of a Dask array at once


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance(value, module.name)`, without importing the module.

    A module that is not loaded can have no instances, so the answer is then False.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_jax(a: Any) -> bool:
    """Whether `a` is a dense JAX array, traced or not."""
    return is_instance(a, "jax", "Array")


def is_bcoo(a: Any) -> TypeGuard[BCOO]:
    """Whether `a` is a sparse JAX array in coordinate form."""
    return is_instance(a, "jax.experimental.sparse", "BCOO")


def is_scipy_sparse(a: Any) -> bool:
    """Whether `a` is a SciPy sparse array or matrix."""
    return is_instance(a, "scipy.sparse", "sparray") or is_instance(a, "scipy.sparse", "spmatrix")


def is_linear_operator(a: Any) -> bool:
    """Whether `a` is a SciPy `LinearOperator`."""
    return is_instance(a, "scipy.sparse.linalg", "LinearOperator")


def is_dask(a: Any) -> bool:
    """Whether `a` is a Dask array."""
    return is_instance(a, "dask.array", "Array")


def needs_jit(a: Any) -> bool:
    """Whether `a` is traced or lies on an accelerator, so that NumPy cannot read it in place."""
    if not (is_jax(a) or is_bcoo(a)):
        return False
    return is_traced(a) or any(device.platform != "cpu" for device in stored_entries(a).devices())


def unwrap_dask(a: Any) -> Any:
    """The Dask array inside an xarray `DataArray` or `Variable`; anything else as it is."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(a, xarray.DataArray | xarray.Variable) and a.chunks is not None:
        return a.data
    return a


def as_real(a: Any, name: str) -> Matrix:
    """Returns `as_numbers(a, name)`, and refuses complex numbers."""
    a = as_numbers(a, name)
    check_real(a, name)
    return a


def check_real(a: Any, name: str) -> None:
    """Refuses complex numbers."""
    if a.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and this takes only real data. For the SVD of complex data, use "
            "lsketch.svd, lsketch.low_rank_each, or lsketch.low_rank with a real sketch."
        )


def as_numbers(a: Any, name: str) -> Matrix:
    """Returns `a` as a NumPy, JAX, BCOO or CSR array of numbers, in its own dtype."""
    if is_instance(a, "lsketch.learn.compression", "Compressed"):
        raise TypeError(
            f"{name} is a Compressed training matrix: pass its .rows, which stand in for it. For a "
            "loss on the matrices themselves, give train_values a stack of them as its data."
        )
    if is_linear_operator(a):
        raise TypeError(
            f"{name} is a LinearOperator, but its entries are needed here: pass an array. Only "
            "svd, low_rank, low_rank_each, lstsq, least_squares and sketch @ a take an operator."
        )
    if is_instance(a, "jax.experimental.sparse", "BCSR"):
        a = a.to_bcoo()
    if is_bcoo(a):
        if a.n_batch or a.n_dense:
            a = a.update_layout(n_batch=0, n_dense=0)
    elif is_scipy_sparse(a):
        a = scipy.sparse.csr_array(a)
    elif type(a) is not np.ndarray and not is_jax(a):
        a = _as_unmasked(a, name)
    if not (isinstance(a.dtype, np.dtype) and np.can_cast(a.dtype, np.clongdouble)):
        raise TypeError(
            f"{name} must hold real numbers, but its dtype is {a.dtype}. A data frame of mixed "
            "types needs .astype(float)."
        )
    return a


def _as_unmasked(a: Any, name: str) -> np.ndarray:
    """Returns `a` as a NumPy array. Refuses masked entries, which `numpy.asarray` would expose."""
    a = unwrap_dask(a)
    if is_dask(a):
        a = a.compute()
    if not _has_masked_items(a):
        a = np.asanyarray(a)
        if not np.ma.is_masked(a):
            return np.asarray(a)
    raise ValueError(f"{name} has masked entries: give them a value with .filled(value).")


def _has_masked_items(a: Any) -> bool:
    if not isinstance(a, list | tuple):
        return np.ma.is_masked(a.compute() if is_dask(a) else a)
    return any(_has_masked_items(item) for item in a if not isinstance(item, float | int))


def check_known_shape(a: Any, name: str) -> None:
    """Refuses a Dask array whose shape is not known."""
    if is_dask(a) and np.isnan(a.shape).any():
        raise ValueError(f"The shape of {name} is not known: call {name}.compute_chunk_sizes().")


def as_matrix(a: Any, name: str, *, allow_complex: bool = False) -> Matrix:
    """Returns `as_numbers(a, name)`, if it is a non-empty matrix, and real unless allowed."""
    a = as_numbers(a, name) if allow_complex else as_real(a, name)
    if a.ndim != 2 or 0 in a.shape:
        raise ValueError(
            f"{name} must be a non-empty matrix with two axes, but has shape {a.shape}: "
            "reshape it, or pass the matrices of a batch one by one or through jax.vmap."
        )
    return a


def check_lazy_matrix(a: Any, name: str, *, allow_complex: bool = False) -> None:
    """`as_matrix`'s checks, for a Dask array or an operator. It reads no entry."""
    check_known_shape(a, name)
    as_matrix(np.broadcast_to(np.zeros((), a.dtype), a.shape), name, allow_complex=allow_complex)


def check_collection(matrices: Any, name: str) -> None:
    """Refuses a path, and anything that can be neither iterated nor indexed."""
    is_collection = isinstance(matrices, Iterable) or hasattr(matrices, "__getitem__")
    if not is_collection or isinstance(matrices, str | os.PathLike):
        raise TypeError(
            f"{name} must be an array or a sequence of matrices, not {type(matrices).__name__}."
        )


def check_matrices(matrices: Any) -> None:
    """Refuses an argument `matrices` that is a single matrix, or is no collection."""
    shape = getattr(matrices, "shape", ())
    if len(shape) == 2:
        raise ValueError(
            f"matrices must be a 3-D array or a sequence of matrices, but is one matrix of "
            f"shape {shape}: to take it alone, pass [matrix]."
        )
    check_collection(matrices, "matrices")


def each_item(matrices: Any) -> Iterator:
    """Iterates over a collection, and computes a Dask array one block at a time.

    A block above `_MOST_BLOCK_BYTES` is not computed: its items are yielded as Dask arrays.
    """
    matrices = unwrap_dask(matrices)
    if not is_dask(matrices):
        yield from matrices
        return
    for index in range(matrices.numblocks[0]):
        block = matrices.blocks[index]
        yield from block.compute() if block.nbytes <= _MOST_BLOCK_BYTES else block


def is_dense(a: Any) -> TypeIs[np.ndarray | jax.Array]:
    """Whether `a` is a dense NumPy or JAX array."""
    return isinstance(a, np.ndarray) or is_jax(a)


def stored_entries(a: Any) -> Any:
    """The array that holds the numbers of `a`: for a sparse matrix, its non-zeros."""
    return a if is_dense(a) else a.data


def largest_magnitude(a: Matrix, name: str) -> float:
    """Returns the largest absolute entry of a concrete array, and refuses NaN and infinity."""
    entries = np.asarray(stored_entries(a))
    if entries.dtype.kind == "c":
        return max(largest_magnitude(entries.real, name), largest_magnitude(entries.imag, name))
    # Two reductions make no copy, unlike abs(), and both propagate a NaN.
    low, high = float(entries.min(initial=0)), float(entries.max(initial=0))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            f"{name} contains NaN or infinity: replace those entries first, "
            "for example with numpy.nan_to_num."
        )
    return max(-low, high)


def check_finite(a: Matrix, name: str) -> None:
    """Refuses NaN and infinity, unless `a` is traced and cannot be inspected."""
    if not is_traced(a):
        largest_magnitude(a, name)


def check_range(a: Matrix, dtype: np.dtype, name: str) -> None:
    """Refuses NaN, infinity, and a largest entry that would overflow or underflow in `dtype`.

    The lower limit is `tiny / eps`, so that entries down to eps times the largest are still normal
    numbers. A zero matrix passes, and so does a tracer.
    """
    limits = np.finfo(dtype)
    magnitude = 0.0 if is_traced(a) else largest_magnitude(a, name)
    if magnitude and not float(limits.tiny / limits.eps) <= magnitude <= float(limits.max):
        raise out_of_range(name, magnitude, dtype)


def out_of_range(name: str, magnitude: float, dtype: np.dtype) -> ValueError:
    """The error for data whose largest entry, `magnitude`, is too large or small for `dtype`."""
    return ValueError(
        f"{name} has a largest entry of {magnitude:.1e}, too near the limits of {dtype} for this "
        f"result: rescale {name}, or pass float64 data with jax_enable_x64 on."
    )


def working_dtype(*dtypes: DTypeLike, x64: bool | None = None) -> np.dtype:
    """The dtype to compute in, for inputs of these `dtypes`.

    It has double precision if `x64` is true and some input does not fit in float32, and single
    precision otherwise. It is complex if any input is. By default `x64` is JAX's setting.
    """
    floats = [np.promote_types(np.dtype(dtype), np.float32) for dtype in dtypes]
    is_wide = any(dtype not in (np.float32, np.complex64) for dtype in floats)
    is_double = is_wide and (is_x64_on() if x64 is None else x64)
    if any(dtype.kind == "c" for dtype in floats):
        return np.dtype(np.complex128 if is_double else np.complex64)
    return np.dtype(np.float64 if is_double else np.float32)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The real float type with the precision of a real or complex one."""
    return np.zeros((), dtype).real.dtype


def double_dtype(dtype: DTypeLike) -> np.dtype:
    """float64, or complex128 for a complex type."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def is_x64_on() -> bool:
    """JAX's setting `jax_enable_x64`, or what it would be if JAX were imported now."""
    if "jax" in sys.modules:
        import jax

        return jax.enable_x64.value
    return os.environ.get("JAX_ENABLE_X64", "").lower() in ("1", "t", "true", "y", "yes", "on")


def to_host(a: Matrix) -> HostMatrix:
    """Returns a concrete result of `as_real` as a NumPy or SciPy array. Sparse stays sparse."""
    if is_bcoo(a):
        indices, data = np.asarray(a.indices), np.asarray(a.data, working_dtype(a.dtype))
        is_stored = (indices < a.shape).all(axis=1)  # BCOO pads with out-of-range indices
        return scipy.sparse.csr_array((data[is_stored], indices[is_stored].T), shape=a.shape)
    return np.asarray(a) if is_jax(a) else a


def to_numpy(given: Any, name: str) -> np.ndarray:
    """Returns any finite matrix as a dense NumPy array, in its own dtype."""
    a = as_matrix(given, name)
    check_finite(a, name)
    return np.asarray(a if is_dense(a) else a.todense())


def as_dense(a: Any) -> Any:
    """A SciPy sparse matrix as a NumPy array; anything else as it is."""
    return a.toarray() if is_scipy_sparse(a) else a


def as_columns(x: Any) -> Any:
    """A vector as a matrix of one column; anything else as it is."""
    return x.reshape((x.shape[0], 1)) if x.ndim == 1 else x


def rough_mean(a: HostMatrix) -> np.ndarray:
    """A row near the column means, in a float type that holds the entries.

    For a sparse matrix it is zero in the columns that are at least half zeros. Their mean is at
    most their standard deviation, so subtracting it in each product loses no accuracy.
    """
    dtype = np.promote_types(a.dtype, np.float32)
    with np.errstate(all="ignore"):  # entries that are not finite are reported later
        if isinstance(a, np.ndarray):
            return a.mean(axis=0, dtype=np.promote_types(dtype, np.float64)).astype(dtype)
        n, d = a.shape
        is_filled = np.bincount(a.indices, minlength=d) > n / 2
        return np.where(is_filled, np.ones(n) @ a / n, 0).astype(dtype)


def minus_row(a: HostMatrix, row: np.ndarray) -> HostMatrix:
    """`a - row`. A sparse matrix gains entries only where `row` is not zero."""
    if isinstance(a, np.ndarray):
        with np.errstate(all="ignore"):
            return a - row[None, :]
    if not row.any():
        return a
    ones = scipy.sparse.csr_array(np.ones((a.shape[0], 1), row.dtype))
    return a - ones @ scipy.sparse.csr_array(row[None, :])


def as_concrete_matrix(a: Any, function: str) -> HostMatrix:
    """Returns `a` as a NumPy or CSR matrix, real or complex, and refuses a traced one."""
    if is_traced(a):
        raise TypeError(f"{function} runs from Python: call it outside jit, vmap and grad.")
    return to_host(as_matrix(a, "a", allow_complex=True))


def aligned_empty(
    shape: tuple[int, ...], dtype: DTypeLike, like: np.ndarray | None = None
) -> np.ndarray:
    """Like `numpy.empty`, with a buffer that JAX's CPU backend takes without a copy.

    The array is column-major if `like` is, and otherwise row-major.
    """
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(length + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    flat = buffer[start : start + length].view(dtype)
    if like is not None and is_column_major(like):
        return flat.reshape(shape, order="F")
    return flat.reshape(shape)


def aligned_copy(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy of `a` in `dtype` and in the same memory order, which JAX need not copy again."""
    copy = aligned_empty(a.shape, dtype, like=a)
    np.copyto(copy, a, casting="unsafe")  # more than twice as fast as JAX's own copy
    return copy


def is_column_major(a: np.ndarray) -> bool:
    """Whether `a` is a matrix with a smaller stride down its columns than along its rows."""
    return a.ndim == 2 and abs(a.strides[0]) < abs(a.strides[1])


def aligned_rows(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`a` as an aligned, row-major array of `dtype`. It is copied only if it is not one yet."""
    if a.dtype == dtype and a.flags.c_contiguous and a.ctypes.data % ALIGNMENT == 0:
        return a
    rows = aligned_empty(a.shape, dtype)
    np.copyto(rows, a, casting="unsafe")
    return rows
