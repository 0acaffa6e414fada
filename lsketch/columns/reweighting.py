"""Regression in the l_p norm by iteratively reweighted least squares, for many targets at once.

Each target, a column of the user's matrix, is a row of `targets` here, and so is its residual. The
cost of a residual is the sum of `|entry| ** p`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import while_loop
from lsketch.backend.inverse import column_scales, range_basis, shortest_solution
from lsketch.backend.lapack import unbatched_on_cpu

_MAX_STEPS = 300
_TOLERANCE = 1e-5  # the iteration stops once a step lowers the costs by less than this mean share
# Entries of a residual below this share of its mean size are weighted as if they were that large.
_SMOOTHING = 3e-4
_STEP_LENGTHS = (1.0, 2.0, 4.0)  # the multiples of each step that are tried


class _Iterate(NamedTuple):
    residuals: Float[Array, "d n"]
    costs: Float[Array, " d"]
    gain: Float[Array, ""]
    """The mean share of a cost that the last step took off."""
    steps_taken: Array | int


def lp_fit(
    basis: Array, targets: Array, p: float, entry_weights: Array | None = None
) -> tuple[Array, Array]:
    """Returns X, of shape (k, d), and the residuals (d, n), for targets of any scale."""
    scales = column_scales(targets.T)[:, None]
    unit = targets / scales
    residuals = lp_residuals(basis, unit, p, _MAX_STEPS, entry_weights)
    return shortest_solution(basis, (unit - residuals).T) * scales.T, residuals * scales


def lp_residuals(
    basis: Float[Array, "n k"],
    targets: Float[Array, "d n"],
    p: float,
    steps: int,
    entry_weights: Array | None = None,
) -> Float[Array, "d n"]:
    """The residual of each target after at most `steps` steps of its l_p fit by `basis`.

    The targets must be scaled to moderate entries. `entry_weights` multiply the entries' costs.
    """

    def cost_of(residuals: Array) -> Array:
        if entry_weights is not None:
            residuals = residuals * entry_weights ** (1 / p)
        return lp_cost(residuals, p)

    q, in_span = range_basis(basis)
    k = q.shape[1]
    # Every normal matrix is a weighted sum of the same outer products: one product gives all.
    first, second = np.triu_indices(k)
    pairs = q[:, first] * q[:, second]
    pair_of_entry = np.zeros((k, k), np.int32)
    pair_of_entry[first, second] = np.arange(len(first))
    pair_of_entry[second, first] = np.arange(len(first))

    def take_step(state: _Iterate) -> _Iterate:
        residuals, costs = state.residuals, state.costs
        weights = lp_weights(residuals, p)
        if entry_weights is not None:
            weights = weights * entry_weights
        normal = matmul(weights, pairs)[:, pair_of_entry] + jnp.diag(1 - in_span)[None]
        coefficients = jax.vmap(_solve_positive)(normal, matmul(weights * residuals, q))
        change = matmul(coefficients, q.T)

        # Reweighting creeps along one direction for many steps, so longer steps are tried too.
        costs_after_steps = [cost_of(residuals - length * change) for length in _STEP_LENGTHS]
        trials = jnp.stack([costs, *costs_after_steps])
        best = jnp.where(jnp.isnan(trials), jnp.inf, trials).argmin(axis=0)
        length = jnp.array((0.0, *_STEP_LENGTHS), q.dtype)[best][:, None]
        residuals = jnp.where(length > 0, residuals - length * change, residuals)
        new_costs = jnp.take_along_axis(trials, best[None], axis=0)[0]

        total_gain = ((costs - new_costs) * reciprocal(costs)).sum()
        nonzero_costs = jnp.maximum(jnp.sign(costs).sum(), 1)
        return _Iterate(residuals, new_costs, total_gain / nonzero_costs, state.steps_taken + 1)

    def goes_on(state: _Iterate) -> Array:
        return (state.gain > _TOLERANCE) & (state.steps_taken < steps)

    least_squares = targets - matmul(matmul(targets, q), q.T)
    start = _Iterate(
        least_squares, cost_of(least_squares), gain=jnp.ones((), q.dtype), steps_taken=0
    )
    end = while_loop(goes_on, take_step, start)
    # For a sparse target the best fit is often zero, which reweighting only approaches.
    return jnp.where((cost_of(targets) < end.costs)[:, None], targets, end.residuals)


def lp_cost(rows: Float[Array, "d n"], p: float) -> Float[Array, " d"]:
    """The sum of `|entry| ** p` in each row."""
    return (jnp.abs(rows) if p == 1 else jnp.abs(rows) ** p).sum(axis=1)


def lp_weights(residuals: Float[Array, "d n"], p: float) -> Float[Array, "d n"]:
    """The weights `|residual| ** (p - 2)`, with each row in units of its mean size, and capped."""
    sizes = jnp.abs(residuals)
    relative = jnp.maximum(sizes * reciprocal(sizes.mean(axis=1, keepdims=True)), _SMOOTHING)
    return 1 / relative if p == 1 else relative ** (p - 2)


@unbatched_on_cpu
def _solve_positive(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)
