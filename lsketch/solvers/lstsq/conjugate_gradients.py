"""Preconditioned conjugate gradients (CGLS): the loop behind `least_squares`.

A *run* is a sequence of steps with one preconditioner R. The first run starts at the solution of
the sketched problem, and takes R from the given sketch. If its result cannot be proven optimal,
further runs restart from the recomputed residual, with the reference preconditioner.
`optimality.py` defines the gain and the reference preconditioner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import cond, while_loop
from lsketch.backend.inverse import whitener_and_rank
from lsketch.operators.products import Operand
from lsketch.sketches.base import Sketch
from lsketch.solvers.lstsq.optimality import (
    OBJECTIVE_ROUNDING,
    is_near_optimum,
    negligible_gain,
    reference_preconditioner,
    squared_norm_bound,
)
from lsketch.solvers.lstsq.system import Solution, System, as_system, finish

_MOST_RUNS = 3  # One run uses the given sketch, and the others the reference preconditioner.


class _Point(NamedTuple):
    """Where a run of steps starts or ends. The residual is computed afresh, not updated."""

    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    negative_gradient: Float[Array, "d responses"]
    history: Array
    steps: Int[Array, ""]


class _Iterate(NamedTuple):
    """What one step of a run hands to the next. Each response has its own recurrence."""

    z: Float[Array, "d responses"]
    """Since the start of the run, x has moved by `unit * R @ z`."""
    residual: Float[Array, "n responses"]
    direction: Float[Array, "d responses"]
    """The search direction for z."""
    gain: Float[Array, " responses"]
    """`|R' A' residual|^2`: the gain as the preconditioner estimates it."""
    longest_step: Float[Array, " responses"]
    """The largest step length, or one. It estimates the factor by which `gain` is too small."""
    is_done: Bool[Array, " responses"]
    history: Array
    steps: Int[Array, ""]


class _Runs(NamedTuple):
    """What one run hands to the next."""

    point: _Point
    preconditioner: Float[Array, "d d"]
    """For the next run."""
    converged: Bool[Array, ""]
    runs: Int[Array, ""]
    given_steps: Int[Array, ""]
    """The steps of the first run, the only one with the given sketch."""


@jax.jit(static_argnames="steps")
def conjugate_gradients(
    sketch: Sketch, a: Operand, b: Array, tolerance: float, steps: int
) -> Solution:
    """Minimises `|a @ x - b|^2 / 2`, in at most `steps` steps over all runs."""
    system = as_system(a, b)
    sketched = sketch.apply(a)
    given_preconditioner, has_full_rank = whitener_and_rank(sketched)
    # The true gain is at most this many times the estimate from the given sketch.
    given_bound = jnp.where(has_full_rank, squared_norm_bound(sketch).astype(b.dtype), jnp.inf)

    def is_proven(point: _Point, preconditioner: Array, bound: Array | float) -> Array:
        gain = bound * _squares(matmul(preconditioner.T, point.negative_gradient))
        return is_near_optimum(gain, system.b, point.residual, tolerance).all()

    def run_and_judge(last: _Runs) -> _Runs:
        is_first = last.runs == 0
        # If `S A` is rank deficient, its preconditioner may be useless, so its run is skipped.
        most_steps = jnp.where(is_first & ~has_full_rank, 0, steps)
        point = _run(system, last.point, last.preconditioner, tolerance, most_steps)
        needs_reference = is_first & ~is_proven(point, last.preconditioner, given_bound)
        preconditioner = cond(
            needs_reference, lambda: reference_preconditioner(a), lambda: last.preconditioner
        )
        return _Runs(
            point=point,
            preconditioner=preconditioner,
            converged=(is_first & ~needs_reference) | is_proven(point, preconditioner, bound=1.0),
            runs=last.runs + 1,
            given_steps=jnp.where(is_first, point.steps, last.given_steps),
        )

    def goes_on(last: _Runs) -> Array:
        point = last.point
        has_room = (last.runs < _MOST_RUNS) & (point.steps < steps)
        can_go_on = has_room & jnp.isfinite(point.history[0])
        return (last.runs == 0) | (~last.converged & can_go_on)

    # Start at the sketched problem's solution, unless zero is better. A poor sketch can give a
    # huge x, whose rounding error would stay in the result.
    z = matmul(matmul(sketched, given_preconditioner).T, sketch.apply(system.b))
    guess = system.unit * matmul(given_preconditioner, z)
    x, residual = _better(system, guess, jnp.zeros_like(guess), system.b)
    history = jnp.zeros(steps + 1, x.dtype).at[0].set(_squares(residual).sum() / 2)
    start = _Point(x, residual, system.negative_gradient(residual), history, jnp.int32(0))
    first = _Runs(
        start,
        given_preconditioner,
        converged=jnp.bool_(False),
        runs=jnp.int32(0),
        given_steps=jnp.int32(0),
    )
    last = while_loop(goes_on, run_and_judge, first)
    end = last.point
    history = end.history * system.unit * system.unit
    x = end.x.reshape(-1, *b.shape[1:])
    return finish(x, history, last.converged, end.steps, fallbacks=end.steps - last.given_steps)


def _run(
    system: System, start: _Point, preconditioner: Array, tolerance: float, steps: Array
) -> _Point:
    """The end of one run of CGLS, which stops when the gain is negligible or is rounding error."""

    def take_step(last: _Iterate) -> _Iterate:
        change = system.times(system.unit * matmul(preconditioner, last.direction))
        # The slope equals the gain, unless the gradient is mostly rounding error.
        slope = (last.residual * change).sum(axis=0)
        is_done = last.is_done | (jnp.abs(slope - last.gain) > last.gain / 2)
        length = jnp.where(is_done, 0, slope * reciprocal(_squares(change)))
        residual = last.residual - length[None, :] * change
        negative_gradient = matmul(preconditioner.T, system.negative_gradient(residual))
        gain = _squares(negative_gradient)
        longest_step = jnp.maximum(last.longest_step, length)
        is_negligible = gain * longest_step <= negligible_gain(system.b, residual, tolerance)
        return _Iterate(
            z=last.z + length[None, :] * last.direction,
            residual=residual,
            direction=negative_gradient + (gain * reciprocal(last.gain))[None, :] * last.direction,
            gain=gain,
            longest_step=longest_step,
            is_done=is_done | is_negligible,
            history=last.history.at[last.steps + 1].set(_squares(residual).sum() / 2),
            steps=last.steps + 1,
        )

    def goes_on(last: _Iterate) -> Array:
        return ~last.is_done.all() & (last.steps < steps) & jnp.isfinite(last.history[last.steps])

    negative_gradient = matmul(preconditioner.T, start.negative_gradient)
    gain = _squares(negative_gradient)
    first = _Iterate(
        z=jnp.zeros_like(start.x),
        residual=start.residual,
        direction=negative_gradient,
        gain=gain,
        longest_step=jnp.ones_like(gain),
        is_done=gain == 0,
        history=start.history,
        steps=start.steps,
    )
    end = while_loop(goes_on, take_step, first)
    moved = start.x + system.unit * matmul(preconditioner, end.z)
    x, residual = _better(system, moved, start.x, start.residual)
    history = end.history.at[end.steps].set(_squares(residual).sum() / 2)
    return _Point(x, residual, system.negative_gradient(residual), history, end.steps)


def _better(system: System, new: Array, old: Array, old_residual: Array) -> tuple[Array, Array]:
    """For each response, the better of `new` and `old`, and its residual. A NaN is passed on."""
    residual = system.b - system.times(new)
    rounding = 1 + OBJECTIVE_ROUNDING * jnp.finfo(residual.dtype).eps
    is_worse = (_squares(residual) > rounding * _squares(old_residual))[None, :]
    return jnp.where(is_worse, old, new), jnp.where(is_worse, old_residual, residual)


def _squares(x: Float[Array, "n responses"]) -> Float[Array, " responses"]:
    return (x**2).sum(axis=0)
