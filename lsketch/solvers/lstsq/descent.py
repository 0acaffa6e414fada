"""Descent on a least-squares objective in a sketched metric: the loop behind `ihs`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import while_loop
from lsketch.backend.inverse import pseudo_inverse
from lsketch.solvers.lstsq.constraints import Projection, constrained_step
from lsketch.solvers.lstsq.system import Solution, System, finish
from lsketch.solvers.lstsq.verdict import (
    OBJECTIVE_ROUNDING,
    is_near_optimum,
    negligible_gain,
    trusted_whitener,
)

Metric = Callable[[Array], tuple[Float[Array, "d d"], Bool[Array, ""]]]
"""Maps a step's number to the whitener of its sketch, and to whether that is a fallback."""

_MAX_STRETCH = 100.0  # of the model's step, from one step to the next
_GAIN_ROUNDING = 8  # from the rounding of x, in units of eps


class _State(NamedTuple):
    """What one step hands to the next."""

    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    best_x: Float[Array, "d responses"]
    best_value: Float[Array, ""]
    stretch: Float[Array, ""]
    """The factor on the model's step, which corrects a sketch's scale under a constraint."""
    history: Array
    steps: Int[Array, ""]
    fallbacks: Int[Array, ""]
    is_checking: Bool[Array, ""]
    """Whether the given sketch sees no more gain, so that the trusted one has taken over."""
    has_ended: Bool[Array, ""]
    converged: Bool[Array, ""]


def descend(
    system: System,
    metric: Metric,
    project: Projection | None,
    steps: int,
    step_size: float | None,
    tolerance: float,
) -> Solution:
    """Minimises `|a x - b|^2 / 2` from the feasible point nearest to zero.

    Without a `step_size`, an exact line search sets the length of each step. When the metric
    promises no more gain, a trusted one checks that, and goes on if it sees more.
    """
    trusted = trusted_whitener(system.a)
    take_step = functools.partial(
        _take_step,
        system=system,
        metric=metric,
        trusted=trusted,
        project=project,
        steps=steps,
        step_size=step_size,
        tolerance=tolerance,
    )

    def goes_on(state: _State) -> Array:
        may_step = (state.steps < steps) | state.is_checking
        return ~state.has_ended & may_step & jnp.isfinite(state.history[state.steps])

    end = while_loop(goes_on, take_step, _first_state(system, project, steps))
    # The updated residual drifts from the true one where x is huge.
    drift = ((system.b - system.times(end.best_x) - end.residual) ** 2).sum()
    is_true = _is_near_joint_optimum(drift, system.b, end.residual, tolerance)
    result = finish(end.best_x, end.history, end.converged & is_true, end.steps, end.fallbacks)
    return result._replace(history=result.history * system.unit * system.unit)


def _first_state(system: System, project: Projection | None, steps: int) -> _State:
    dtype = system.b.dtype
    x = jnp.zeros((system.a.shape[1], system.b.shape[1]), dtype)
    if project is not None:
        x = project(x)
    residual = system.b - system.times(x)  # also brings any NaN in `a` to light
    zero = jnp.int32(0)
    false = jnp.bool_(False)
    return _State(
        x=x,
        residual=residual,
        best_x=x,
        best_value=_objective(residual),
        stretch=jnp.ones((), dtype),
        history=jnp.zeros(steps + 1, dtype).at[0].set(_objective(residual)),
        steps=zero,
        fallbacks=zero,
        is_checking=false,
        has_ended=false,
        converged=false,
    )


def _take_step(
    state: _State,
    *,
    system: System,
    metric: Metric,
    trusted: Float[Array, "d d"],
    project: Projection | None,
    steps: int,
    step_size: float | None,
    tolerance: float,
) -> _State:
    dtype = system.b.dtype
    eps = jnp.finfo(dtype).eps
    unit = system.unit

    # The step that minimises the sketched model. `unseen` bounds the gain that ADMM has left.
    whitener, is_fallback = metric(state.steps)
    whitener = jnp.where(state.is_checking, trusted, whitener)
    downhill = system.downhill(state.residual)
    step = state.stretch * unit * matmul(whitener, matmul(whitener.T, downhill))
    unseen = jnp.zeros((), dtype)
    if project is not None:
        step, distance = constrained_step(project, state.x, step, whitener)
        unseen = (distance / unit) ** 2 / state.stretch

    # How far to go along it.
    change = system.times(step)
    gain = (downhill * (step / unit)).sum()
    slope = (state.residual * change).sum()
    best_length = jnp.maximum(slope, 0) * reciprocal((change**2).sum())
    length = best_length
    stretch = state.stretch
    if project is not None:
        # Going further would leave the set. So a sketch that is too large, or too small, is
        # corrected in the next model instead.
        length = jnp.minimum(best_length, 1)
        if step_size is None:
            stretch = _next_stretch(state.stretch, whitener, step / unit, change)
    if step_size is not None:
        length = jnp.where(state.is_checking, length, step_size)

    # Whether this metric sees any more gain.
    rounding = _GAIN_ROUNDING * eps * jnp.abs(downhill * (state.x / unit)).sum()
    negligible = negligible_gain(system.b, state.residual, tolerance).sum()
    is_noise = jnp.abs(slope - gain) > jnp.abs(gain) / 2  # the two differ only by rounding
    is_spent = is_noise | ((gain - rounding) * jnp.maximum(best_length, 1) <= negligible)
    is_optimal = _is_near_joint_optimum(jnp.abs(gain) + unseen, system.b, state.residual, tolerance)
    has_ended = state.is_checking & (is_spent | (state.steps == steps))

    length = jnp.where(has_ended | is_noise, 0, length)
    x = state.x + length * step
    residual = state.residual - length * change
    value = _objective(residual)
    if step_size is None:  # the exact value cannot rise, but its rounding error can
        value = jnp.minimum(value, state.history[state.steps])
    is_best = value <= (1 + OBJECTIVE_ROUNDING * eps) * state.best_value
    is_counted = ~has_ended
    counts_as_fallback = is_counted & (is_fallback | state.is_checking)
    return _State(
        x=x,
        residual=residual,
        best_x=jnp.where(is_best, x, state.best_x),
        best_value=jnp.where(is_best, value, state.best_value),
        stretch=jnp.where(is_spent | state.is_checking, 1, stretch),
        history=state.history.at[state.steps + 1].set(value, mode="drop"),
        steps=state.steps + is_counted.astype(jnp.int32),
        fallbacks=state.fallbacks + counts_as_fallback.astype(jnp.int32),
        is_checking=state.is_checking | is_spent,
        has_ended=has_ended,
        converged=has_ended & is_spent & is_optimal,
    )


def _objective(residual: Array) -> Array:
    return (residual**2).sum() / 2


def _is_near_joint_optimum(gain: Array, b: Array, residual: Array, tolerance: float) -> Array:
    """`is_near_optimum` with all responses taken as one, since they share each step."""
    return is_near_optimum(gain, b.reshape(-1, 1), residual.reshape(-1, 1), tolerance)[0]


def _next_stretch(stretch: Array, whitener: Array, step: Array, change: Array) -> Array:
    """The ratio of the sketched to the true curvature along the last step."""
    sketched = (matmul(pseudo_inverse(whitener.T).T, step) ** 2).sum()
    ratio = sketched * reciprocal((change**2).sum())
    return jnp.where(ratio > 0, jnp.minimum(ratio, _MAX_STRETCH * stretch), stretch)
