"""Low-rank approximation from one sketch: Algorithm 1 of Li et al., and `low_rank` around it."""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import Factors, adjoint, matmul, with_fixed_signs
from lsketch.backend.on_jax import mixing_with_reals
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_count, check_flag, check_key, check_rank, is_traced
from lsketch.core.matrices import Matrix, as_matrix, check_real, is_bcoo, is_jax, working_dtype
from lsketch.operators import as_solvable, on_kernels
from lsketch.operators.base import Operator, check_concrete
from lsketch.operators.centered import centered
from lsketch.operators.on_device import on_device, on_device_for_centering
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import HostSketch, Sketch, check_height, check_sketch, host_matrix
from lsketch.solvers.results import LowRank, as_factors, check_result
from lsketch.subspace.estimate import PROBES, Estimate, estimate_error
from lsketch.subspace.iteration import iterate, project_onto, top_directions

_ROUNDING_ALLOWANCE = 2e-4  # the share of the error that rounding the basis to bytes may add


def sketch_and_project(sketch: Sketch | HostSketch, a: Operator, rank: int) -> Factors:
    """The best rank-k approximation of A within the row space of `S A`, as an SVD `(u, s, vt)`.

    This is Algorithm 1 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), with S the `sketch`
    and k the `rank`. In the paper, `[X]_k` is the SVD of X truncated to rank k.

    1. V is an orthonormal basis for the rows of `S A`.
    2. The result is `[A V]_k V'`.

    The paper takes V from an SVD of `S A`. Any basis gives the same result, so a faster one is
    used. It has a fixed width: `in_span` is zero for its vectors beyond the rank of `S A`.

    For a matrix in NumPy, a compiled kernel may take both steps. If the matrix is of bytes, it
    rounds V to bytes too, which may add 0.02% to the error.
    """
    sa_t = adjoint(a.sketched_by(sketch))  # Its columns are the rows of S A.
    if fused := a.fused_projection(sa_t, rank, probes=None, allowance=_ROUNDING_ALLOWANCE):
        return fused.u, fused.s, fused.vt
    backend = backend_of(sa_t)
    v, in_span = backend.column_basis(sa_t)  # line 1
    # Line 2: `[A V]_k` is `u diag(s) rotation`, so vt is `rotation V'`.
    u, s, rotation = backend.truncated_svd(a.times(v) * in_span[None, :], rank)
    return u, s, matmul(rotation, adjoint(v))


class LowRankOptions(NamedTuple):
    """The static arguments of `low_rank`."""

    rank: int
    power_iterations: int = 0
    oversample: int | None = None
    center: bool = False


def refine_and_project(
    sketch: Sketch | HostSketch,
    a: Operator,
    probes: Inexact[Array, "d probes"] | None,
    options: LowRankOptions,
) -> tuple[Factors, Estimate | None]:
    """`sketch_and_project` with the options that go beyond the paper. The caller centres A.

    Between its two steps, V is cut down to its top directions, and improved by power iterations.
    With `probes`, the second step also gives an `Estimate`.
    """
    rank, power_iterations, oversample, _ = options
    if oversample is None and not power_iterations and probes is None:
        return sketch_and_project(sketch, a, rank), None
    sketched = a.sketched_by(sketch)
    width = len(sketched) if oversample is None else rank + oversample
    start: Any = adjoint(sketched)
    if width < min(sketched.shape) or power_iterations:
        start = iterate(a, top_directions(sketched, width), power_iterations)
    ritz = project_onto(a, start, rank, probes, _ROUNDING_ALLOWANCE)
    return ritz.top(rank), None if probes is None else estimate_error(ritz, rank)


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
    factors, _ = checked_solve(
        sketch, a, None, _checked(rank, power_iterations, oversample, center)
    )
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
    return checked_solve(sketch, a, key, _checked(rank, power_iterations, oversample, center))


def _checked(rank: Any, power_iterations: Any, oversample: Any, center: Any) -> LowRankOptions:
    return LowRankOptions(
        check_count("rank", rank),
        check_count("power_iterations", power_iterations, minimum=0),
        None if oversample is None else check_count("oversample", oversample, minimum=0),
        check_flag("center", center),
    )


def checked_solve(
    sketch: Sketch,
    a: Any,
    key: PRNGKeyArray | None,
    options: LowRankOptions,
    route: Literal["numpy", "jax"] | None = None,
) -> tuple[LowRank, Any]:
    """`low_rank`, by default on the backend that suits `a`. With a key, it gives the `Estimate`."""
    check_sketch(sketch)
    # The other checks take a tenth of a solve, so for a JAX array they run only when tracing.
    a = a if is_jax(a) else as_solvable(a, "a", allow_complex=True)
    if isinstance(a, Operator):
        check_concrete(sketch, key)
        route = "numpy"
    elif route is None:  # NumPy needs no compiling.
        route = "jax" if is_jax(a) or is_bcoo(a) or is_traced(sketch, key) else "numpy"
    solve = _solve_in_numpy if route == "numpy" else _solve_traced if is_jax(a) else _solve_in_jax
    with one_blas_thread(), np.errstate(all="ignore"):  # `check_result` explains an overflow
        arrays, estimate = solve(sketch, a, key, options)
        check_result(arrays[1], sketch, a)
    if not is_jax(a):
        check_spectrum(a, arrays[1])
    if route == "numpy":
        arrays, estimate = to_jax((arrays, estimate))
    return as_factors(arrays), estimate


def _solve_in_numpy(sketch: Sketch, a: Any, key: Any, options: LowRankOptions) -> tuple:
    dtype = _checked_dtype(sketch, a, options)
    probes = None
    if key is not None:
        with jax.ensure_compile_time_eval():  # The caller may be inside jit.
            probes = np.asarray(_probes(key, a.shape[1], dtype))
    return _solve(host_matrix(sketch), on_kernels(a), probes, dtype, options)


def _solve_in_jax(sketch: Sketch, a: Any, key: Any, options: LowRankOptions) -> tuple:
    a = as_matrix(a, "a", allow_complex=True)
    dtype = _checked_dtype(sketch, a, options)
    probes = None if key is None else _probes(key, a.shape[1], dtype)
    with mixing_with_reals(dtype):
        if not options.center:
            return _compiled(sketch, on_device(a, dtype, for_loops=True), probes, dtype, options)
        operator, origin = on_device_for_centering(a, dtype)
        (u, s, vt, mean), estimate = _compiled(sketch, operator, probes, dtype, options)
        return (u, s, vt, mean + origin), estimate


def _solve(sketch: Any, a: Operator, probes: Any, dtype: Any, options: LowRankOptions) -> tuple:
    """The arrays u, s, vt and, with `center`, the mean; and with probes their `Estimate`."""
    a, *mean = centered(a, dtype) if options.center else (a.astype(dtype),)
    factors, estimate = refine_and_project(sketch, a, probes, options)
    return (*with_fixed_signs(factors, for_jax=True), *mean), estimate


_compiled = jax.jit(_solve, static_argnames=("dtype", "options"))
_solve_traced = jax.jit(_solve_in_jax, static_argnames="options")


def _checked_dtype(sketch: Sketch, a: Any, options: LowRankOptions) -> np.dtype:
    check_real(sketch, "The sketch")
    check_height(sketch, a)
    check_rank(options.rank, size=sketch.shape[0], shape=a.shape)
    return working_dtype(sketch.dtype, a.dtype)


def _probes(key: PRNGKeyArray, length: int, dtype: np.dtype) -> jax.Array:
    return jax.random.normal(key, (length, PROBES), dtype)
