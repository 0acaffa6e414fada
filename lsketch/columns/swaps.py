"""Local search on the true l_p cost, among the columns that the coordinator holds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.on_jax import while_loop
from lsketch.columns.regression import lp_cost, lp_residuals, lp_weights

_STEPS = 6  # reweighting steps in each regression: enough to rank subsets
_SHORTLIST = 2  # how many replacements for a pick, of highest predicted gain, are evaluated
_MAX_SWEEPS = 3  # how often each pick is reconsidered at most
_LEAST_GAIN = 1e-3  # a swap must lower the cost by this share


class _SwapSearch(NamedTuple):
    picks: Int[Array, " count"]
    cost: Float[Array, ""]
    visits: Array | int
    """How many picks have been reconsidered, each in turn."""
    last_swap: Array | int
    """The visit that made the last swap."""


@jax.jit(static_argnames="p")
def swap_columns(
    columns: Float[Array, "n m"], allowed: Bool[Array, " m"], picks: Int[Array, " count"], p: float
) -> Int[Array, " count"]:
    """Replaces one pick after another, as long as that lowers the l_p cost of all `columns`.

    `columns` must already be multiplied by their coreset weights. The sketched l_{p,2} cost that
    chose the picks can be off by a large factor for a single column, since p-stable entries have
    infinite variance.
    """
    targets = columns.T * reciprocal(jnp.abs(columns).max())
    count = len(picks)
    shortlist = min(_SHORTLIST, len(targets))

    def residuals_of(picks: Array, left_out: Array | int = -1) -> Array:
        basis = jnp.where((jnp.arange(count) != left_out)[:, None], targets[picks], 0)
        return lp_residuals(basis.T, targets, p, _STEPS)

    def cost_of(picks: Array) -> Array:
        return lp_cost(residuals_of(picks), p).sum()

    def visit(search: _SwapSearch) -> _SwapSearch:
        picks = search.picks
        slot = search.visits % count
        is_free = allowed.at[picks].set(False)
        gains = jnp.where(is_free, _predicted_gains(residuals_of(picks, slot), p), -jnp.inf)
        _, rivals = lax.top_k(gains, shortlist)
        costs = lax.map(lambda rival: cost_of(picks.at[slot].set(rival)), rivals)
        costs = jnp.where(is_free[rivals], costs, jnp.inf)
        is_better = costs.min() < (1 - _LEAST_GAIN) * search.cost
        return _SwapSearch(
            picks=jnp.where(is_better, picks.at[slot].set(rivals[costs.argmin()]), picks),
            cost=jnp.where(is_better, costs.min(), search.cost),
            visits=search.visits + 1,
            last_swap=jnp.where(is_better, search.visits, search.last_swap),
        )

    def goes_on(search: _SwapSearch) -> Array | bool:
        has_swapped_lately = search.visits - search.last_swap <= count
        return has_swapped_lately & (search.visits < _MAX_SWEEPS * count)

    start = _SwapSearch(picks, cost_of(picks), visits=0, last_swap=-1)
    return while_loop(goes_on, visit, start).picks


def _predicted_gains(residuals: Float[Array, "m n"], p: float) -> Float[Array, " m"]:
    """An estimate of how much adding each column to the basis would lower the total cost.

    The estimate is the gain of one reweighted least-squares step along that column's residual.
    """
    weights = lp_weights(residuals, p)
    directions = residuals * reciprocal(jnp.abs(residuals).max(axis=1, keepdims=True))
    slopes = matmul(weights * residuals, directions.T)
    curvatures = matmul(weights, directions.T**2)
    units = reciprocal(jnp.abs(residuals).mean(axis=1, keepdims=True) ** (2 - p))
    return (units * slopes**2 * reciprocal(curvatures)).sum(axis=0)
