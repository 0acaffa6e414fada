"""Low-rank approximation from one sketch."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.backend.arrays import adjoint, with_fixed_signs
from lsketch.backend.control import mixing_with_reals
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_count, check_flag, check_key, check_rank, is_traced
from lsketch.core.matrices import (
    Matrix,
    check_real,
    is_jax,
    is_scipy_sparse,
    working_dtype,
)
from lsketch.operators import as_solvable, on_kernels
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.operators.products import Operand, jit_unless_on_host, operand_and_origin
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_height, check_sketch, host_matrix
from lsketch.solvers.results import check_result
from lsketch.solvers.svd.factors import LowRank, as_factors
from lsketch.subspace.estimate import PROBES, Estimate, estimate_error
from lsketch.subspace.starts import top_directions
from lsketch.subspace.step import iterate, project_onto

_ROUNDING_ALLOWANCE = 2e-4  # the share of the error that rounding the basis to bytes may add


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

    A NumPy or SciPy matrix is solved at once, with no compiling. For uint8, the row space is then
    rounded to bytes, which may add 0.02% to the error.

    With `oversample`, it is best only within the top directions of that row space. It is still an
    orthogonal projection of `a`, and exact if `sketch @ a` has the rank of `a` and that is at most
    `rank + oversample`. But more rows may now make it worse, so `mixed_sketch` no longer
    guarantees anything: guard it with `approx_check`, or check it with `low_rank_with_estimate`.

    Args:
        sketch: Real, and of shape (size, n).
        a: A real or complex matrix of shape (n, d): NumPy, JAX, SciPy sparse, BCOO, Dask or
            xarray; or a SciPy `LinearOperator` with an adjoint.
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
        >>> a = np.random.default_rng(0).normal(size=(40, 30))
        >>> sketch = lsketch.count_sketch(key, 12, 40)
        >>> u, s, vt = lsketch.low_rank(sketch, a, rank=2)
        >>> u.shape, s.shape, vt.shape
        ((40, 2), (2,), (2, 30))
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
    A small relative excess is usually right within a factor of two, and a large one is understated.
    It overlooks a direction that the sketch misses wholly, unless that is several times as strong
    as the weakest one found.

    Args:
        key: A JAX random key.
        sketch: Of shape (size, n).
        a: A matrix of shape (n, d), of any kind that `low_rank` takes.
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
    """`low_rank` on the backend that suits `a`. With a key, it also gives the `Estimate`."""
    check_sketch(sketch)
    # The other checks take a tenth of a solve, so for a JAX array they run only when tracing.
    a = a if is_jax(a) else as_solvable(a, "a", allow_complex=True)
    is_in_numpy = not is_jax(a) and _suits_numpy(sketch, a, key)
    solve = _compiled_solve if is_jax(a) else _solve_in_numpy if is_in_numpy else _solve_in_jax
    with one_blas_thread(), np.errstate(all="ignore"):  # `check_result` explains an overflow
        arrays, estimate = solve(sketch, a, key, options)
        check_result(arrays[1], sketch, a)
    check_spectrum(a, arrays[1])
    if is_in_numpy:
        arrays, estimate = to_jax((arrays, estimate))
    return as_factors(arrays), estimate


def _suits_numpy(sketch: Sketch, a: Any, key: Any) -> bool:
    """Whether to solve in NumPy, which needs no compiling."""
    if isinstance(a, Operator):
        a.check_concrete((sketch, key))
        return True
    return (isinstance(a, np.ndarray) or is_scipy_sparse(a)) and not is_traced(sketch, key)


def _checked_dtype(sketch: Sketch, a: Any, options: Options) -> np.dtype:
    check_real(sketch, "The sketch")
    check_height(sketch, a)
    check_rank(options.rank, size=sketch.shape[0], shape=a.shape)
    return working_dtype(sketch.dtype, a.dtype)


def _solve_in_numpy(sketch: Sketch, a: Any, key: Any, options: Options) -> tuple:
    dtype = _checked_dtype(sketch, a, options)
    probes = None
    if key is not None:
        with jax.ensure_compile_time_eval():  # The caller may be inside jit.
            probes = np.asarray(_probes(key, a.shape[1], dtype))
    return _solve(host_matrix(sketch), on_kernels(a), dtype, probes, options)


def _solve_in_jax(sketch: Sketch, a: Any, key: Any, options: Options) -> tuple:
    a = as_solvable(a, "a", allow_complex=True)
    dtype = _checked_dtype(sketch, a, options)
    operand, origin = operand_and_origin(a, dtype, options.center)
    (u, s, vt, *mean), estimate = _solve_operand(sketch, operand, key, options)
    return (u, s, vt, *(x + origin for x in mean)), estimate


_compiled_solve = jax.jit(_solve_in_jax, static_argnames="options")


def solve(sketch: Sketch, a: Operand, rank: int, power_iterations: int) -> LowRank:
    """`low_rank` in JAX, without its checks."""
    arrays, _ = _solve_operand(sketch, a, None, Options(rank, power_iterations))
    return LowRank(*arrays)


@jit_unless_on_host("options")
def _solve_operand(sketch: Sketch, a: Operand, key: Any, options: Options) -> tuple:
    probes = None if key is None else _probes(key, a.shape[1], a.dtype)
    with mixing_with_reals(a.dtype):
        return _solve(sketch, on_device(a), a.dtype, probes, options)


def _probes(key: PRNGKeyArray, length: int, dtype: np.dtype) -> jax.Array:
    return jax.random.normal(key, (length, PROBES), dtype)


def _solve(sketch: Any, a: Operator, dtype: np.dtype, probes: Any, options: Options) -> tuple:
    """The algorithm itself, on either backend: sketch, iterate, and project.

    It returns the arrays u, s, vt and, with `center`, the mean; and with probes their `Estimate`.
    """
    a, *mean = a.prepared(dtype, options.center)
    sketched = a.sketched_by(sketch)
    rank = options.rank
    width = len(sketched) if options.oversample is None else rank + options.oversample
    start = adjoint(sketched)
    if width < min(sketched.shape) or options.power_iterations:
        start = iterate(a, top_directions(sketched, width), options.power_iterations)
    ritz = project_onto(a, start, rank, probes, _ROUNDING_ALLOWANCE)
    estimate = None if probes is None else estimate_error(ritz, rank)
    return (*with_fixed_signs(ritz.top(rank), for_jax=True), *mean), estimate
