"""An l_p fit that wild entries cannot spoil, whatever their size."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import cond, while_loop
from lsketch.columns.reweighting import lp_fit

# In units of the usual residual: what counts as wild, and where it is clipped.
_WILD = 300
_CLIP = 30
_SETTLED = 1e-3
_MAX_CORRECTIONS = 8
# For the usual size: how often it is refined, and how far above its logarithm entries are clipped.
_MEAN_ROUNDS = 3
_LOG_CLIP = 2


class _Refit(NamedTuple):
    x: Float[Array, "k d"]
    is_active: Bool[Array, " d"]
    """Whether each column is still being corrected."""
    corrections: Array | int


def refit_without_wild_entries(
    basis: Array, targets: Array, x: Array, residuals: Array, p: float
) -> tuple[Array, Array]:
    """A wild entry swamps the cost and its rounding, though only its pull on the fit matters.

    So its residual is clipped, with the same pull, and the fit is corrected. That is kept for the
    columns whose true cost it lowers.
    """
    is_wild = jnp.abs(residuals) > _WILD * _usual_size(residuals)
    needs_refit = is_wild.any(axis=1) & jnp.isfinite(x).all(axis=0)

    def correct(state: _Refit) -> _Refit:
        residuals = targets - matmul(state.x.T, basis.T)
        limit = _CLIP * _usual_size(residuals)
        entry_weights = None  # for p = 1, the pull of an entry does not depend on its size
        if p != 1:
            entry_weights = jnp.maximum(jnp.abs(residuals) * reciprocal(limit), 1) ** (p - 1)
        change, _ = lp_fit(basis, jnp.clip(residuals, -limit, limit), p, entry_weights)
        moved = matmul(change.T, basis.T)
        is_better = state.is_active & (_change_of_cost(residuals, moved, p) < 0)
        is_settled = jnp.abs(moved).max(axis=1) < _SETTLED * limit[:, 0]
        return _Refit(
            x=jnp.where(is_better[None, :], state.x + change, state.x),
            is_active=is_better & ~is_settled,
            corrections=state.corrections + 1,
        )

    def goes_on(state: _Refit) -> Array:
        return state.is_active.any() & (state.corrections < _MAX_CORRECTIONS)

    def refit() -> tuple[Array, Array]:
        beats_zero = _change_of_cost(targets, matmul(x.T, basis.T), p) <= 0  # False for NaN
        starts_at_zero = needs_refit & ~beats_zero
        start = _Refit(jnp.where(starts_at_zero[None, :], 0, x), needs_refit, corrections=0)
        new_x = while_loop(goes_on, correct, start).x
        new_residuals = targets - matmul(new_x.T, basis.T)
        return new_x, jnp.where(needs_refit[:, None], new_residuals, residuals)

    return cond(needs_refit.any(), refit, lambda: (x, residuals))


def _usual_size(rows: Float[Array, "d n"]) -> Float[Array, "d 1"]:
    """About the median of each row's non-zero sizes, with no sort: a clipped geometric mean."""
    is_used = rows != 0
    logs = jnp.log(jnp.where(is_used, jnp.abs(rows), 1))
    count = jnp.maximum(is_used.astype(rows.dtype).sum(axis=1, keepdims=True), 1)
    level = jnp.full_like(count, jnp.inf)
    for _ in range(_MEAN_ROUNDS):
        clipped = jnp.where(is_used, jnp.minimum(logs, level + _LOG_CLIP), 0)
        level = clipped.sum(axis=1, keepdims=True) / count
    return jnp.exp(level)


def _change_of_cost(residuals: Array, moved: Array, p: float) -> Float[Array, " d"]:
    """`lp_cost(residuals - moved) - lp_cost(residuals)`, in its own units, with no cancelling."""
    unit = reciprocal(jnp.abs(moved).max(axis=1, keepdims=True))
    sizes = jnp.abs(residuals)
    ratios = moved * reciprocal(residuals)
    # Where the move is a small part of the residual, a Taylor series replaces the difference.
    is_small_move = jnp.abs(moved) < sizes / 100
    first_order = -p * jnp.sign(residuals) * (unit * moved) * (unit * sizes) ** (p - 1)
    by_series = first_order * (1 - (p - 1) * ratios / 2)
    by_difference = (unit * jnp.abs(residuals - moved)) ** p - (unit * sizes) ** p
    return jnp.where(is_small_move, by_series, by_difference).sum(axis=1)
