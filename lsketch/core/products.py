"""Matrices made ready for multiplying, and their products with thin, dense factors."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from lsketch.core.checks import is_traced
from lsketch.core.matrices import Matrix, to_host, working_dtype

# XLA's CPU runtime reads a host buffer in place if it starts on a multiple of this many bytes.
ALIGNMENT = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ColumnMajor:
    """A dense matrix held as its transpose, since transposing would cost more than a solve."""

    T: Any  # (d, n)

    @property
    def shape(self) -> tuple[int, ...]:
        """The pair (n, d)."""
        return self.T.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self.T.dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Implicit(abc.ABC):
    """A matrix that is known only through its products. `core/implicit` has the kinds.

    Attributes:
        source: What the products come from.
        dtype: The type of the products.
    """

    source: Any
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.source.shape

    @property
    def T(self) -> Self:
        """The transpose."""
        return dataclasses.replace(self, source=self.source.T)

    def astype(self, dtype: DTypeLike) -> Self:
        """The same matrix, with products of another type."""
        return dataclasses.replace(self, dtype=np.dtype(dtype))

    @abc.abstractmethod
    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""

    @abc.abstractmethod
    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`, for a `Sketch` that fits."""


Operand: TypeAlias = Matrix | ColumnMajor | Implicit
"""A float matrix from `to_operand`, to be passed to a function under `jit_unless_on_host`."""


def aligned_empty(
    shape: tuple[int, ...], dtype: DTypeLike, like: np.ndarray | None = None
) -> np.ndarray:
    """Like `numpy.empty`, with a buffer that JAX's CPU backend takes without a copy.

    It is column-major if `like` is.
    """
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(length + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    flat = buffer[start : start + length].view(dtype)
    if like is not None and is_column_major(like):
        return flat.reshape(shape, order="F")
    return flat.reshape(shape)


def aligned_copy(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy of a matrix that `to_operand` need not copy again."""
    copy = aligned_empty(a.shape, dtype, like=a)
    np.copyto(copy, a, casting="unsafe")  # more than twice as fast as JAX's own copy
    return copy


def to_operand(a: Matrix | Implicit, dtype: DTypeLike) -> Operand:
    """Casts a matrix, and lays a NumPy one out so that a compiled function can read it in place.

    The operand may share memory with `a`: wait for the result before returning to the user.
    """
    # Overflow in a cast leaves infinities, which the caller reports with their cause.
    with np.errstate(over="ignore"):
        if not isinstance(a, np.ndarray):
            return a if a.dtype == dtype else a.astype(dtype)
        if is_column_major(a):
            return ColumnMajor(aligned_rows(a.T, dtype))
        return aligned_rows(a, dtype)


def is_column_major(a: np.ndarray) -> bool:
    """Whether the entries of a column lie nearer to each other than those of a row."""
    return a.ndim == 2 and abs(a.strides[0]) < abs(a.strides[1])


def aligned_rows(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`a` in a row-major buffer that XLA reads in place: its own, if that will do."""
    if a.dtype == dtype and a.flags.c_contiguous and a.ctypes.data % ALIGNMENT == 0:
        return a
    rows = aligned_empty(a.shape, dtype)
    np.copyto(rows, a, casting="unsafe")
    return rows


def jit_unless_on_host(*static: str) -> Callable[[Callable], Callable]:
    """`jax.jit` for a function whose second argument is an operand; `static` names arguments.

    SciPy multiplies its own matrices, which spares a compilation for each count of non-zeros.
    An implicit matrix makes its products in Python too.
    """

    def decorate(function: Callable) -> Callable:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(first: Any, a: Operand, *rest: Any, **options: Any) -> Any:
            if scipy.sparse.issparse(a) or isinstance(a, Implicit):
                return function(first, a, *rest, **options)
            return compiled(first, a, *rest, **options)

        return run

    return decorate


def matmul(x: Array, y: Array) -> Array:
    """`x @ y` at full precision: an accelerator's default drops most of the mantissa."""
    return jnp.matmul(x, y, precision="highest")


def right_product(a: Operand, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
    """`a @ x` for `a` of shape (n, d). A sparse `a` stays sparse."""
    if isinstance(a, jax.Array):
        return matmul(a, x)
    if isinstance(a, ColumnMajor):
        # Without the barriers, XLA moves the transposes onto the large factor.
        thin = lax.optimization_barrier(x.T)
        return lax.optimization_barrier(matmul(thin, a.T)).T
    if isinstance(a, Implicit):
        return a.times(x)
    if isinstance(a, BCOO):
        return a @ x
    if is_traced(x):
        return BCOO.from_scipy_sparse(a) @ x
    return jnp.asarray(a @ np.asarray(x))


def left_product(x: Float[Array, "m n"], a: Operand) -> Float[Array, "m d"]:
    """`x @ a` for `a` of shape (n, d). A sparse `a` stays sparse."""
    if isinstance(a, jax.Array):
        return matmul(x, a)
    return right_product(a.T, x.T).T


def transposed_product(x: Float[Array, "n m"], a: Operand) -> Float[Array, "m d"]:
    """`x.T @ a`. Without the barriers, XLA moves a transpose onto `a`, which is far slower."""
    thin = lax.optimization_barrier(x.T)
    return lax.optimization_barrier(left_product(thin, a))


def transpose(a: Operand) -> Operand:
    """The transpose of an operand, without moving its entries."""
    return ColumnMajor(a) if isinstance(a, np.ndarray | jax.Array) else a.T


def as_array(a: Any) -> Array:
    """A dense operand as a plain array, which transposes a column-major one."""
    return a.T.T if isinstance(a, ColumnMajor) else a


def frobenius_norm(x: Array) -> Float[Array, ""]:
    """The norm of all entries, at scales whose squares would leave the range of the dtype."""
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(x).max(), jnp.finfo(x.dtype).tiny))
    return scale * jnp.sqrt(((x / scale) ** 2).sum())


def row_norms(a: Matrix) -> Float[Array, " n"]:
    """The norm of each row, in the working dtype. A sparse `a` stays sparse."""
    dtype = working_dtype(a.dtype)
    if isinstance(a, np.ndarray | jax.Array):
        return jax.vmap(frobenius_norm)(jnp.asarray(a, dtype))
    return jnp.asarray(scipy.sparse.linalg.norm(to_host(a).astype(np.float64), axis=1), dtype)
