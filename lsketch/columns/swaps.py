"""Local search on the true l_p cost, among the columns that the coordinator holds."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lsketch.columns.reweighting import lp_cost, lp_residuals, lp_weights
from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.parallel.control import while_loop
from lsketch.core.products import matmul

_STEPS = 6  # of each regression: enough to rank subsets
_SHORTLIST = 2
_MAX_SWEEPS = 3
_LEAST_GAIN = 1e-3


@jax.jit(static_argnames="p")
def swap_columns(
    columns: Float[Array, "n m"], allowed: Bool[Array, " m"], picks: Int[Array, " count"], p: float
) -> Int[Array, " count"]:
    """Replaces one pick after another, as long as that lowers the l_p cost of all `columns`.

    They must carry their weights. The sketched l_{p,2} cost that chose the picks can be off by a
    large factor for a single column, since p-stable entries have no variance.
    """
    targets = columns.T * reciprocal(jnp.abs(columns).max())
    count, shortlist = len(picks), min(_SHORTLIST, len(targets))

    def residuals_of(picks: Array, left_out: Array | int = -1) -> Array:
        basis = jnp.where((jnp.arange(count) != left_out)[:, None], targets[picks], 0)
        return lp_residuals(basis.T, targets, p, _STEPS)

    def cost_of(picks: Array) -> Array:
        return lp_cost(residuals_of(picks), p).sum()

    def visit(state: tuple) -> tuple:
        picks, cost, visits, last_swap = state
        slot, is_free = visits % count, allowed.at[picks].set(False)
        promise = jnp.where(is_free, _promise(residuals_of(picks, slot), p), -jnp.inf)
        rivals = lax.top_k(promise, shortlist)[1]
        costs = lax.map(lambda rival: cost_of(picks.at[slot].set(rival)), rivals)
        costs = jnp.where(is_free[rivals], costs, jnp.inf)
        is_better = costs.min() < (1 - _LEAST_GAIN) * cost
        picks = jnp.where(is_better, picks.at[slot].set(rivals[costs.argmin()]), picks)
        cost = jnp.where(is_better, costs.min(), cost)
        last_swap = jnp.where(is_better, visits, last_swap)
        return picks, cost, visits + 1, last_swap

    def goes_on(state: tuple) -> Array:
        *_, visits, last_swap = state
        return (visits - last_swap <= count) & (visits < _MAX_SWEEPS * count)

    return while_loop(goes_on, visit, (picks, cost_of(picks), 0, -1))[0]


def _promise(residuals: Float[Array, "m n"], p: float) -> Float[Array, " m"]:
    """What one reweighted step along each residual would take off the cost of all of them."""
    weights = lp_weights(residuals, p)
    directions = residuals * reciprocal(jnp.abs(residuals).max(axis=1, keepdims=True))
    slopes, curvatures = matmul(weights * residuals, directions.T), matmul(weights, directions.T**2)
    units = reciprocal(jnp.abs(residuals).mean(axis=1, keepdims=True) ** (2 - p))
    return (units * slopes**2 * reciprocal(curvatures)).sum(axis=0)
