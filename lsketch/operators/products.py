"""*Operands*: matrices in the form that compiled JAX code takes, and their thin products.

The solvers that run only in JAX use these directly. `on_device.py` wraps one as an `Operator`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from lsketch.backend.arrays import frobenius_norm, matmul
from lsketch.core.checks import is_traced
from lsketch.core.matrices import Matrix, is_bcoo, is_jax, to_host, working_dtype
from lsketch.core.memory import aligned_rows, is_column_major
from lsketch.operators.base import Operator
from lsketch.operators.centered import minus_row, rough_mean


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


Operand: TypeAlias = Matrix | ColumnMajor | Operator
"""A float matrix from `to_operand`, to be passed to a function under `jit_unless_on_host`."""


def to_operand(a: Matrix | Operator, dtype: DTypeLike) -> Operand:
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


def jit_unless_on_host(*static: str) -> Callable[[Callable], Callable]:
    """`jax.jit` for a function whose second argument is an operand; `static` names arguments.

    SciPy multiplies its own matrices, which spares a compilation for each count of non-zeros.
    An `Operator` makes its products in Python too.
    """

    def decorate(function: Callable) -> Callable:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(first: Any, a: Operand, *rest: Any, **options: Any) -> Any:
            if scipy.sparse.issparse(a) or isinstance(a, Operator):
                return function(first, a, *rest, **options)
            return compiled(first, a, *rest, **options)

        return run

    return decorate


def right_product(a: Operand, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
    """`a @ x` for `a` of shape (n, d). A sparse `a` stays sparse."""
    if isinstance(a, jax.Array):
        return matmul(a, x)
    if isinstance(a, ColumnMajor):
        # Without the barriers, XLA moves the transposes onto the large factor.
        thin = lax.optimization_barrier(x.T)
        return lax.optimization_barrier(matmul(thin, a.T)).T
    if isinstance(a, Operator):
        a.check_concrete(x)
        return jnp.asarray(a.times(np.asarray(x)))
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


def row_norms(a: Matrix) -> Float[Array, " n"]:
    """The norm of each row, in the working dtype. A sparse `a` stays sparse."""
    dtype = working_dtype(a.dtype)
    if isinstance(a, np.ndarray | jax.Array):
        return jax.vmap(frobenius_norm)(jnp.asarray(a, dtype))
    return jnp.asarray(scipy.sparse.linalg.norm(to_host(a).astype(np.float64), axis=1), dtype)


def for_loops(a: Matrix, dtype: DTypeLike) -> Operand:
    """`to_operand` for use inside a compiled loop, where a SciPy matrix must be a BCOO."""
    operand = to_operand(a, dtype)
    return BCOO.from_scipy_sparse(operand) if scipy.sparse.issparse(operand) else operand


def operand_and_origin(a: Matrix, dtype: DTypeLike, center: bool) -> tuple[Operand, np.ndarray]:
    """`for_loops`, and a row that was subtracted from `a` first. Add that row to the column means.

    Compiled code centres a matrix after its cast to `dtype`. With a large mean, the cast would
    already have rounded away the rest, so most of the mean is subtracted here.
    """
    is_lossless = isinstance(a, np.ndarray) and np.can_cast(a.dtype, dtype)
    if not center or is_lossless or is_jax(a) or is_bcoo(a):
        return for_loops(a, dtype), np.zeros((), dtype)
    origin = rough_mean(a)
    return for_loops(minus_row(a, origin), dtype), origin.astype(dtype)
