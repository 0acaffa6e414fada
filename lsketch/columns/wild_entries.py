"""An l_p fit that wild entries cannot spoil, whatever their size."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.columns.reweighting import lp_fit
from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.parallel.control import cond, while_loop
from lsketch.core.products import matmul

# In units of the usual residual: what counts as wild, and where it is clipped.
_WILD = 300
_CLIP = 30
_SETTLED = 1e-3
_MAX_CORRECTIONS = 8


def refit_without_wild_entries(
    basis: Array, targets: Array, x: Array, residuals: Array, p: float
) -> tuple[Array, Array]:
    """A wild entry swamps the cost and its rounding, though only its pull on the fit matters.

    So its residual is clipped, with the same pull, and the fit is corrected. That is kept for the
    columns whose true cost it lowers.
    """

    def is_wild(residuals: Array) -> Array:
        return (jnp.abs(residuals) > _WILD * _usual_size(residuals)).any(axis=1)

    def correct(state: tuple) -> tuple:
        x, is_open, count = state
        residuals = targets - matmul(x.T, basis.T)
        limit = _CLIP * _usual_size(residuals)
        emphasis = jnp.maximum(jnp.abs(residuals) * reciprocal(limit), 1) ** (p - 1)
        change, _ = lp_fit(
            basis, jnp.clip(residuals, -limit, limit), p, None if p == 1 else emphasis
        )
        moved = matmul(change.T, basis.T)
        is_better = is_open & (_change_of_cost(residuals, moved, p) < 0)
        is_settled = jnp.abs(moved).max(axis=1) < _SETTLED * limit[:, 0]
        return jnp.where(is_better[None, :], x + change, x), is_better & ~is_settled, count + 1

    def refit() -> tuple[Array, Array]:
        is_spoilt = is_open & ~(_change_of_cost(targets, matmul(x.T, basis.T), p) <= 0)
        start = jnp.where(is_spoilt[None, :], 0, x), is_open, 0
        end = while_loop(lambda s: s[1].any() & (s[2] < _MAX_CORRECTIONS), correct, start)[0]
        return end, jnp.where(is_open[:, None], targets - matmul(end.T, basis.T), residuals)

    is_open = is_wild(residuals) & jnp.isfinite(x).all(axis=0)
    return cond(is_open.any(), refit, lambda: (x, residuals))


def _usual_size(rows: Float[Array, "d n"]) -> Float[Array, "d 1"]:
    """About the median of each row's non-zero sizes, with no sort: a clipped geometric mean."""
    is_used = rows != 0
    logs = jnp.log(jnp.where(is_used, jnp.abs(rows), 1))
    count = jnp.maximum(is_used.astype(rows.dtype).sum(axis=1, keepdims=True), 1)
    level = jnp.full_like(count, jnp.inf)
    for _ in range(3):
        level = (
            jnp.where(is_used, jnp.minimum(logs, level + 2), 0).sum(axis=1, keepdims=True) / count
        )
    return jnp.exp(level)


def _change_of_cost(residuals: Array, moved: Array, p: float) -> Float[Array, " d"]:
    """`lp_cost(residuals - moved) - lp_cost(residuals)`, in its own units, with no cancelling."""
    unit = reciprocal(jnp.abs(moved).max(axis=1, keepdims=True))
    sizes, ratios = jnp.abs(residuals), moved * reciprocal(residuals)
    is_far = jnp.abs(moved) < sizes / 100
    first_order = -p * jnp.sign(residuals) * (unit * moved) * (unit * sizes) ** (p - 1)
    far = first_order * (1 - (p - 1) * ratios / 2)
    near = (unit * jnp.abs(residuals - moved)) ** p - (unit * sizes) ** p
    return jnp.where(is_far, far, near).sum(axis=1)
