"""`svd`: its arguments, and the choice between NumPy and JAX."""

import sys
import warnings
from typing import Any

import numpy as np

from lsketch.core.checks import (
    check_count,
    check_flag,
    check_number,
    check_rank,
    check_rtol,
    is_traced,
)
from lsketch.core.matrices import (
    check_finite,
    is_bcoo,
    is_jax,
    is_scipy_sparse,
    needs_jit,
    working_dtype,
)
from lsketch.decomposition.numpy_svd import shortfall_text, svd_on_host
from lsketch.decomposition.result import SVD, register_with_jax
from lsketch.decomposition.starts import checked_start
from lsketch.operators import as_solvable, on_host
from lsketch.subspace.goal import Goal


def svd(
    a: Any,
    rank: int | None = None,
    *,
    share: float | None = None,
    threshold: float | None = None,
    rtol: float = 1e-3,
    center: bool = False,
    start: Any = None,
    seed: int = 0,
) -> SVD:
    """The largest singular values of a matrix and their vectors, each to a stated accuracy.

    Each triplet has `|A v - s u|` and `|A' u - s v|` of at most `rtol * s`, or the rounding error
    of the largest value if that is more. So s is that near to a true singular value, and usually
    far nearer. The method is LAPACK for a tiny matrix, the Gram matrix if one side is short, and
    otherwise block Lanczos ([Wu and Simon, 2000](https://doi.org/10.1137/S0895479898334605)). After
    Lanczos, a randomised test rules out a missed larger value; it errs once in a million runs.

    With a fixed rank it works under `jit`, `vmap`, `grad` and `jvp`, also to higher orders. The
    derivative is that of the exact SVD, and its relative error is about `rtol`. At a tie among the
    kept values, the vectors have none. The first derivatives of projectors, such as `u @ u.T`, and
    of symmetric functions of `s` are still exact, but not that of `(u * s) @ vt`: write it as
    `u @ (u.T @ a)`. Vectors whose value is zero to rounding are held still. If the last kept value
    ties with the next, or the derivative's own iteration fails, the derivative is finite but
    wrong, and warns even under `jit`.

    Args:
        a: A real or complex matrix of shape (n, d): NumPy, memory-mapped, SciPy sparse, JAX, BCOO,
            Dask or xarray; or a SciPy `LinearOperator` with an adjoint. It is not changed.
        rank: How many triplets. With `share` or `threshold`, the most.
        share: Take the fewest triplets that hold this share of the squared norm.
        threshold: Take all triplets whose values are above this. There may be none.
        rtol: The bound on each residual, relative to its own singular value.
        center: Whether to subtract the column means first, as PCA does. Sparse stays sparse.
        start: The result for a similar matrix, any `(u, s, vt)` of any rank, or a `Sketch` of the
            rows or the columns. A good start saves time, and a bad one costs only time.
        seed: The seed of the random vectors.

    Returns:
        An `SVD`, which unpacks into `u, s, vt`. Its arrays are JAX's if `a` is, and otherwise
        NumPy's, in the precision of `a`. Integers of up to 16 bits give float32, and wider ones
        float64. If it has not `converged`, it also warns, except under `jit`.

    Raises:
        ValueError: If `a` is empty or not finite, nothing sets the rank, or `start` does not fit.

    Examples:
        >>> a = np.diag([5.0, 3.0, 1.0])
        >>> u, s, vt = lsketch.svd(a, 2)
        >>> s
        array([5., 3.])
        >>> lsketch.svd(a, threshold=4).s
        array([5.])
    """
    if "jax" in sys.modules:
        register_with_jax()
    center = check_flag("center", center)
    seed = seed if is_traced(seed) else check_count("seed", seed, minimum=0)
    is_for_jax = is_jax(a) or is_bcoo(a)
    # Converting CSC to CSR would copy it, but its transpose is CSR already.
    is_by_columns = is_scipy_sparse(a) and a.format == "csc" and not center
    a = as_solvable(a.T if is_by_columns else a, "a", allow_complex=True)
    a = on_host(a).T if is_by_columns else a
    goal = _checked_goal(a.shape, rank, share, threshold, rtol)
    start = checked_start(start, a.shape)

    if is_traced(a, start, seed, rtol) or (needs_jit(a) and goal.is_fixed):
        from lsketch.decomposition.jax_svd import svd_in_jax

        result = svd_in_jax(a, goal, center, start, seed)
        if is_traced(result):
            return result
        check_finite(a, "a")
    else:
        dtype = working_dtype(a.dtype, x64=None if is_for_jax else True)
        random = np.random.default_rng(seed)
        result, _ = svd_on_host(on_host(a, may_copy=False), goal, dtype, center, start, random)
    if not result.converged:
        warnings.warn(shortfall_text(result, goal), RuntimeWarning, stacklevel=2)
    return _to_jax(result) if is_for_jax and not is_jax(result.s) else result


def _checked_goal(shape: tuple, rank: Any, share: Any, threshold: Any, rtol: Any) -> Goal:
    """Validates the options. A share of one means all values above rounding, as threshold zero."""
    check_rtol(rtol)
    if share is None and threshold is None:
        if rank is None:
            raise ValueError(
                "Nothing says how many singular values to find: pass a rank, a share of the "
                "squared norm, or a threshold."
            )
        return Goal(check_rank(rank, size=rank, shape=shape), rtol)
    if share is not None and threshold is not None:
        raise ValueError("Pass either share or threshold, but not both.")
    if is_traced(share, threshold):
        raise TypeError("share and threshold set the result's shape, so they cannot be traced.")
    most = min(shape) if rank is None else min(check_count("rank", rank), *shape)
    if threshold is not None:
        check_number("threshold", threshold)
        return Goal(most, rtol, threshold=float(threshold))
    check_number("share", share)
    if not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1, but is {share}: 90% is 0.9.")
    return Goal(most, rtol, threshold=0.0) if share == 1 else Goal(most, rtol, share=float(share))


def _to_jax(result: SVD) -> SVD:
    import jax

    return jax.device_put(result)
