"""Newton's method, with each linear system solved by sketch-preconditioned gradient descent."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.core.checks import check_count, check_number, is_traced
from lsketch.core.linalg.inverse import whitener
from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.matrices import Matrix, as_matrix, to_float, working_dtype
from lsketch.core.parallel.control import cond, while_loop
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import Operand, frobenius_norm, left_product, matmul, right_product
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.solvers.lstsq.system import Solution, finish, for_loops, tolerance_for
from lsketch.solvers.lstsq.verdict import trusted_whitener
from lsketch.solvers.results import check_solution

_MAX_HALVINGS = 40
_SUFFICIENT_DECREASE = 1e-4


@on_any_mesh
def fast_regression(
    sketch: Sketch,
    a: Matrix,
    y: Float[Array, " d"],
    *,
    steps: int = 100,
    step_size: float | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Solves `a.T @ a @ x = y`, by the fast regression solver of van den Brand et al. (2021).

    With R from `preconditioner` and `M = (a R)^T a R`, it runs gradient descent on
    `|M z - R^T y|^2 / 2` and returns `R z` (Li et al., "Learning the Positions in CountSketch",
    appendix B.3). Convergence is linear, at a rate set by the sketch and not by `a`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        y: A vector of shape (d,), in the row space of `a`.
        steps: The most steps to take. Each reads `a` four times.
        step_size: A fixed step, as in the paper. By default an exact line search sets it.
        tolerance: The relative residual at which to stop; by default the root of the precision.

    Returns:
        A `Solution` whose history is the relative residual `|M z - R^T y| / |R^T y|`.
    """
    check_sketch(sketch)
    a, y = as_matrix(a, "a"), to_float(y, "y")
    check_height(sketch, a)
    if y.shape != a.shape[1:]:
        raise ValueError(f"y must have an entry for each of a's {a.shape[1]} columns: {y.shape}.")
    if step_size is not None:
        check_number("step_size", step_size)
    dtype = working_dtype(sketch.dtype, a.dtype, y.dtype)
    options = step_size, tolerance_for(tolerance, dtype), check_count("steps", steps, minimum=0)
    result = _checked_regression(sketch, for_loops(a, dtype), y.astype(dtype), *options)
    check_solution(result.history[0], sketch, a)
    return result


@jax.jit(static_argnames="steps")
def _checked_regression(
    sketch: Sketch, a: Operand, y: Array, step_size: float | None, tolerance: float, steps: int
) -> Solution:
    """The sketch's own measure of the residual must hold in a trusted frame too."""
    result = _regress(whitener(sketch.apply(a)), a, y, step_size, tolerance, steps)
    frame = trusted_whitener(a)
    residual = left_product(right_product(a, result.x[:, None]).T, a)[0] - y
    size, whole = (frobenius_norm(matmul(frame.T, vector)) for vector in (residual, y))
    allowed = jnp.maximum(4 * tolerance, jnp.finfo(y.dtype).eps ** 0.25)
    return result._replace(converged=result.converged & (size <= allowed * whole))


def _regress(
    frame: Array, a: Operand, y: Array, step_size: float | None, tolerance: float, steps: int
) -> Solution:
    target = matmul(frame.T, y)
    unit = frobenius_norm(target)

    def hessian_times(z: Array) -> Array:
        return matmul(left_product(right_product(a, matmul(frame, z)[:, None]).T, a)[0], frame)

    def take_step(state: tuple) -> tuple:
        z, best_z, residual, history, count = state
        downhill = hessian_times(residual)
        change = hessian_times(downhill)
        best = (downhill**2).sum() * reciprocal((change**2).sum())
        length = best if step_size is None else step_size
        residual -= length * change
        z, size = z + length * downhill, jnp.linalg.norm(residual)
        least = jnp.where(jnp.arange(steps + 1, dtype=count.dtype) <= count, history, jnp.inf).min()
        best_z = jnp.where(size <= least, z, best_z)
        return z, best_z, residual, history.at[count + 1].set(size), count + 1

    def goes_on(state: tuple) -> Array:
        *_, history, count = state
        return (history[count] > tolerance) & (count < steps) & jnp.isfinite(history[count])

    residual = target * reciprocal(unit)
    history = jnp.zeros(steps + 1, y.dtype).at[0].set(jnp.linalg.norm(residual))
    start = jnp.zeros_like(y), jnp.zeros_like(y), residual, history, jnp.int32(0)
    _, z, _, history, count = while_loop(goes_on, take_step, start)
    return finish(unit * matmul(frame, z), history, history[count] <= tolerance, count)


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

    This is appendix B.3 of Li et al., "Learning the Positions in CountSketch". A step is halved
    until it lowers the objective, so the start need not be near the minimum. It works under `jit`
    and `vmap`; compiled code is reused when the same two functions are passed again.

    Args:
        sketch: Of shape (size, n). Or a list with a sketch for each of the first rounds, since the
            Hessian changes with x; the last serves all later rounds. Their sizes may differ.
        objective: `objective(x, *data)`, a JAX function with a scalar value.
        hessian_root: `hessian_root(x, *data)`, a matrix H of shape (n, d) for which `H.T @ H` is
            the Hessian. For least squares that is A itself.
        start: The first x, of shape (d,).
        *data: Arrays for both functions.
        steps: The most Newton steps to take.
        inner_steps: Steps of `fast_regression` in each.
        step_size: Its fixed step; by default a line search.
        tolerance: Stops when a step promises to lower the objective by less than `tolerance ** 2`
            of its value. By default the root of the dtype's precision.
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
    counts = check_count("steps", steps, minimum=0), check_count("inner_steps", inner_steps)
    tolerance = tolerance_for(tolerance, start.dtype)
    result = _newton(sketches, start, data, step_size, tolerance, objective, hessian_root, *counts)
    if not is_traced(result) and not jnp.isfinite(result.x).all():
        raise ValueError(
            "The objective or its derivatives are NaN or infinite: check the data and the start."
        )
    return result


@jax.jit(static_argnames=("objective", "hessian_root", "steps", "inner_steps"))
def _newton(
    sketches: tuple[Sketch, ...],
    start: Array,
    data: tuple,
    step_size: float | None,
    tolerance: float,
    objective: Callable,
    hessian_root: Callable,
    steps: int,
    inner_steps: int,
) -> Solution:
    eps = float(jnp.finfo(start.dtype).eps)

    def value_at(x: Array) -> Array:
        return objective(x, *data).astype(x.dtype)

    def take_step(state: tuple) -> tuple:
        x, history, _, count = state
        value, gradient = jax.value_and_grad(value_at)(x)
        root = as_matrix(hessian_root(x, *data), "The Hessian's root")
        if start.shape != root.shape[1:]:
            raise ValueError(f"x has the shape {x.shape}, but the Hessian's root has {root.shape}.")
        for sketch in sketches:
            check_height(sketch, root)
        operand = for_loops(root, x.dtype)
        frame = _frame_of_round(sketches, count, operand)
        inner = _regress(frame, operand, -gradient, step_size, eps, inner_steps)
        gain = -(gradient * inner.x).sum()
        # Near the minimum, rounding in the objective must not veto a good step.
        ceiling = value + 4 * eps * jnp.abs(value)

        def is_too_long(length: Array) -> Array:
            wanted = ceiling - _SUFFICIENT_DECREASE * length * jnp.maximum(gain, 0)
            return ~(value_at(x + length * inner.x) <= wanted) & (length > 0)

        def halve(length: Array) -> Array:
            return jnp.where(length > 2.0**-_MAX_HALVINGS, length / 2, 0)

        length = while_loop(is_too_long, halve, jnp.ones((), x.dtype))
        moved = x + length * inner.x
        # The inner solve finds only part of the step, and so only part of the gain.
        found = jnp.maximum(1 - inner.history[-1], 0) ** 2
        negligible = tolerance**2 * jnp.abs(value) + 16 * eps**2 * jnp.abs(history[0])

        def is_optimal() -> Array:
            decrement = frobenius_norm(matmul(trusted_whitener(operand).T, gradient)) ** 2
            return decrement <= 4 * negligible + eps**0.5 * jnp.abs(value)

        converged = cond(jnp.abs(gain) <= found * negligible, is_optimal, lambda: jnp.bool_(False))
        return moved, history.at[count + 1].set(value_at(moved)), converged, count + 1

    def goes_on(state: tuple) -> Array:
        _, history, converged, count = state
        return ~converged & (count < steps) & jnp.isfinite(history[count])

    history = jnp.zeros(steps + 1, start.dtype).at[0].set(value_at(start))
    return finish(*while_loop(goes_on, take_step, (start, history, jnp.bool_(False), jnp.int32(0))))


def _frame_of_round(sketches: tuple[Sketch, ...], number: Int[Array, ""], a: Operand) -> Array:
    """The preconditioner from the sketch of that round. Only that sketch is applied."""

    def from_first() -> Array:
        return whitener(sketches[0].apply(a))

    if len(sketches) == 1:
        return from_first()
    return cond(number == 0, from_first, lambda: _frame_of_round(sketches[1:], number - 1, a))
