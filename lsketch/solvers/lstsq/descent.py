"""Preconditioned descent for least squares: the loop behind `ihs` and `preconditioned_descent`.

Each step minimises a quadratic model, in which `(S A)' S A` stands for the Hessian `A'A`, and then
searches along that direction. Once the given sketch predicts no more gain, the reference
preconditioner takes over, and goes on until it too predicts none. `optimality.py` defines the
gain and the reference preconditioner.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import while_loop
from lsketch.backend.inverse import pseudo_inverse
from lsketch.solvers.lstsq.constraints import Projection, constrained_step
from lsketch.solvers.lstsq.optimality import (
    OBJECTIVE_ROUNDING,
    is_near_optimum,
    negligible_gain,
    reference_preconditioner,
)
from lsketch.solvers.lstsq.system import Solution, System, finish

PreconditionerAt = Callable[[Array], tuple[Float[Array, "d d"], Bool[Array, ""]]]
"""Maps a step's number to its preconditioner, and to whether the guard's sketch supplied it."""

_MAX_SCALE_GROWTH = 100.0  # `step_scale` grows by at most this factor in one step.
_GAIN_ROUNDING = 8  # Rounding x accounts for a gain of this many eps times `|gradient|' |x|`.


class _State(NamedTuple):
    """What one step hands to the next."""

    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    """Updated in each step, not recomputed from x."""
    best_x: Float[Array, "d responses"]
    """The iterate with the least objective, which is `best_value`. A fixed step may overshoot."""
    best_value: Float[Array, ""]
    step_scale: Float[Array, ""]
    """The factor on the model's step, which corrects a sketch's scale under a constraint."""
    history: Array
    steps: Int[Array, ""]
    fallbacks: Int[Array, ""]
    uses_reference: Bool[Array, ""]
    """Whether the reference preconditioner has taken over from the given sketch."""
    has_ended: Bool[Array, ""]
    converged: Bool[Array, ""]


def descend(
    system: System,
    preconditioner_at: PreconditionerAt,
    project: Projection | None,
    steps: int,
    step_size: float | None,
    tolerance: float,
) -> Solution:
    """Minimises `|a x - b|^2 / 2` from the feasible point nearest to zero.

    `project` is the Euclidean projection on the feasible set, if there is a constraint. Without a
    `step_size`, an exact line search sets the length of each step.
    """
    reference = reference_preconditioner(system.a)
    take_step = functools.partial(
        _take_step,
        system=system,
        preconditioner_at=preconditioner_at,
        reference=reference,
        project=project,
        steps=steps,
        step_size=step_size,
        tolerance=tolerance,
    )

    def goes_on(state: _State) -> Array:
        # The last check of optimality counts as no step, so it may run when none is left.
        may_step = (state.steps < steps) | state.uses_reference
        return ~state.has_ended & may_step & jnp.isfinite(state.history[state.steps])

    end = while_loop(goes_on, take_step, _first_state(system, project, steps))
    # If x is huge, the updated residual drifts from the true one, and convergence is in doubt.
    drift = ((system.b - system.times(end.best_x) - end.residual) ** 2).sum()
    has_small_drift = _is_near_joint_optimum(drift, system.b, end.residual, tolerance)
    result = finish(
        end.best_x, end.history, end.converged & has_small_drift, end.steps, end.fallbacks
    )
    return result._replace(history=result.history * system.unit * system.unit)


def _first_state(system: System, project: Projection | None, steps: int) -> _State:
    dtype = system.b.dtype
    x = jnp.zeros((system.a.shape[1], system.b.shape[1]), dtype)
    if project is not None:
        x = project(x)
    residual = system.b - system.times(x)  # Even for x = 0, this product exposes a NaN in `a`.
    zero = jnp.int32(0)
    false = jnp.bool_(False)
    return _State(
        x=x,
        residual=residual,
        best_x=x,
        best_value=_objective(residual),
        step_scale=jnp.ones((), dtype),
        history=jnp.zeros(steps + 1, dtype).at[0].set(_objective(residual)),
        steps=zero,
        fallbacks=zero,
        uses_reference=false,
        has_ended=false,
        converged=false,
    )


def _take_step(
    state: _State,
    *,
    system: System,
    preconditioner_at: PreconditionerAt,
    reference: Float[Array, "d d"],
    project: Projection | None,
    steps: int,
    step_size: float | None,
    tolerance: float,
) -> _State:
    dtype = system.b.dtype
    eps = jnp.finfo(dtype).eps
    unit = system.unit

    # Minimise the model. Under a constraint, the inexact solve loses at most `missed_gain`.
    preconditioner, is_fallback = preconditioner_at(state.steps)
    preconditioner = jnp.where(state.uses_reference, reference, preconditioner)
    negative_gradient = system.negative_gradient(state.residual)
    direction = matmul(preconditioner, matmul(preconditioner.T, negative_gradient))
    step = state.step_scale * unit * direction
    missed_gain = jnp.zeros((), dtype)
    if project is not None:
        step, distance = constrained_step(project, state.x, step, preconditioner)
        missed_gain = (distance / unit) ** 2 / state.step_scale

    # Search along the step. `gain` and `slope` are two ways to compute `residual' A step`.
    change = system.times(step)
    gain = (negative_gradient * (step / unit)).sum()
    slope = (state.residual * change).sum()
    best_length = jnp.maximum(slope, 0) * reciprocal((change**2).sum())
    length = best_length
    step_scale = state.step_scale
    if project is not None:
        # A length above one could leave the feasible set. So if the sketch's scale is wrong,
        # the next step's model is rescaled instead.
        length = jnp.minimum(best_length, 1)
        if step_size is None:
            step_scale = _next_step_scale(state.step_scale, preconditioner, step / unit, change)
    if step_size is not None:
        length = jnp.where(state.uses_reference, length, step_size)

    # Decide whether this preconditioner predicts any more gain.
    rounding = _GAIN_ROUNDING * eps * jnp.abs(negative_gradient * (state.x / unit)).sum()
    negligible = negligible_gain(system.b, state.residual, tolerance).sum()
    is_noise = jnp.abs(slope - gain) > jnp.abs(gain) / 2  # Only rounding can set them apart.
    sees_no_gain = is_noise | ((gain - rounding) * jnp.maximum(best_length, 1) <= negligible)
    is_optimal = _is_near_joint_optimum(
        jnp.abs(gain) + missed_gain, system.b, state.residual, tolerance
    )
    has_ended = state.uses_reference & (sees_no_gain | (state.steps == steps))

    length = jnp.where(has_ended | is_noise, 0, length)
    x = state.x + length * step
    residual = state.residual - length * change
    value = _objective(residual)
    if step_size is None:  # After an exact line search, any rise is rounding error.
        value = jnp.minimum(value, state.history[state.steps])
    is_best = value <= (1 + OBJECTIVE_ROUNDING * eps) * state.best_value
    is_counted = ~has_ended
    counts_as_fallback = is_counted & (is_fallback | state.uses_reference)
    return _State(
        x=x,
        residual=residual,
        best_x=jnp.where(is_best, x, state.best_x),
        best_value=jnp.where(is_best, value, state.best_value),
        step_scale=jnp.where(sees_no_gain | state.uses_reference, 1, step_scale),
        history=state.history.at[state.steps + 1].set(value, mode="drop"),
        steps=state.steps + is_counted.astype(jnp.int32),
        fallbacks=state.fallbacks + counts_as_fallback.astype(jnp.int32),
        uses_reference=state.uses_reference | sees_no_gain,
        has_ended=has_ended,
        converged=has_ended & sees_no_gain & is_optimal,
    )


def _objective(residual: Array) -> Array:
    return (residual**2).sum() / 2


def _is_near_joint_optimum(gain: Array, b: Array, residual: Array, tolerance: float) -> Array:
    """`is_near_optimum` with all responses taken as one, since they share each step."""
    return is_near_optimum(gain, b.reshape(-1, 1), residual.reshape(-1, 1), tolerance)[0]


def _next_step_scale(step_scale: Array, preconditioner: Array, step: Array, change: Array) -> Array:
    """`|S A step|^2 / |A step|^2`: the ratio of the sketched to the true curvature."""
    sketched = (matmul(pseudo_inverse(preconditioner.T).T, step) ** 2).sum()
    ratio = sketched * reciprocal((change**2).sum())
    return jnp.where(ratio > 0, jnp.minimum(ratio, _MAX_SCALE_GROWTH * step_scale), step_scale)
