"""Regression in the entrywise l_p norm, for all columns at once."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lsketch.core.checks import check_exponent
from lsketch.core.inverse import column_scales, range_basis, shortest_solution
from lsketch.core.lapack import one_blas_thread, reciprocal, unbatched_on_cpu
from lsketch.core.matrices import Matrix, as_columns, as_matrix, as_real, to_host, working_dtype
from lsketch.core.products import matmul
from lsketch.stream.blocks import each_chunk

_MAX_STEPS = 300
_TOLERANCE = 1e-5
# Residuals below this share of their column's mean are weighted as if they were that large.
_SMOOTHING = 3e-4
_STRETCHES = (1.0, 2.0, 4.0)


def lp_regression(basis: Matrix, a: Matrix, *, p: float = 1.0) -> Float[Array, "k d"]:
    """The X that minimises the sum of `|basis @ X - a| ** p` over all entries.

    It runs iteratively reweighted least squares on a few megabytes of columns at a time, until the
    cost settles. That leaves it within about 0.1% of the optimum. It works under `jit` and `vmap`.

    Args:
        basis: Of shape (n, k). Its columns may be zero or dependent.
        a: Of shape (n, d) or (n,), dense or sparse. For a vector, X is a vector.
        p: At least 1, and below 2.
    """
    a = as_real(a, "a")
    x = _solve_in_chunks(basis, as_columns(a), p)[0]
    return x[:, 0] if a.ndim == 1 else x


def lp_error(a: Matrix, columns: ArrayLike, *, p: float = 1.0) -> float:
    """`min |A[:, columns] @ X - A|_p / |A|_p` in the entrywise norm, for `a` of shape (n, d).

    It solves `lp_regression` for every column. A zero matrix has the error zero.
    """
    host, columns = to_host(as_matrix(a, "a")), np.asarray(columns)
    is_list = columns.ndim == 1 and columns.size and columns.dtype.kind in "iu"
    if not is_list or columns.min() < 0 or columns.max() >= host.shape[1]:
        raise ValueError(f"columns must list column numbers, from 0 to {host.shape[1] - 1}.")
    _, *norms = _solve_in_chunks(host[:, columns], host, p)
    error, whole = (np.linalg.norm(np.asarray(x, np.float64), p) for x in norms)
    return float(error / whole) if whole else 0.0


def _solve_in_chunks(basis: Matrix, given: Matrix, p: float) -> list[Array]:
    """X, and for each column the norm of its residual and its own."""
    check_exponent(p)
    a: Any = as_matrix(given, "a")
    basis = as_matrix(basis, "basis")
    if basis.shape[0] != a.shape[0]:
        raise ValueError(
            f"basis has {basis.shape[0]} rows and a has {a.shape[0]}: they must agree."
        )
    dtype = working_dtype(basis.dtype, a.dtype)
    dense = jnp.hstack([chunk[:count].T for chunk, count in each_chunk(basis.T, dtype, "basis")])
    parts = []
    with one_blas_thread():
        for chunk, count in each_chunk(as_real(a.T, "a"), dtype, "a"):
            results = jax.block_until_ready(_regress(dense, chunk, p))
            parts.append([result[..., :count] for result in results])
    return [jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


@jax.jit(static_argnames="p")
def _regress(basis: Float[Array, "n k"], targets: Float[Array, "d n"], p: float) -> list[Array]:
    scales = column_scales(targets.T)[:, None]
    unit = targets / scales
    residuals = lp_residuals(basis, unit, p, _MAX_STEPS)
    x = shortest_solution(basis, (unit - residuals).T) * scales.T
    return [x, *(scales[:, 0] * lp_cost(part, p) ** (1 / p) for part in (residuals, unit))]


def lp_residuals(
    basis: Float[Array, "n k"], targets: Float[Array, "d n"], p: float, steps: int
) -> Float[Array, "d n"]:
    """What is left of each row of `targets`, of moderate entries, after its best fit."""
    q, in_span = range_basis(basis)
    # Every normal matrix is a weighted sum of the same outer products: one product gives all.
    upper = np.triu_indices(q.shape[1])
    place = np.zeros(2 * q.shape[1:], np.int32)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    pairs = q[:, upper[0]] * q[:, upper[1]]

    def take_step(state: tuple) -> tuple:
        residuals, costs, _, count = state
        weights = lp_weights(residuals, p)
        normal = matmul(weights, pairs)[:, place] + jnp.diag(1 - in_span)[None]
        change = matmul(jax.vmap(_solve_positive)(normal, matmul(weights * residuals, q)), q.T)
        # Reweighting creeps along one direction for many steps, so longer steps are tried too.
        trials = jnp.stack([costs, *(lp_cost(residuals - t * change, p) for t in _STRETCHES)])
        best = jnp.where(jnp.isnan(trials), jnp.inf, trials).argmin(axis=0)
        length = jnp.array((0.0, *_STRETCHES), q.dtype)[best][:, None]
        residuals = jnp.where(length > 0, residuals - length * change, residuals)
        lower = jnp.take_along_axis(trials, best[None], axis=0)[0]
        gain = ((costs - lower) * reciprocal(costs)).sum() / jnp.maximum((costs > 0).sum(), 1)
        return residuals, lower, gain, count + 1

    start = targets - matmul(matmul(targets, q), q.T)
    state = start, lp_cost(start, p), jnp.ones((), q.dtype), 0
    residuals, costs, *_ = lax.while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[3] < steps), take_step, state
    )
    # A sparse target is often best left alone, which reweighting only comes near.
    return jnp.where((lp_cost(targets, p) < costs)[:, None], targets, residuals)


def lp_cost(rows: Float[Array, "d n"], p: float) -> Float[Array, " d"]:
    """The sum of `|entry| ** p` in each row."""
    return (jnp.abs(rows) if p == 1 else jnp.abs(rows) ** p).sum(axis=1)


def lp_weights(residuals: Float[Array, "d n"], p: float) -> Float[Array, "d n"]:
    """`|residual| ** (p - 2)`, smoothed at zero, in units of each row's mean."""
    sizes = jnp.abs(residuals)
    relative = jnp.maximum(sizes * reciprocal(sizes.mean(axis=1, keepdims=True)), _SMOOTHING)
    return 1 / relative if p == 1 else relative ** (p - 2)


@unbatched_on_cpu
def _solve_positive(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)
