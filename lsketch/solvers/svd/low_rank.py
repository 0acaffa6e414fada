"""Low-rank approximation from one sketch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_flag, check_key, check_rank, is_traced
from lsketch.core.implicit import as_solvable
from lsketch.core.implicit.centered import center_columns, shift
from lsketch.core.linalg.basis import Basis, column_basis, truncated_svd, with_fixed_signs
from lsketch.core.linalg.blas_threads import one_blas_thread
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.control import fori_loop
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import Operand, jit_unless_on_host, left_product, matmul, right_product
from lsketch.core.rounding import check_spectrum
from lsketch.sketches.base import Sketch, as_operand, check_sketch
from lsketch.solvers.results import check_result
from lsketch.solvers.svd.directions import top_directions
from lsketch.solvers.svd.estimate import PROBES, Estimate, estimate_error, project
from lsketch.solvers.svd.factors import CenteredLowRank, LowRank, unshifted

_NOISE = 64  # a column below this share of the largest is rounding error, in units of eps


class Options(NamedTuple):
    """The static arguments of a solve."""

    rank: int
    power_iterations: int = 0
    oversample: int | None = None
    center: bool = False


@on_any_mesh
def low_rank(
    sketch: Sketch,
    a: Matrix,
    *,
    rank: int,
    power_iterations: int = 0,
    oversample: int | None = None,
    center: bool = False,
) -> LowRank:
    """The best rank-`rank` approximation of `a` whose rows lie in the row space of `sketch @ a`.

    This is Algorithm 1 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). It
    reads `a` twice, and works under `jit`, `vmap` and `grad`. The result is best in the
    Frobenius norm, and exact if the row space holds the top right singular vectors of `a`.

    With `oversample`, it is best only within the top directions of that row space. It is still an
    orthogonal projection of `a`, and exact if `sketch @ a` has the rank of `a` and that is at most
    `rank + oversample`. But more rows may now make it worse, so `mixed_sketch` no longer
    guarantees anything: guard it with `approx_check`, or check it with `low_rank_with_estimate`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse, BCOO, Dask or xarray; or a
            SciPy `LinearOperator` with a transpose.
        rank: At most the smallest of size, n and d.
        power_iterations: How often to multiply the row space by `a.T @ a` first. Each time
            lowers the error, and reads `a` twice more.
        oversample: For a wide sketch: keep only the top `rank + oversample` directions of
            `sketch @ a`, so that the dense products are that narrow. 4 is a good choice.
        center: Whether to subtract the column means first, as PCA does. Sparse stays sparse.

    Returns:
        `(u, s, vt)`, of shapes (n, rank), (rank,) and (rank, d). With `center`, its attribute
        `mean` has the means.

    Raises:
        ValueError: If the shapes do not fit, or `a` is not finite. Under a JAX transformation,
            where values cannot be inspected, a non-finite `a` gives NaNs.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(40, 6))
        >>> sketch = lsketch.count_sketch(key, 12, 40)
        >>> u, s, vt = lsketch.low_rank(sketch, a, rank=2)
        >>> u.shape, s.shape, vt.shape
        ((40, 2), (2,), (2, 6))
    """
    options = _as_options(rank, power_iterations, oversample, center)
    factors, _ = checked_solve(sketch, a, None, options)
    return factors


@on_any_mesh
def low_rank_with_estimate(
    key: PRNGKeyArray,
    sketch: Sketch,
    a: Matrix,
    *,
    rank: int,
    power_iterations: int = 0,
    oversample: int | None = None,
    center: bool = False,
) -> tuple[LowRank, Estimate]:
    """`low_rank`, and an estimate of how far its result is from the best, with no further read.

    The last product with `a` gets eight more columns, drawn from `key`. The estimate is no bound.
    A small excess is usually right within a factor of two, and a large one is understated. It
    overlooks a direction that the sketch misses wholly, unless that is several times as strong as
    the weakest one found.

    Args:
        key: A JAX random key.
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d), of any kind that `low_rank` takes.
        rank: At most the smallest of size, n and d.
        power_iterations: As in `low_rank`.
        oversample: As in `low_rank`.
        center: As in `low_rank`.

    Returns:
        The factors, as from `low_rank`, and their `Estimate`.
    """
    check_key(key)
    return checked_solve(sketch, a, key, _as_options(rank, power_iterations, oversample, center))


def _as_options(rank: Any, power_iterations: Any, oversample: Any, center: Any) -> Options:
    return Options(
        check_count("rank", rank),
        check_count("power_iterations", power_iterations, minimum=0),
        None if oversample is None else check_count("oversample", oversample, minimum=0),
        check_flag("center", center),
    )


def checked_solve(sketch: Sketch, a: Any, key: Any, options: Options) -> tuple[LowRank, Any]:
    """The factors, and with a key their `Estimate`."""
    check_sketch(sketch)
    # For a JAX array the other checks run once, when tracing: they take a tenth of a solve.
    is_jax_array = isinstance(a, jax.Array)
    origin = None
    if not is_jax_array:
        a = as_solvable(a, "a")
        if options.center:
            a, origin = shift(a)
    with one_blas_thread():
        solver = _compiled_prepare_and_solve if is_jax_array else _prepare_and_solve
        factors, estimate = solver(sketch, a, key, options)
        check_result(factors.s, sketch, a)
        check_spectrum(a, factors.s)
    return unshifted(factors, origin), estimate


def _prepare_and_solve(sketch: Sketch, a: Any, key: Any, options: Options) -> tuple:
    a = as_solvable(a, "a")
    operand = as_operand(sketch, a)
    check_rank(options.rank, size=sketch.shape[0], shape=a.shape)
    return _solve(sketch, operand, key, options)


_compiled_prepare_and_solve = jax.jit(_prepare_and_solve, static_argnames="options")


def solve(sketch: Sketch, a: Operand, rank: int, power_iterations: int) -> LowRank:
    """`low_rank` without its checks."""
    factors, _ = _solve(sketch, a, None, Options(rank, power_iterations))
    return factors


@jit_unless_on_host("options")
def _solve(sketch: Sketch, a: Operand, key: Any, options: Options) -> tuple[LowRank, Any]:
    if not options.center:
        return _solve_as_given(sketch, a, key, options)
    centered, mean = center_columns(a)
    (u, s, vt), estimate = _solve_as_given(sketch, centered, key, options)
    return CenteredLowRank(u, s, vt, mean), estimate


def _solve_as_given(
    sketch: Sketch, a: Operand, key: PRNGKeyArray | None, options: Options
) -> tuple[LowRank, Estimate | None]:
    rank = options.rank
    power_iterations = options.power_iterations
    sketched = sketch.apply(a)
    a_times = functools.partial(right_product, a)

    def refine(rows: Basis) -> Basis:
        columns = column_basis(_hold_noise_still(a_times(rows.vectors)))
        return column_basis(_hold_noise_still(left_product(columns.vectors.T, a).T))

    width = len(sketched) if options.oversample is None else rank + options.oversample
    rows = top_directions(sketched, width)
    if power_iterations > 0:
        rows = refine(rows)  # outside the loop, since it can change the shape of the basis
    if power_iterations > 1 and is_traced(rows):
        rows = fori_loop(1, power_iterations, lambda _, rows: refine(rows), rows)
    else:
        for _ in range(1, power_iterations):
            rows = refine(rows)
    if key is None:
        return best_within(rows, a_times, rank), None
    probes = jax.random.normal(key, (sketched.shape[1], PROBES), sketched.dtype)
    projection = project(a_times, rows, probes)
    factors = with_fixed_signs(projection.top(rank))
    return LowRank(*factors), estimate_error(projection, rank)


def best_within(rows: Basis, a_times: Callable[[Array], Array], rank: int) -> LowRank:
    """The best approximation of A whose rows lie in a subspace, from one product with A."""
    u, s, vt = truncated_svd(a_times(rows.vectors * rows.in_span[None, :]), rank)
    return LowRank(*with_fixed_signs((u, s, matmul(vt, rows.vectors.T))))


@jax.custom_jvp
def _hold_noise_still(x: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """`x`, with no derivative for a column of rounding error, which a basis would magnify."""
    return x


@_hold_noise_still.defjvp
def _hold_noise_still_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    sizes = jnp.abs(x).max(axis=0, keepdims=True)
    return x, jnp.where(sizes > _NOISE * jnp.finfo(x.dtype).eps * sizes.max(), dx, 0)
