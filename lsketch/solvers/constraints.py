"""Convex constraints, each given by its Euclidean projection, and projection in other norms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from lsketch.core.checks import check_number
from lsketch.core.lapack import guarded_svd, reciprocal
from lsketch.core.matrices import as_columns
from lsketch.core.products import matmul

Projection = Callable[[Array], Array]

_MAX_ITERATIONS = 2000
_RELAXATION = 1.6
_ITERATIONS_PER_PENALTY = 25
_INNER_TOLERANCE = 1e-4


def l1_ball(radius: float) -> Projection:
    """The constraint that the absolute entries of x add up to at most `radius`: the LASSO.

    The result maps x to the nearest such point. It is a pytree, so the radius may be traced.
    """
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_l1_ball, radius)


def nuclear_ball(radius: float) -> Projection:
    """The constraint that the singular values of x add up to at most `radius`; see `l1_ball`."""
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_nuclear_ball, radius)


def _onto_l1_ball(radius: float, x: Array) -> Array:
    limit = jnp.asarray(radius, x.dtype)
    projected = optax.projections.projection_l1_ball(x, limit)
    # optax divides by the radius, and gives zero for one that is lost in the rounding of x.
    projected = jnp.where(jnp.isfinite(x).all(), jnp.nan_to_num(projected), jnp.nan)
    return jnp.where(limit >= 0, projected, jnp.nan) * (limit > 0)


def _onto_nuclear_ball(radius: float, x: Array) -> Array:
    u, s, vt = guarded_svd(as_columns(x))
    projected = matmul(u * _onto_l1_ball(radius, s)[None, :], vt).reshape(x.shape)
    return jnp.where(s.sum() <= radius, x, projected)


def constrained_step(
    project: Projection,
    x: Float[Array, "d responses"],
    step: Float[Array, "d responses"],
    whitener: Float[Array, "d d"],
) -> tuple[Float[Array, "d responses"], Bool[Array, ""]]:
    """The feasible step from x that is nearest to `step` in the norm `|whitener^-1 .|`.

    This is ADMM (Boyd et al., 2011), which needs only the Euclidean projection, and unlike a
    gradient method is not slowed by a few large eigenvalues. Also returns whether it converged.
    """
    axes, lengths, _ = guarded_svd(whitener)
    eps = jnp.finfo(x.dtype).eps
    curvature = (lengths[-1] / lengths)[:, None] ** 2  # ascending, up to one
    curvature = jnp.maximum(jnp.nan_to_num(curvature), eps**2)
    pull = curvature * matmul(axes.T, step)

    def size(array: Array) -> Array:
        return jnp.abs(array).max()

    def iterate(state: tuple) -> tuple:
        feasible, dual, penalty, count, _ = state
        free = matmul(
            axes, (pull + penalty * matmul(axes.T, feasible - dual)) / (curvature + penalty)
        )
        trial = _RELAXATION * free + (1 - _RELAXATION) * feasible + dual
        moved = project(x + trial) - x
        dual = trial - moved
        primal_gap, dual_gap = size(free - moved), size(moved - feasible)
        slack = _INNER_TOLERANCE * size(moved) + 8 * eps * (size(x) + size(dual))
        is_done = (count > 0) & ~(jnp.maximum(primal_gap, dual_gap) > slack)
        # Balance the two gaps from time to time.
        change = jnp.clip(jnp.sqrt(primal_gap * reciprocal(dual_gap) + (dual_gap == 0) * 9), 0.2, 5)
        balanced = jnp.clip(penalty * change, curvature[0, 0], 1)
        balanced = jnp.where((count + 1) % _ITERATIONS_PER_PENALTY == 0, balanced, penalty)
        return moved, dual * (penalty / balanced), balanced, count + 1, is_done

    def solve() -> tuple[Array, Array]:
        penalty = jnp.exp(jnp.log(curvature).mean())
        # This dual variable is the right one if x is already optimal.
        start = jnp.zeros_like(x), matmul(axes, pull) / penalty, penalty, 0, jnp.bool_(False)
        feasible, *_, is_done = lax.while_loop(
            lambda state: ~state[4] & (state[3] < _MAX_ITERATIONS), iterate, start
        )
        return feasible, is_done

    is_feasible = (project(x + step) == x + step).all()
    return lax.cond(is_feasible, lambda: (step, jnp.bool_(True)), solve)
