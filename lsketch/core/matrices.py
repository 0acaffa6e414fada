"""The kinds of matrix that users pass in: how each is checked, and which dtype it gets."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike
from jaxtyping import Array

from lsketch.core.checks import is_traced

Matrix: TypeAlias = np.ndarray | jax.Array | BCOO | scipy.sparse.sparray | scipy.sparse.spmatrix
"""A dense or sparse array of real numbers."""
HostMatrix: TypeAlias = np.ndarray | scipy.sparse.csr_array

_MOST_BLOCK_BYTES = 2**30


def is_dask(a: Any) -> bool:
    """Whether `a` is a Dask array. If Dask was never imported, it cannot be one."""
    return isinstance(a, getattr(sys.modules.get("dask.array"), "Array", ()))


def unwrap_dask(a: Any) -> Any:
    """The Dask array inside an xarray `DataArray` or `Variable`; anything else as it is."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(a, xarray.DataArray | xarray.Variable) and a.chunks is not None:
        return a.data
    return a


def as_real(a: Any, name: str) -> Matrix:
    """Returns `a` as a NumPy, JAX, BCOO or CSR array of real numbers, in its own dtype."""
    if isinstance(a, scipy.sparse.linalg.LinearOperator):
        raise TypeError(
            f"{name} is a LinearOperator, but its entries are needed here: pass an array. Only "
            "sketch @ a, low_rank and least_squares take an operator, as their matrix a."
        )
    if isinstance(a, BCSR):
        a = a.to_bcoo()
    if isinstance(a, BCOO):
        if a.n_batch or a.n_dense:
            a = a.update_layout(n_batch=0, n_dense=0)
    elif scipy.sparse.issparse(a):
        a = scipy.sparse.csr_array(a)
    elif not isinstance(a, jax.Array):
        a = _as_unmasked(a, name)
    if jnp.issubdtype(a.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, and only real data is supported: take its real part or its "
            "magnitude, or put its real and imaginary parts side by side."
        )
    if not (jnp.issubdtype(a.dtype, jnp.number) or a.dtype == bool):
        raise TypeError(
            f"{name} must hold real numbers, but its dtype is {a.dtype}. A data frame of mixed "
            "types needs .astype(float)."
        )
    return a


def _as_unmasked(a: Any, name: str) -> np.ndarray:
    """`numpy.asarray` alone would bring hidden values to light."""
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


def own_copy(a: Any, dtype: DTypeLike) -> Array:
    """A JAX array that shares no memory with a NumPy array, which its owner might overwrite."""
    return jnp.asarray(np.array(a, dtype) if isinstance(a, np.ndarray) else a, dtype)


def as_matrix(a: Any, name: str) -> Matrix:
    """Like `as_real`, for an array that must have two axes, neither of them empty."""
    a = as_real(a, name)
    if a.ndim != 2 or 0 in a.shape:
        raise ValueError(
            f"{name} must be a non-empty matrix with two axes, but has shape {a.shape}: "
            "reshape it, or pass the matrices of a batch one by one or through jax.vmap."
        )
    return a


def check_lazy_matrix(a: Any, name: str) -> None:
    """`as_matrix`'s checks, for a Dask array or an operator. It reads no entry."""
    check_known_shape(a, name)
    as_matrix(np.broadcast_to(np.zeros((), a.dtype), a.shape), name)


def check_collection(matrices: Any, name: str) -> None:
    """Refuses what cannot be read item by item."""
    is_collection = isinstance(matrices, Iterable) or hasattr(matrices, "__getitem__")
    if not is_collection or isinstance(matrices, str | os.PathLike):
        raise TypeError(
            f"{name} must be an array or a sequence of matrices, not {type(matrices).__name__}."
        )


def check_matrices(matrices: Any) -> None:
    """`check_collection` for the argument `matrices`, whose items each have two axes."""
    shape = getattr(matrices, "shape", ())
    if len(shape) == 2:
        raise ValueError(
            f"matrices must be a 3-D array or a sequence of matrices, but is one matrix of "
            f"shape {shape}: to take it alone, pass [matrix]."
        )
    check_collection(matrices, "matrices")


def each_item(matrices: Any) -> Iterator:
    """Iterates over a collection. A block of a Dask array is computed once for all its items."""
    matrices = unwrap_dask(matrices)
    if not is_dask(matrices):
        yield from matrices
        return
    for index in range(matrices.numblocks[0]):
        block = matrices.blocks[index]
        yield from block.compute() if block.nbytes <= _MOST_BLOCK_BYTES else block


def is_dense(a: Any) -> TypeGuard[np.ndarray | jax.Array]:
    """Whether it is a NumPy or a JAX array."""
    return isinstance(a, np.ndarray | jax.Array)


def stored_entries(a: Any) -> Any:
    """The array that holds the numbers of `a`: for a sparse matrix, its non-zeros."""
    return a if is_dense(a) else a.data


def largest_magnitude(a: Matrix, name: str) -> float:
    """Returns the largest absolute entry of a concrete array, and refuses NaN and infinity."""
    entries = np.asarray(stored_entries(a))
    # Two reductions make no copy, and both pass a NaN on.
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
    """Refuses a matrix that is not finite, or that is beyond the range of `dtype`."""
    limits = np.finfo(dtype)
    magnitude = 0.0 if is_traced(a) else largest_magnitude(a, name)
    if magnitude and not float(limits.tiny / limits.eps) <= magnitude <= float(limits.max):
        raise out_of_range(name, magnitude, dtype)


def out_of_range(name: str, magnitude: float, dtype: np.dtype) -> ValueError:
    """The error for data that is too large or too small."""
    return ValueError(
        f"{name} has a largest entry of {magnitude:.1e}, too near the limits of {dtype} for this "
        f"result: rescale {name}, or pass float64 data with jax_enable_x64 on."
    )


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """float32, or float64 if x64 is on and one of `dtypes` does not fit in float32."""
    is_wide = any(np.promote_types(np.dtype(dtype), np.float32).itemsize > 4 for dtype in dtypes)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_wide else np.float32)


def to_float(a: Any, name: str) -> Array:
    """Returns a dense, finite array of real numbers as a JAX array in its working dtype."""
    a = as_real(a, name)
    if not is_dense(a):
        raise TypeError(f"{name} must be a dense array, not {type(a).__name__}.")
    with np.errstate(over="ignore"):  # reported below, as an infinity
        a = own_copy(a, working_dtype(a.dtype))
    check_finite(a, name)
    return a


def to_host(a: Matrix) -> HostMatrix:
    """Returns a concrete result of `as_real` as a NumPy or SciPy array. Sparse stays sparse."""
    if isinstance(a, BCOO):
        indices, data = np.asarray(a.indices), np.asarray(a.data, working_dtype(a.dtype))
        is_stored = (indices < a.shape).all(axis=1)  # the others are padding
        return scipy.sparse.csr_array((data[is_stored], indices[is_stored].T), shape=a.shape)
    return np.asarray(a) if isinstance(a, jax.Array) else a


def to_numpy(given: Any, name: str) -> np.ndarray:
    """Returns any finite matrix as a dense NumPy array, in its own dtype."""
    a = as_matrix(given, name)
    check_finite(a, name)
    return np.asarray(a if isinstance(a, np.ndarray | jax.Array) else a.todense())


def to_unit_scale(given: Any, name: str) -> Array:
    """Returns any finite matrix as a dense JAX array with a largest absolute entry of one."""
    a = to_numpy(given, name)
    dtype = working_dtype(a.dtype)
    scaled = np.divide(a, largest_magnitude(a, name) or 1, dtype=np.promote_types(a.dtype, dtype))
    return jnp.asarray(scaled, dtype)


def as_columns(x: Any) -> Any:
    """A vector as a matrix of one column; anything else as it is."""
    return x.reshape((x.shape[0], 1)) if x.ndim == 1 else x
