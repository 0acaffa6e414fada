"""Correcting an l_p fit for wild entries: outliers hundreds of times the usual residual.

Such an entry dominates the cost, so that the other entries are lost in the stopping rule and in
rounding error. Yet the optimum depends on it only through the derivative of its cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import cond, while_loop
from lsketch.columns.reweighting import lp_fit

# In units of the usual size of a residual's entries: the size above which an entry is wild, and the
# size to which entries are clipped.
_WILD = 300
_CLIP = 30
_SETTLED = 1e-3  # corrections end once they change no entry by this share of the clipping limit
_MAX_CORRECTIONS = 8
# `_usual_size` averages logarithms this many times, clipping them this far above the last average.
_MEAN_ROUNDS = 3
_LOG_CLIP = 2


class _Refit(NamedTuple):
    x: Float[Array, "k d"]
    is_active: Bool[Array, " d"]
    """Whether the fit of each of the d targets is still being corrected."""
    corrections: Array | int


def refit_without_wild_entries(
    basis: Array, targets: Array, x: Array, residuals: Array, p: float
) -> tuple[Array, Array]:
    """Returns `x` and `residuals`, corrected for the targets whose residual has a wild entry.

    Each correction fits the clipped residual, with weights that give a clipped entry the derivative
    that it had before. A correction is kept only if it lowers the target's true cost.

    `basis` has the shape (n, k) and `x` the shape (k, d). `targets` and `residuals` have a row of
    length n for each of the d targets.
    """
    is_wild = jnp.abs(residuals) > _WILD * _usual_size(residuals)
    needs_refit = is_wild.any(axis=1) & jnp.isfinite(x).all(axis=0)

    def correct(state: _Refit) -> _Refit:
        residuals = targets - matmul(state.x.T, basis.T)
        limit = _CLIP * _usual_size(residuals)
        entry_weights = None  # for p = 1, the derivative does not depend on an entry's size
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
    """`lp_cost(residuals - moved) - lp_cost(residuals)`, computed without cancellation.

    Each row has a positive scale factor of its own, so only the sign is meaningful.
    """
    unit = reciprocal(jnp.abs(moved).max(axis=1, keepdims=True))
    sizes = jnp.abs(residuals)
    ratios = moved * reciprocal(residuals)
    # Where the move is a small part of the residual, a Taylor series replaces the difference.
    is_small_move = jnp.abs(moved) < sizes / 100
    first_order = -p * jnp.sign(residuals) * (unit * moved) * (unit * sizes) ** (p - 1)
    by_series = first_order * (1 - (p - 1) * ratios / 2)
    by_difference = (unit * jnp.abs(residuals - moved)) ** p - (unit * sizes) ** p
    return jnp.where(is_small_move, by_series, by_difference).sum(axis=1)
