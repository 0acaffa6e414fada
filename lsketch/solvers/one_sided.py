"""Low-rank approximation from one sketch."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Float

from lsketch.core.basis import Basis, column_basis, truncated_svd
from lsketch.core.checks import check_count, check_rank, is_traced
from lsketch.core.dispatch import takes_dask
from lsketch.core.lapack import one_blas_thread
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.core.products import Operand, jit_unless_scipy, left_product, matmul, right_product
from lsketch.sketches.base import Sketch, as_operand, check_sketch
from lsketch.solvers.results import check_result


class LowRank(NamedTuple):
    """A truncated SVD, laid out as in NumPy: the matrix is `(u * s) @ vt`."""

    u: Float[Array, "n rank"]
    """Orthonormal columns."""
    s: Float[Array, " rank"]
    """Non-negative, in descending order."""
    vt: Float[Array, "rank d"]
    """Orthonormal rows."""


@takes_dask("a")
def low_rank(sketch: Sketch, a: Matrix, *, rank: int, power_iterations: int = 0) -> LowRank:
    """The best rank-`rank` approximation of `a` whose rows lie in the row space of `sketch @ a`.

    This is Algorithm 1 of Li et al., "Learning the Positions in CountSketch" (ICLR 2023). It
    reads `a` twice, and works under `jit`, `vmap` and `grad`. The result is best in the
    Frobenius norm, and exact if the row space holds the top right singular vectors of `a`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse, BCOO or Dask.
        rank: At most the smallest of size, n and d.
        power_iterations: How often to multiply the row space by `a.T @ a` first. Each time
            lowers the error, and reads `a` twice more.

    Returns:
        `(u, s, vt)`, of shapes (n, rank), (rank,) and (rank, d).

    Raises:
        ValueError: If the shapes do not fit, or `a` is not finite. Under a JAX transformation,
            where values cannot be inspected, a non-finite `a` gives NaNs.
    """
    rank = check_count("rank", rank)
    power_iterations = check_count("power_iterations", power_iterations, minimum=0)
    # For a JAX array the other checks run once, when tracing: they take a tenth of a solve.
    is_plain = isinstance(a, jax.Array) and isinstance(sketch, Sketch)
    with one_blas_thread():
        result = (_compiled if is_plain else _check_and_solve)(sketch, a, rank, power_iterations)
        check_result(result.s, sketch, a)
    return result


def _check_and_solve(sketch: Sketch, a: Matrix, rank: int, power_iterations: int) -> LowRank:
    check_sketch(sketch)
    a = as_matrix(a, "a")
    operand = as_operand(sketch, a)
    check_rank(rank, size=sketch.shape[0], shape=a.shape)
    return solve(sketch, operand, rank, power_iterations)


_compiled = jax.jit(_check_and_solve, static_argnums=(2, 3))


@jit_unless_scipy("rank", "power_iterations")
def solve(sketch: Sketch, a: Operand, rank: int, power_iterations: int) -> LowRank:
    """`low_rank` without its checks."""
    products = functools.partial(right_product, a), lambda x: left_product(x, a)
    return solve_with(sketch._apply(a), *products, rank, power_iterations)


def solve_with(
    sketched: Float[Array, "size d"],
    a_times: Callable[[Array], Array],
    times_a: Callable[[Array], Array],
    rank: int,
    power_iterations: int,
) -> LowRank:
    """The solve for a matrix that is known only through its products."""

    def refine(rows: Basis) -> Basis:
        columns = column_basis(a_times(rows.vectors))
        return column_basis(times_a(columns.vectors.T).T)

    rows = column_basis(sketched.T)
    if power_iterations > 0:
        rows = refine(rows)  # outside the loop, since it can change the shape of the basis
    if power_iterations > 1 and is_traced(rows):
        rows = lax.fori_loop(1, power_iterations, lambda _, rows: refine(rows), rows)
    else:
        for _ in range(1, power_iterations):
            rows = refine(rows)
    u, s, vt = truncated_svd(a_times(rows.vectors * rows.in_span[None, :]), rank)
    return LowRank(u, s, matmul(vt, rows.vectors.T))
