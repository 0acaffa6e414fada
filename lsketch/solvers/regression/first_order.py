"""Preconditioned gradient descent, and the safeguards that it shares with `hessian_sketch.py`.

`move` searches along a step. Once the given sketch predicts no more gain, the reference
preconditioner takes over, and goes on until it too predicts none. `system.py` defines both terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.inverse import whitener
from lsketch.backend.on_jax import while_loop
from lsketch.core.checks import check_count, check_number
from lsketch.core.matrices import Matrix, as_columns
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch
from lsketch.solvers.regression.system import (
    Solution,
    check_sketched_system,
    confirmed,
    dense_target,
    finish,
    reference_preconditioner,
    tolerance_for,
)
from lsketch.solvers.results import check_solution

_MAX_SCALE_GROWTH = 100.0  # `step_scale` grows by at most this factor in one step.

# These are in units of eps.
_GAIN_ROUNDING = 8  # Rounding x accounts for a gain of this many eps times `|gradient|' |x|`.
_OBJECTIVE_ROUNDING = 16  # A smaller relative rise of the squared residual is rounding error.
_ROUNDING = 128  # Rounding may hide a change of the residual by this many eps of |b|.
_NEGLIGIBLE_CHANGE = 4  # A change of the residual by this many eps of |b| is not worth a step.


class System(NamedTuple):
    """The problem `a @ x = unit * b`, scaled so that squared residuals do not overflow.

    x is in the user's units, while b and every residual `b - a @ x / unit` are divided by `unit`.
    """

    a: Operator
    b: Float[Array, "n responses"]
    """The scaled right-hand sides. Each column is a *response*."""
    unit: Float[Array, ""]
    """The largest absolute entry of the user's b, or one if that is zero."""

    def times(self, x: Float[Array, "d responses"]) -> Float[Array, "n responses"]:
        """`a @ x / unit`."""
        return self.a.times(x) / self.unit


class Stepping(NamedTuple):
    """How long the steps are, and when they end."""

    steps: int
    """The most steps to take."""
    step_size: float | None
    """A fixed length, or None for an exact line search."""
    tolerance: float


class DescentState(NamedTuple):
    """What one step hands to the next."""

    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    """Updated in each step, not recomputed from x."""
    best_x: Float[Array, "d responses"]
    """The iterate with the least objective, which is `best_value`. A fixed step may overshoot."""
    best_value: Float[Array, ""]
    step_scale: Float[Array, ""]
    """The factor on the model's step, which corrects a sketch's scale under a constraint."""
    history: Float[Array, " entries"]
    steps: Int[Array, ""]
    fallbacks: Int[Array, ""]
    uses_reference: Bool[Array, ""]
    """Whether the reference preconditioner has taken over from the given sketch."""
    has_ended: Bool[Array, ""]
    converged: Bool[Array, ""]


def first_order_method(sketch: Sketch, system: System, stepping: Stepping) -> Solution:
    """Appendix B.4 of Li et al.: gradient descent on `|A R z - b|^2 / 2`, with `S A R` orthonormal.

    The paper's learning rate is `stepping.step_size`. Departures: it keeps `x = R z` and not z. R
    comes from an SVD and not a QR, so `S A` may be rank deficient. `move` can set the step's length
    by a line search, decides when to stop, and hands over to the reference preconditioner.
    """
    given = whitener(system.a.sketched_by(sketch))
    reference = reference_preconditioner(system.a)

    def take_step(last: DescentState) -> DescentState:
        r = jnp.where(last.uses_reference, reference, given)
        negative_gradient = system.a.adjoint_times(last.residual)
        step_of_z = matmul(r.T, negative_gradient)
        return move(system, last, system.unit * matmul(r, step_of_z), negative_gradient, stepping)

    return descend(system, take_step, origin_of(system), stepping)


@on_any_mesh
def preconditioned_descent(
    sketch: Sketch,
    a: Matrix,
    b: Matrix,
    *,
    steps: int = 100,
    step_size: float | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Gradient descent from zero on `|a @ R @ z - b|^2 / 2`, with R from `preconditioner`.

    This is appendix B.4 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). `least_squares` is
    faster.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        b: Of shape (n,) or (n, responses).
        steps: The most steps to take.
        step_size: A fixed step, which converges if it is below twice the `z1` of
            `estimate_distortion`. By default a line search sets it.
        tolerance: As in `ihs`.

    Returns:
        A `Solution`, as from `ihs`.
    """
    if step_size is not None:
        check_number("step_size", step_size)
    a, b, dtype = check_sketched_system(sketch, a, b)
    steps = check_count("steps", steps, minimum=0)
    tolerance = tolerance_for(tolerance, dtype)
    operator = on_device(a, dtype, for_loops=True)
    result = _solve(sketch, operator, dense_target(b, dtype), step_size, tolerance, steps)
    # A fixed step may diverge on finite data, so then only the start must be finite.
    must_be_finite = result.history if step_size is None else result.history[0]
    is_spoiled = check_solution(must_be_finite, sketch, a, b)
    return confirmed(result, a, b, is_spoiled)


@jax.jit(static_argnames="steps")
def _solve(
    sketch: Sketch,
    a: Operator,
    b: Float[Array, " n *responses"],
    step_size: float | None,
    tolerance: float,
    steps: int,
) -> Solution:
    result = first_order_method(sketch, as_system(a, b), Stepping(steps, step_size, tolerance))
    return result._replace(x=result.x.reshape(-1, *b.shape[1:]))


def as_system(a: Operator, b: Float[Array, " n *responses"]) -> System:
    """The `System` for `a @ x = b`, with `b` scaled to a largest absolute entry of one."""
    unit = jnp.abs(b).max()
    unit = jnp.where(unit == 0, 1, unit)
    return System(a, as_columns(b) / unit, unit)


def origin_of(system: System) -> Float[Array, "d responses"]:
    """The x that is all zeros."""
    return jnp.zeros((system.a.shape[1], system.b.shape[1]), system.b.dtype)


def descend(
    system: System,
    take_step: Callable[[DescentState], DescentState],
    start: Float[Array, "d responses"],
    stepping: Stepping,
) -> Solution:
    """Repeats `take_step`, which must end in `move`, and returns the best iterate."""

    def goes_on(last: DescentState) -> Bool[Array, ""]:
        # The last check of optimality counts as no step, so it may run when none is left.
        may_step = (last.steps < stepping.steps) | last.uses_reference
        return ~last.has_ended & may_step & jnp.isfinite(last.history[last.steps])

    residual = system.b - system.times(start)  # Even for x = 0, this product exposes a NaN in `a`.
    value, zero, false = _objective(residual), jnp.int32(0), jnp.bool_(False)
    first = DescentState(
        x=start,
        residual=residual,
        best_x=start,
        best_value=value,
        step_scale=jnp.ones_like(value),
        history=jnp.zeros(stepping.steps + 1, value.dtype).at[0].set(value),
        steps=zero,
        fallbacks=zero,
        uses_reference=false,
        has_ended=false,
        converged=false,
    )
    end = while_loop(goes_on, take_step, first)
    # If x is huge, the updated residual drifts from the true one, and convergence is in doubt.
    drift = ((system.b - system.times(end.best_x) - end.residual) ** 2).sum()
    converged = end.converged & _is_near_optimum(drift, system, end, stepping.tolerance)
    result = finish(end.best_x, end.history, converged, end.steps, end.fallbacks)
    return result._replace(history=result.history * system.unit * system.unit)


def move(
    system: System,
    last: DescentState,
    step: Float[Array, "d responses"],
    negative_gradient: Float[Array, "d responses"],
    stepping: Stepping,
    *,
    is_fallback: Bool[Array, ""] | bool = False,
    sketched_curvature: Float[Array, ""] | None = None,
    missed_gain: Float[Array, ""] | float = 0.0,
) -> DescentState:
    """Goes along `step`, and decides whether its preconditioner predicts any more gain.

    `is_fallback` says that the guard's sketch gave the step. A step under a constraint comes with
    its `sketched_curvature`, `|S A step / unit|^2`, and the gain that its inexact solve may miss.
    """
    steps, step_size, tolerance = stepping
    eps, unit = jnp.finfo(step.dtype).eps, system.unit

    # Search along the step. `gain` and `slope` are two ways to compute `residual' A step`.
    change = system.times(step)
    gain = (negative_gradient * (step / unit)).sum()
    slope = (last.residual * change).sum()
    inverse_curvature = reciprocal((change**2).sum())
    best_length = jnp.maximum(slope, 0) * inverse_curvature
    length, step_scale = best_length, last.step_scale
    if sketched_curvature is not None:
        # A length above one could leave the feasible set. So if the sketch's scale is wrong,
        # the next step's model is rescaled instead.
        length = jnp.minimum(best_length, 1)
        if step_size is None:
            ratio = sketched_curvature * inverse_curvature
            limited = jnp.minimum(ratio, _MAX_SCALE_GROWTH * step_scale)
            step_scale = jnp.where(ratio > 0, limited, step_scale)
    if step_size is not None:
        length = jnp.where(last.uses_reference, length, step_size)

    rounding = _GAIN_ROUNDING * eps * jnp.abs(negative_gradient * (last.x / unit)).sum()
    negligible = tolerance**2 * (last.residual**2).sum()
    negligible += (_NEGLIGIBLE_CHANGE * eps) ** 2 * (system.b**2).sum()
    is_noise = jnp.abs(slope - gain) > jnp.abs(gain) / 2  # Only rounding can set them apart.
    sees_no_gain = is_noise | ((gain - rounding) * jnp.maximum(best_length, 1) <= negligible)
    is_optimal = _is_near_optimum(jnp.abs(gain) + missed_gain, system, last, tolerance)
    has_ended = last.uses_reference & (sees_no_gain | (last.steps == steps))

    length = jnp.where(has_ended | is_noise, 0, length)
    x = last.x + length * step
    residual = last.residual - length * change
    value = _objective(residual)
    if step_size is None:  # After an exact line search, any rise is rounding error.
        value = jnp.minimum(value, last.history[last.steps])
    is_best = value <= (1 + _OBJECTIVE_ROUNDING * eps) * last.best_value
    is_counted = ~has_ended
    counts_as_fallback = is_counted & (last.uses_reference | is_fallback)
    return DescentState(
        x=x,
        residual=residual,
        best_x=jnp.where(is_best, x, last.best_x),
        best_value=jnp.where(is_best, value, last.best_value),
        step_scale=jnp.where(sees_no_gain | last.uses_reference, 1, step_scale),
        history=last.history.at[last.steps + 1].set(value, mode="drop"),
        steps=last.steps + is_counted.astype(jnp.int32),
        fallbacks=last.fallbacks + counts_as_fallback.astype(jnp.int32),
        uses_reference=last.uses_reference | sees_no_gain,
        has_ended=has_ended,
        converged=has_ended & sees_no_gain & is_optimal,
    )


def _objective(residual: Float[Array, "n responses"]) -> Float[Array, ""]:
    return (residual**2).sum() / 2


def _is_near_optimum(
    gain: Float[Array, ""], system: System, state: DescentState, tolerance: float
) -> Bool[Array, ""]:
    """Whether `gain`, by the reference preconditioner, is within the tolerance or below rounding.

    The gain may be `max(tolerance ** 2, eps ** 0.5)` of the squared residual, so this check cannot
    tell apart tolerances below 0.019 in float32. The rule for stopping is finer. All responses are
    taken as one, since they share each step.
    """
    eps = jnp.finfo(gain.dtype).eps
    allowed = jnp.maximum(tolerance**2, eps**0.5) * (state.residual**2).sum()
    return gain <= allowed + (_ROUNDING * eps) ** 2 * (system.b**2).sum()
