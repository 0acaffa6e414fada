"""Subtracting the column means, accurately, and without making a sparse matrix dense.

A product with `A - 1 mean'` is a difference of two products, which cancels if the mean is large.
So there are two steps. `shift` takes a large mean out of the entries themselves, before they are
cast. `center_columns` then subtracts the small mean that is left.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float
from scipy.sparse.linalg import aslinearoperator

from lsketch.core.checks import is_traced
from lsketch.core.implicit.blockwise import Blockwise
from lsketch.core.implicit.operator import Operator
from lsketch.core.matrices import HostMatrix, as_real, to_host, working_dtype
from lsketch.core.products import (
    ColumnMajor,
    Implicit,
    Operand,
    left_product,
    matmul,
    right_product,
)

_ROWS_FOR_ORIGIN = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Centered(Implicit):
    """`source - left @ right`. One factor is ones, and the other the means."""

    left: Float[Array, "n 1"]
    right: Float[Array, "1 d"]

    @property
    def T(self) -> Self:
        """The transpose."""
        return dataclasses.replace(self, source=self.source.T, left=self.right.T, right=self.left.T)

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""
        return _minus_product(right_product(self.source, x), self.left, self.right, x)

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`."""
        return sketch.apply(self.source) - (sketch @ self.left) * self.right


def shift(a: Any) -> tuple[Any, Any]:
    """Subtracts from every row one that is near the mean. Returns the result, and that origin.

    A dense matrix that fits the working dtype stays as it is, with the origin None, since
    `center_columns` is exact on it.
    """
    if isinstance(a, Operator):
        return _shift_operator(a)
    if isinstance(a, Blockwise):
        return _shift_blocks(a)
    if isinstance(a, BCOO) and is_traced(a):
        return _shift_full_columns(a)
    if isinstance(a, BCOO):
        a = to_host(a)
    dtype = working_dtype(a.dtype)
    fits = np.promote_types(a.dtype, dtype) == dtype
    if isinstance(a, jax.Array) or (isinstance(a, np.ndarray) and fits):
        return a, None
    origin = rough_mean(a)
    return minus_row(a, origin), origin


def center_columns(a: Operand) -> tuple[Operand, Float[Array, " d"]]:
    """An operand from `shift` without its column means, and those. Only a dense one is copied."""
    if isinstance(a, ColumnMajor):
        centered, mean = _center_along(a.T, axis=1)
        return ColumnMajor(centered), mean
    if isinstance(a, jax.Array):
        return _center_along(a, axis=0)
    n = a.shape[0]
    if scipy.sparse.issparse(a):
        mean = jnp.asarray(sparse_column_sums(a) / n, a.dtype)
    else:
        mean = left_product(jnp.ones((1, n), a.dtype), a)[0] / n
    return without_mean(a, mean), mean


def without_mean(a: Operand, mean: Any) -> Centered:
    """`a` minus a small `mean` in every row."""
    ones = jnp.asarray(np.ones((a.shape[0], 1), a.dtype))
    return Centered(a, a.dtype, ones, jnp.asarray(mean[None, :], a.dtype))


def rough_mean(a: HostMatrix) -> np.ndarray:
    """The column means, in a float type that holds the entries. For a sparse matrix, only some.

    Where half of a column is zero, its mean is at most its standard deviation, and can wait.
    """
    dtype = np.promote_types(a.dtype, np.float32)
    with np.errstate(all="ignore"):  # entries that are not finite are reported later
        if isinstance(a, np.ndarray):
            return a.mean(axis=0, dtype=np.promote_types(dtype, np.float64)).astype(dtype)
        n, d = a.shape
        is_filled = np.bincount(a.indices, minlength=d) > n / 2
        return np.where(is_filled, sparse_column_sums(a) / n, 0).astype(dtype)


def minus_row(a: Any, row: np.ndarray) -> HostMatrix:
    """`a - row`. A sparse matrix gains entries only where `row` is not zero."""
    a = to_host(as_real(a, "a"))
    if isinstance(a, np.ndarray):
        with np.errstate(all="ignore"):
            return a - row[None, :]
    if not row.any():
        return a
    ones = scipy.sparse.csr_array(np.ones((a.shape[0], 1), row.dtype))
    return a - ones @ scipy.sparse.csr_array(row[None, :])


def sparse_column_sums(a: Any) -> np.ndarray:
    """In float64: one long sum in float32 would stall."""
    return np.ones(a.shape[0]) @ a


@jax.jit
def _minus_product(product: Array, left: Array, right: Array, x: Array) -> Array:
    return product - left * matmul(right, x)


def _center_along(a: Array, axis: int) -> tuple[Array, Array]:
    # Differences from the first row are exact on a large mean, and have a small one themselves.
    first = jax.lax.index_in_dim(a, 0, axis)
    offset = (a - first).mean(axis=axis, keepdims=True)
    return (a - first) - offset, (first + offset).squeeze(axis)


def _shift_full_columns(a: BCOO) -> tuple[BCOO, Array]:
    """Under `jit` no entry can be added. A column with a zero has a mean below sqrt(n) spreads."""
    a = a.astype(working_dtype(a.dtype)).sum_duplicates(nse=a.nse)
    n, d = a.shape
    columns = a.indices[:, 1]  # those of the padding lie past the end, and are dropped
    is_full = jnp.zeros(d, jnp.int32).at[columns].add(1, mode="drop") == n
    entry = jnp.zeros(d, a.dtype).at[columns].set(jax.lax.stop_gradient(a.data), mode="drop")
    origin = jnp.where(is_full, entry, 0)
    data = a.data - origin.at[columns].get(mode="fill", fill_value=0)
    return BCOO((data, a.indices), shape=a.shape), origin


def _shift_blocks(a: Blockwise) -> tuple[Blockwise, np.ndarray]:
    top = a.source[:_ROWS_FOR_ORIGIN].compute()
    origin = rough_mean(to_host(as_real(top, "a")))

    def shift_block(block: Any, block_info: dict) -> HostMatrix:
        start, stop = block_info[0]["array-location"][1]
        return minus_row(block, origin[start:stop])

    shifted = a.source.map_blocks(shift_block, meta=np.empty((0, 0), origin.dtype))
    return dataclasses.replace(a, source=shifted), origin


def _shift_operator(a: Operator) -> tuple[Operator, np.ndarray]:
    """Its entries cannot be changed. So it gets vectors in float64, where less cancels."""
    n = a.shape[0]
    mean = a.T.on_host(np.ones((n, 1)))[:, 0] / n
    means = aslinearoperator(np.ones((n, 1))) @ aslinearoperator(mean[None, :])
    return dataclasses.replace(a, source=a.source - means), mean
