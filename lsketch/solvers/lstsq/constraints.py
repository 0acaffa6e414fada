"""Convex constraints for `ihs`, and the constrained minimisation of its sketched model.

A constraint is given by its Euclidean projection. `constrained_step` uses that to project in the
norm of the sketched Hessian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import frobenius_norm, matmul, reciprocal
from lsketch.backend.control import cond, while_loop
from lsketch.backend.lapack import guarded_svd
from lsketch.core.checks import check_number
from lsketch.core.matrices import as_columns

Projection = Callable[[Array], Array]

# The settings of ADMM.
_MAX_ITERATIONS = 2000
_INNER_TOLERANCE = 1e-4  # It stops when the error of the step is this share of the step's norm.
_RELAXATION = 1.6  # This is over-relaxation, since it is above one.
# At this interval the penalty is multiplied by `sqrt(primal gap / dual gap)`, within these limits.
_ITERATIONS_PER_PENALTY = 25
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 5
_RATIO_WITHOUT_DUAL_GAP = 9  # It stands for the ratio of the gaps if the dual gap is zero.


class _Admm(NamedTuple):
    """What one iteration of ADMM hands to the next."""

    feasible: Float[Array, "d responses"]
    """The latest step that satisfies the constraint."""
    dual: Float[Array, "d responses"]
    """The dual variable, divided by the penalty."""
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    best: Float[Array, "d responses"]
    """The feasible step with the least `distance` so far."""
    distance: Float[Array, ""]
    """A bound on the distance from `best` to the exact solution."""
    is_done: Bool[Array, ""]


def l1_ball(radius: float) -> Projection:
    """The constraint that the absolute entries of x add up to at most `radius`: the LASSO.

    Args:
        radius: A number that is not negative. It may be traced, since the result is a pytree.

    Returns:
        A function for `ihs`, which maps x, of any shape, to the nearest such point.
    """
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_l1_ball, radius)


def nuclear_ball(radius: float) -> Projection:
    """The constraint that the singular values of x add up to at most `radius`.

    Args:
        radius: As in `l1_ball`.

    Returns:
        A function for `ihs`, which maps x, of shape (d, responses), to the nearest such point.
    """
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_nuclear_ball, radius)


def _onto_l1_ball(radius: float, x: Array) -> Array:
    """The projection by soft thresholding (Duchi et al., 2008). A point inside is unchanged."""
    limit = jnp.asarray(radius, x.dtype)
    sizes = jnp.abs(x)
    # Sizes are measured down from the largest, so that a small radius is not lost to rounding.
    below = sizes.max() - sizes
    totals = limit + jnp.cumsum(jnp.sort(below.ravel()))
    level = (totals / jnp.arange(1, x.size + 1, dtype=x.dtype)).min()
    projected = jnp.where(sizes.sum() <= limit, x, jnp.sign(x) * jnp.maximum(level - below, 0))
    return jnp.where((limit >= 0) & jnp.isfinite(x).all(), projected, jnp.nan)


def _onto_nuclear_ball(radius: float, x: Array) -> Array:
    u, s, vt = guarded_svd(as_columns(x))
    projected = matmul(u * _onto_l1_ball(radius, s)[None, :], vt).reshape(x.shape)
    return jnp.where(s.sum() <= radius, x, projected)


def constrained_step(
    project: Projection,
    x: Float[Array, "d responses"],
    step: Float[Array, "d responses"],
    preconditioner: Float[Array, "d d"],
) -> tuple[Float[Array, "d responses"], Float[Array, ""]]:
    """The feasible step from x that is nearest to `step` in the norm `|R^-1 y|`.

    R is the preconditioner, so this norm is `|S A y|`. The method is ADMM (Boyd et al., 2011),
    which needs only the Euclidean projection, and unlike a gradient method is not slowed by a few
    large eigenvalues.

    Returns:
        The step, and a bound on its distance from the exact solution. The bound is in the same
        norm, so it does not depend on the units of the columns of A.
    """
    # Along the left singular vectors of R the norm is diagonal. Its weights ascend to one.
    axes, lengths, _ = guarded_svd(preconditioner)
    eps = jnp.finfo(x.dtype).eps
    weights = jnp.maximum(jnp.nan_to_num(lengths[-1] / lengths), eps**2)[:, None]
    curvature = weights**2
    target = matmul(axes.T, step)

    def norm(move: Array) -> Array:
        return frobenius_norm(weights * matmul(axes.T, move))

    def iterate(state: _Admm) -> _Admm:
        feasible, dual, penalty = state.feasible, state.dual, state.penalty
        right_side = curvature * target + penalty * matmul(axes.T, feasible - dual)
        unconstrained = matmul(axes, right_side / (curvature + penalty))
        trial = _RELAXATION * unconstrained + (1 - _RELAXATION) * feasible + dual
        moved = project(x + trial) - x
        dual = trial - moved
        # The dual is normal to the feasible set, so the gradient of the Lagrangian, which is zero
        # at the solution, bounds the distance.
        off_target = weights * (matmul(axes.T, moved) - target)
        distance = frobenius_norm(off_target + penalty * matmul(axes.T, dual) / weights)
        slack = _INNER_TOLERANCE * norm(moved) + 4 * eps * (norm(x) + norm(step))
        # The penalty is adapted to balance these gaps: Boyd's primal and dual residuals.
        primal_gap = norm(unconstrained - moved)
        dual_gap = penalty * frobenius_norm(matmul(axes.T, moved - feasible) / weights)
        ratio = jnp.where(dual_gap > 0, primal_gap * reciprocal(dual_gap), _RATIO_WITHOUT_DUAL_GAP)
        factor = jnp.clip(jnp.sqrt(ratio), _LEAST_FACTOR, _MOST_FACTOR)
        balanced = jnp.clip(penalty * factor, curvature[0, 0], 1)
        balanced = jnp.where((state.steps + 1) % _ITERATIONS_PER_PENALTY == 0, balanced, penalty)
        # The negated comparisons are true for a NaN, so a NaN ends the loop and is returned.
        is_best = ~(distance >= state.distance)
        return _Admm(
            feasible=moved,
            dual=dual * (penalty / balanced),
            penalty=balanced,
            steps=state.steps + 1,
            best=jnp.where(is_best, moved, state.best),
            distance=jnp.where(is_best, distance, state.distance),
            is_done=~(distance > slack),
        )

    def goes_on(state: _Admm) -> Array:
        return ~state.is_done & (state.steps < _MAX_ITERATIONS)

    def solve() -> tuple[Array, Array]:
        penalty = jnp.exp(jnp.log(curvature).mean())
        start = _Admm(
            feasible=jnp.zeros_like(x),
            dual=matmul(axes, curvature * target) / penalty,  # Exact if x is already optimal.
            penalty=penalty,
            steps=jnp.int32(0),
            best=jnp.zeros_like(x),
            distance=jnp.array(jnp.inf, x.dtype),
            is_done=jnp.bool_(False),
        )
        end = while_loop(goes_on, iterate, start)
        return end.best, end.distance / lengths[-1]

    is_feasible = (project(x + step) == x + step).all()
    return cond(is_feasible, lambda: (step, jnp.zeros((), x.dtype)), solve)
