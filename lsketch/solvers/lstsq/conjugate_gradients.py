"""Preconditioned conjugate gradients (CGLS): the loop behind `least_squares`.

A frame is a preconditioner: a matrix R for which `a @ R` is nearly orthonormal.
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
from lsketch.solvers.lstsq.system import Solution, System, as_system, finish
from lsketch.solvers.lstsq.verdict import (
    OBJECTIVE_ROUNDING,
    is_near_optimum,
    most_overstated,
    negligible_gain,
    trusted_whitener,
)

_MOST_RUNS = 3


class _Point(NamedTuple):
    """Where a run of steps starts or ends. The residual is computed afresh, not updated."""

    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    downhill: Float[Array, "d responses"]
    history: Array
    steps: Int[Array, ""]


class _Iterate(NamedTuple):
    """Within a run. x moves by `frame @ z`, and each scalar has an entry for each response."""

    z: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    direction: Float[Array, "d responses"]
    gain: Float[Array, " responses"]
    stretch: Float[Array, " responses"]
    """The longest step so far, which shows how far the sketch overstates A."""
    is_done: Bool[Array, " responses"]
    history: Array
    steps: Int[Array, ""]


class _Runs(NamedTuple):
    """What one run hands to the next."""

    point: _Point
    frame: Float[Array, "d d"]
    converged: Bool[Array, ""]
    runs: Int[Array, ""]
    own_steps: Int[Array, ""]
    """The steps of the first run, the only one with the user's sketch."""


@jax.jit(static_argnames="steps")
def conjugate_gradients(
    sketch: Sketch, a: Operand, b: Array, tolerance: float, steps: int
) -> Solution:
    """A run with the user's sketch. Unless that proves its result, a trusted one takes over."""
    system = as_system(a, b)
    sketched = sketch.apply(a)
    own_frame, has_full_rank = whitener_and_rank(sketched)
    own_bound = jnp.where(has_full_rank, most_overstated(sketch).astype(b.dtype), jnp.inf)

    def is_proven(point: _Point, frame: Array, bound: Array | float) -> Array:
        gain = bound * _squares(matmul(frame.T, point.downhill))
        return is_near_optimum(gain, system.b, point.residual, tolerance).all()

    def run_and_judge(last: _Runs) -> _Runs:
        is_first = last.runs == 0
        most_steps = jnp.where(is_first & ~has_full_rank, 0, steps)  # it may be no help at all
        point = _run(system, last.point, last.frame, tolerance, most_steps)
        needs_trusted = is_first & ~is_proven(point, last.frame, own_bound)
        frame = cond(needs_trusted, lambda: trusted_whitener(a), lambda: last.frame)
        return _Runs(
            point=point,
            frame=frame,
            converged=(is_first & ~needs_trusted) | is_proven(point, frame, bound=1.0),
            runs=last.runs + 1,
            own_steps=jnp.where(is_first, point.steps, last.own_steps),
        )

    def goes_on(last: _Runs) -> Array:
        point = last.point
        has_room = (last.runs < _MOST_RUNS) & (point.steps < steps)
        can_go_on = has_room & jnp.isfinite(point.history[0])
        return (last.runs == 0) | (~last.converged & can_go_on)

    # A poor sketch can give a start far worse than zero, whose rounding error would stay.
    z = matmul(matmul(sketched, own_frame).T, sketch.apply(system.b))
    guess = system.unit * matmul(own_frame, z)
    x, residual = _better(system, guess, jnp.zeros_like(guess), system.b)
    history = jnp.zeros(steps + 1, x.dtype).at[0].set(_squares(residual).sum() / 2)
    start = _Point(x, residual, system.downhill(residual), history, jnp.int32(0))
    first = _Runs(
        start, own_frame, converged=jnp.bool_(False), runs=jnp.int32(0), own_steps=jnp.int32(0)
    )
    last = while_loop(goes_on, run_and_judge, first)
    end = last.point
    history = end.history * system.unit * system.unit
    x = end.x.reshape(-1, *b.shape[1:])
    return finish(x, history, last.converged, end.steps, fallbacks=end.steps - last.own_steps)


def _run(system: System, start: _Point, frame: Array, tolerance: float, steps: Array) -> _Point:
    """Steps until the gain is negligible, or is rounding error."""

    def take_step(last: _Iterate) -> _Iterate:
        change = system.times(system.unit * matmul(frame, last.direction))
        # The slope equals the gain, unless the gradient is mostly rounding error.
        slope = (last.residual * change).sum(axis=0)
        is_done = last.is_done | (jnp.abs(slope - last.gain) > last.gain / 2)
        length = jnp.where(is_done, 0, slope * reciprocal(_squares(change)))
        residual = last.residual - length[None, :] * change
        downhill = matmul(frame.T, system.downhill(residual))
        gain = _squares(downhill)
        stretch = jnp.maximum(last.stretch, length)
        return _Iterate(
            z=last.z + length[None, :] * last.direction,
            residual=residual,
            direction=downhill + (gain * reciprocal(last.gain))[None, :] * last.direction,
            gain=gain,
            stretch=stretch,
            is_done=is_done | (gain * stretch <= negligible_gain(system.b, residual, tolerance)),
            history=last.history.at[last.steps + 1].set(_squares(residual).sum() / 2),
            steps=last.steps + 1,
        )

    def goes_on(last: _Iterate) -> Array:
        return ~last.is_done.all() & (last.steps < steps) & jnp.isfinite(last.history[last.steps])

    downhill = matmul(frame.T, start.downhill)
    gain = _squares(downhill)
    first = _Iterate(
        z=jnp.zeros_like(start.x),
        residual=start.residual,
        direction=downhill,
        gain=gain,
        stretch=jnp.ones_like(gain),
        is_done=gain == 0,
        history=start.history,
        steps=start.steps,
    )
    end = while_loop(goes_on, take_step, first)
    moved = start.x + system.unit * matmul(frame, end.z)
    x, residual = _better(system, moved, start.x, start.residual)
    history = end.history.at[end.steps].set(_squares(residual).sum() / 2)
    return _Point(x, residual, system.downhill(residual), history, end.steps)


def _better(system: System, new: Array, old: Array, old_residual: Array) -> tuple[Array, Array]:
    """For each response, the new x and its residual, unless the old is better. A NaN stays."""
    residual = system.b - system.times(new)
    rounding = 1 + OBJECTIVE_ROUNDING * jnp.finfo(residual.dtype).eps
    is_worse = (_squares(residual) > rounding * _squares(old_residual))[None, :]
    return jnp.where(is_worse, old, new), jnp.where(is_worse, old_residual, residual)


def _squares(x: Float[Array, "n responses"]) -> Float[Array, " responses"]:
    return (x**2).sum(axis=0)
