"""Descent on a least-squares objective in a sketched metric: the loop behind `ihs`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lsketch.core.inverse import pseudo_inverse
from lsketch.core.lapack import reciprocal
from lsketch.core.products import matmul
from lsketch.solvers.constraints import Projection, constrained_step
from lsketch.solvers.system import Solution, System, finish, negligible_gain

Metric = Callable[[Array], tuple[Float[Array, "d d"], Bool[Array, ""]]]
"""Maps a step's number to the whitener of its sketch, and to whether that is a fallback."""

_MAX_STRETCH = 100.0  # of the model's step, from one step to the next


class _State(NamedTuple):
    x: Float[Array, "d responses"]
    residual: Float[Array, "n responses"]
    stretch: Float[Array, ""]
    history: Array
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    fallbacks: Int[Array, ""]


def descend(
    system: System,
    metric: Metric,
    project: Projection | None,
    steps: int,
    step_size: float | None,
    tolerance: float,
) -> Solution:
    """Minimises `|a x - b|^2 / 2` from the feasible point nearest to zero.

    Without a `step_size`, an exact line search sets the length of each step.
    """
    dtype, unit = system.b.dtype, system.unit

    def objective(residual: Array) -> Array:
        return (residual**2).sum() / 2

    def take_step(state: _State) -> _State:
        whitener, is_fallback = metric(state.steps)
        downhill = system.downhill(state.residual)
        step = state.stretch * unit * matmul(whitener, matmul(whitener.T, downhill))
        is_solved = jnp.bool_(True)
        if project is not None:
            step, is_solved = constrained_step(project, state.x, step, whitener)
        change = system.times(step)
        gain = (downhill * (step / unit)).sum()
        best = jnp.maximum(gain, 0) * reciprocal((change**2).sum())

        stretch, length = state.stretch, best if step_size is None else step_size
        if project is not None and step_size is None:
            # Going further would leave the set. So a sketch that is too large, or too small, is
            # corrected in the next model instead.
            length = jnp.minimum(best, 1)
            stretch = _next_stretch(state.stretch, whitener, step / unit, change)
        residual = state.residual - length * change
        value = objective(residual)
        if step_size is None:  # the exact value cannot rise, but its rounding error can
            value = jnp.minimum(value, state.history[state.steps])

        rounding = 8 * jnp.finfo(dtype).eps * jnp.abs(downhill * (state.x / unit)).sum()
        negligible = negligible_gain(system.b, state.residual, tolerance).sum()
        converged = is_solved & ((gain - rounding) * jnp.maximum(best, 1) <= negligible)
        return _State(
            state.x + length * step,
            residual,
            stretch,
            state.history.at[state.steps + 1].set(value),
            converged,
            state.steps + 1,
            state.fallbacks + is_fallback,
        )

    def goes_on(state: _State) -> Array:
        return ~state.converged & (state.steps < steps) & jnp.isfinite(state.history[state.steps])

    x = jnp.zeros((system.a.shape[1], system.b.shape[1]), dtype)
    x = x if project is None else project(x)
    residual = system.b - system.times(x)  # also brings any NaN in `a` to light
    history = jnp.zeros(steps + 1, dtype).at[0].set(objective(residual))
    zero = jnp.int32(0)
    start = _State(x, residual, jnp.ones((), dtype), history, jnp.bool_(False), zero, zero)
    end = lax.while_loop(goes_on, take_step, start)
    result = finish(end.x, end.history, end.converged, end.steps, end.fallbacks)
    return result._replace(history=result.history * unit * unit)


def _next_stretch(stretch: Array, whitener: Array, step: Array, change: Array) -> Array:
    """The ratio of the sketched to the true curvature along the last step."""
    sketched = (matmul(pseudo_inverse(whitener.T).T, step) ** 2).sum()
    ratio = sketched * reciprocal((change**2).sum())
    return jnp.where(ratio > 0, jnp.minimum(ratio, _MAX_STRETCH * stretch), stretch)
