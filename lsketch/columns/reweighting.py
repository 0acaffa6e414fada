"""Iteratively reweighted least squares, for many columns at once."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from lsketch.core.linalg.inverse import column_scales, range_basis, shortest_solution
from lsketch.core.linalg.lapack import reciprocal, unbatched_on_cpu
from lsketch.core.parallel.control import while_loop
from lsketch.core.products import matmul

_MAX_STEPS = 300
_TOLERANCE = 1e-5
# Residuals below this share of their column's mean are weighted as if they were that large.
_SMOOTHING = 3e-4
_STRETCHES = (1.0, 2.0, 4.0)


def lp_fit(
    basis: Array, targets: Array, p: float, emphasis: Array | None = None
) -> tuple[Array, Array]:
    """X and the residuals, for targets of any scale."""
    scales = column_scales(targets.T)[:, None]
    unit = targets / scales
    residuals = lp_residuals(basis, unit, p, _MAX_STEPS, emphasis)
    return shortest_solution(basis, (unit - residuals).T) * scales.T, residuals * scales


def lp_residuals(
    basis: Float[Array, "n k"],
    targets: Float[Array, "d n"],
    p: float,
    steps: int,
    emphasis: Array | None = None,
) -> Float[Array, "d n"]:
    """What is left of each row of `targets`, of moderate entries, after its best fit.

    `emphasis` multiplies each entry's cost.
    """

    def cost_of(residuals: Array) -> Array:
        return lp_cost(residuals if emphasis is None else residuals * emphasis ** (1 / p), p)

    q, in_span = range_basis(basis)
    # Every normal matrix is a weighted sum of the same outer products: one product gives all.
    upper = np.triu_indices(q.shape[1])
    place = np.zeros(2 * q.shape[1:], np.int32)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    pairs = q[:, upper[0]] * q[:, upper[1]]

    def take_step(state: tuple) -> tuple:
        residuals, costs, _, count = state
        weights = lp_weights(residuals, p) * (1 if emphasis is None else emphasis)
        normal = matmul(weights, pairs)[:, place] + jnp.diag(1 - in_span)[None]
        change = matmul(jax.vmap(_solve_positive)(normal, matmul(weights * residuals, q)), q.T)
        # Reweighting creeps along one direction for many steps, so longer steps are tried too.
        trials = jnp.stack([costs, *(cost_of(residuals - t * change) for t in _STRETCHES)])
        best = jnp.where(jnp.isnan(trials), jnp.inf, trials).argmin(axis=0)
        length = jnp.array((0.0, *_STRETCHES), q.dtype)[best][:, None]
        residuals = jnp.where(length > 0, residuals - length * change, residuals)
        lower = jnp.take_along_axis(trials, best[None], axis=0)[0]
        gain = ((costs - lower) * reciprocal(costs)).sum() / jnp.maximum(jnp.sign(costs).sum(), 1)
        return residuals, lower, gain, count + 1

    start = targets - matmul(matmul(targets, q), q.T)
    state = start, cost_of(start), jnp.ones((), q.dtype), 0
    residuals, costs, *_ = while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[3] < steps), take_step, state
    )
    # A sparse target is often best left alone, which reweighting only comes near.
    return jnp.where((cost_of(targets) < costs)[:, None], targets, residuals)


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
