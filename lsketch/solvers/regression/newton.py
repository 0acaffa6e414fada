"""Newton's method, with each linear system solved by sketch-preconditioned gradient descent."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import epsilon, frobenius_norm, matmul
from lsketch.backend.inverse import whitener
from lsketch.backend.on_jax import cond, rarely, while_loop
from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_count, check_number, is_traced
from lsketch.core.matrices import as_matrix, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.solvers.regression.fast_regression import solve_normal_equations
from lsketch.solvers.regression.system import (
    Solution,
    finish,
    reference_preconditioner,
    tolerance_for,
)

_MAX_HALVINGS = 40
_SUFFICIENT_DECREASE = 1e-4  # By Armijo's rule, a step must make this share of its predicted gain.
_ROUNDING = 4  # The objective's relative rounding error is taken to be this many eps.
# Measured with the reference preconditioner, the gain may be this many times the negligible one.
_REFERENCE_SLACK = 4

Smooth = Callable[[Float[Array, " d"]], Float[Array, ""]]


class _NewtonIterate(NamedTuple):
    """What one Newton step hands to the next."""

    x: Float[Array, " d"]
    history: Float[Array, " entries"]
    """The objective at the start and after each step."""
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def newtons_method(
    sketches: tuple[Sketch, ...],
    f: Smooth,
    root_at: Callable[[Float[Array, " d"]], Operator],
    start: Float[Array, " d"],
    steps: int,
    inner_steps: int,
    step_size: float | None,
    tolerance: float,
) -> Solution:
    """Equation B.1 of Li et al.: `x <- x - z`, where fast regression solves `H'H z = grad f(x)`.

    `H = root_at(x)` is the root of the Hessian. Round t preconditions with `sketches[t]`, or with
    the last one. Departures: a step is halved until it lowers f, so any start will do, and it stops
    once a step promises less than `tolerance ** 2` of f.
    """
    eps = epsilon(start)

    def take_step(last: _NewtonIterate) -> _NewtonIterate:
        value, gradient = jax.value_and_grad(f)(last.x)
        root = root_at(last.x)
        r = _preconditioner_at(sketches, last.steps, root)
        inner = solve_normal_equations(r, root, -gradient, step_size, eps, inner_steps)
        # For an exact Newton step, this is the squared Newton decrement `g' (H'H)^-1 g`.
        gain = -(gradient * inner.x).sum()
        x = last.x + _backtrack(f, last.x, value, inner.x, gain) * inner.x
        negligible = tolerance**2 * abs(value) + (_ROUNDING * eps) ** 2 * abs(last.history[0])
        converged = _is_minimum(root, value, gradient, gain, inner.history[-1], negligible)
        history = last.history.at[last.steps + 1].set(f(x))
        return _NewtonIterate(x, history, converged, last.steps + 1)

    def goes_on(last: _NewtonIterate) -> Bool[Array, ""]:
        return ~last.converged & (last.steps < steps) & jnp.isfinite(last.history[last.steps])

    history = jnp.zeros(steps + 1, start.dtype).at[0].set(f(start))
    first = _NewtonIterate(start, history, converged=jnp.bool_(False), steps=jnp.int32(0))
    end = while_loop(goes_on, take_step, first)
    return finish(end.x, end.history, end.converged, end.steps)


@on_any_mesh
def newton(
    sketch: Sketch | Sequence[Sketch],
    objective: Callable[..., Float[Array, ""]],
    hessian_root: Callable[..., Float[Array, "n d"]],
    start: Float[Array, " d"],
    *data: Any,
    steps: int = 50,
    inner_steps: int = 5,
    step_size: float | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Minimises a smooth, strongly convex function by Newton steps from `fast_regression`.

    This is appendix B.3 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). A step is halved
    until it lowers the objective, so the start need not be near the minimum. It works under `jit`
    and `vmap`; compiled code is reused when the same two functions are passed again.

    Args:
        sketch: Of shape (size, n). Or, since the Hessian changes with x, a list with a sketch for
            each of the first Newton steps; the last serves all later steps. Sizes may differ.
        objective: `objective(x, *data)`, a JAX function with a scalar value.
        hessian_root: `hessian_root(x, *data)`, a matrix H of shape (n, d) for which `H.T @ H` is
            the Hessian. For least squares that is A itself.
        start: The first x, of shape (d,).
        *data: Arrays for both functions.
        steps: The most Newton steps to take.
        inner_steps: The most steps of `fast_regression` in each Newton step.
        step_size: A fixed step for `fast_regression`; by default a line search sets it.
        tolerance: Stops when a step promises to lower the objective by less than `tolerance ** 2`
            of its value. By default `sqrt(eps)`.

    Returns:
        A `Solution`, with x of shape (d,).
    """
    sketches = tuple(sketch) if isinstance(sketch, list | tuple) else (sketch,)
    if not sketches:
        raise ValueError("The list of sketches is empty: pass one for the first round at least.")
    for each in sketches:
        check_sketch(each)
    start = to_float(start, "start")
    start = start.astype(working_dtype(start.dtype, *(each.dtype for each in sketches)))
    if step_size is not None:
        check_number("step_size", step_size)
    steps = check_count("steps", steps, minimum=0)
    inner_steps = check_count("inner_steps", inner_steps)
    tolerance = tolerance_for(tolerance, start.dtype)
    result = _newton(
        sketches, start, data, step_size, tolerance, objective, hessian_root, steps, inner_steps
    )
    if not is_traced(result) and not jnp.isfinite(result.x).all():
        raise ValueError(
            "The objective or its derivatives are NaN or infinite: check the data and the start."
        )
    return result


@jax.jit(static_argnames=("objective", "hessian_root", "steps", "inner_steps"))
def _newton(
    sketches: tuple[Sketch, ...],
    start: Float[Array, " d"],
    data: tuple,
    step_size: float | None,
    tolerance: float,
    objective: Callable,
    hessian_root: Callable,
    steps: int,
    inner_steps: int,
) -> Solution:
    def f(x: Float[Array, " d"]) -> Float[Array, ""]:
        return objective(x, *data).astype(x.dtype)

    def root_at(x: Float[Array, " d"]) -> Operator:
        root = as_matrix(hessian_root(x, *data), "The Hessian's root")
        if x.shape != root.shape[1:]:
            raise ValueError(f"x has the shape {x.shape}, but the Hessian's root has {root.shape}.")
        for sketch in sketches:
            check_height(sketch, root)
        return on_device(root, x.dtype, for_loops=True)

    return newtons_method(sketches, f, root_at, start, steps, inner_steps, step_size, tolerance)


def _backtrack(
    f: Smooth,
    x: Float[Array, " d"],
    value: Float[Array, ""],
    step: Float[Array, " d"],
    gain: Float[Array, ""],
) -> Float[Array, ""]:
    """The first of the lengths 1, 1/2, 1/4 and so on that meets Armijo's rule, or zero."""
    # Near the minimum, rounding in the objective must not veto a good step.
    ceiling = value + _ROUNDING * epsilon(x) * jnp.abs(value)

    def is_too_long(length: Float[Array, ""]) -> Bool[Array, ""]:
        wanted = ceiling - _SUFFICIENT_DECREASE * length * jnp.maximum(gain, 0)
        return ~(f(x + length * step) <= wanted) & (length > 0)

    def halve(length: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(length > 2.0**-_MAX_HALVINGS, length / 2, 0)

    return while_loop(is_too_long, halve, jnp.ones((), x.dtype))


def _is_minimum(
    root: Operator,
    value: Float[Array, ""],
    gradient: Float[Array, " d"],
    gain: Float[Array, ""],
    inner_residual: Float[Array, ""],
    negligible: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the gain is negligible, both by the given sketch and by the reference one."""

    def by_reference() -> Bool[Array, ""]:
        decrement = frobenius_norm(matmul(reference_preconditioner(root).T, gradient)) ** 2
        return decrement <= _REFERENCE_SLACK * negligible + epsilon(value) ** 0.5 * jnp.abs(value)

    # An inexact inner solve understates the gain, so the threshold shrinks with its residual.
    found_share = jnp.maximum(1 - inner_residual, 0) ** 2
    return rarely(jnp.abs(gain) <= found_share * negligible, by_reference, lambda: jnp.bool_(False))


def _preconditioner_at(
    sketches: tuple[Sketch, ...], number: Int[Array, ""], a: Operator
) -> Float[Array, "d d"]:
    """The preconditioner for the Newton step `number`. Only that step's sketch is applied."""

    def from_first() -> Float[Array, "d d"]:
        return whitener(a.sketched_by(sketches[0]))

    if len(sketches) == 1:
        return from_first()
    return cond(number == 0, from_first, lambda: _preconditioner_at(sketches[1:], number - 1, a))
