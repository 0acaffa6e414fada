"""Sketch and precondition: least squares to full accuracy, whatever the condition number."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.core.checks import check_count, check_number
from lsketch.core.inverse import whitener
from lsketch.core.lapack import reciprocal
from lsketch.core.matrices import Matrix, as_matrix, working_dtype
from lsketch.core.products import Operand, jit_unless_scipy, matmul
from lsketch.sketches.base import Sketch, as_operand, check_height, check_sketch
from lsketch.solvers.descent import descend
from lsketch.solvers.results import check_solution
from lsketch.solvers.system import (
    Solution,
    as_system,
    check_system,
    dense_target,
    finish,
    for_loops,
    negligible_gain,
    tolerance_for,
)


def preconditioner(sketch: Sketch, a: Matrix) -> Float[Array, "d d"]:
    """An invertible R for which `sketch @ a @ R` has orthonormal columns, as far as its rank goes.

    If the sketch (size, n) embeds the columns of `a` (n, d) with error epsilon, the condition
    number of `a @ R` is at most (1 + epsilon) / (1 - epsilon) (Rokhlin and Tygert, 2008).
    """
    check_sketch(sketch)
    a = as_matrix(a, "a")
    result = _precondition(sketch, as_operand(sketch, a))
    check_solution(result, sketch, a)
    return result


@jit_unless_scipy()
def _precondition(sketch: Sketch, a: Operand) -> Array:
    return whitener(sketch._apply(a))


def least_squares(
    sketch: Sketch, a: Matrix, b: Matrix, *, steps: int = 200, tolerance: float | None = None
) -> Solution:
    """Minimises `|a @ x - b|^2 / 2` to full accuracy, by preconditioned conjugate gradients.

    It starts from the sketch-and-solve answer, and runs CGLS on `a @ preconditioner(sketch, a)`
    (Rokhlin and Tygert, 2008). A random sketch of m rows shrinks the error by about `sqrt(d / m)`
    in each step, so 50 d to 100 d rows suit a very tall matrix. A poor sketch only costs steps.
    It works under `jit` and `vmap`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        b: Of shape (n,) or (n, responses).
        steps: The most steps to take.
        tolerance: As in `ihs`, for each response.

    Returns:
        A `Solution`, as from `ihs`.
    """
    data, steps, tolerance = _prepare(sketch, a, b, steps, tolerance)
    result = _conjugate_gradients(sketch, *data, tolerance, steps)
    check_solution(result.history, sketch, a, b)
    return result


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

    This is appendix B.4 of Li et al., "Learning the Positions in CountSketch". A fixed `step_size`
    converges if it is below twice Z1 (see `estimate_distortion`); by default a line search sets
    it. The other arguments and the result are those of `least_squares`, which is faster.
    """
    if step_size is not None:
        check_number("step_size", step_size)
    data, steps, tolerance = _prepare(sketch, a, b, steps, tolerance)
    result = _descend(sketch, *data, step_size, tolerance, steps)
    check_solution(result.history[0] if step_size is not None else result.history, sketch, a, b)
    return result


def _prepare(
    sketch: Sketch, a: Matrix, b: Matrix, steps: int, tolerance: float | None
) -> tuple[tuple[Operand, Array], int, float]:
    check_sketch(sketch)
    a, b = check_system(a, b)
    check_height(sketch, a)
    dtype = working_dtype(sketch.dtype, a.dtype, b.dtype)
    data = for_loops(a, dtype), dense_target(b, dtype)
    return data, check_count("steps", steps, minimum=0), tolerance_for(tolerance, dtype)


@jax.jit(static_argnames="steps")
def _descend(
    sketch: Sketch, a: Operand, b: Array, step_size: float | None, tolerance: float, steps: int
) -> Solution:
    metric = whitener(sketch._apply(a)), jnp.bool_(False)
    result = descend(as_system(a, b), lambda _: metric, None, steps, step_size, tolerance)
    return result._replace(x=result.x.reshape(-1, *b.shape[1:]))


@jax.jit(static_argnames="steps")
def _conjugate_gradients(
    sketch: Sketch, a: Operand, b: Array, tolerance: float, steps: int
) -> Solution:
    system = as_system(a, b)
    sketched = sketch._apply(a)
    frame = whitener(sketched)

    def squares(x: Array) -> Array:
        return (x**2).sum(axis=0, keepdims=True)

    def to_x(z: Array) -> Array:
        return system.unit * matmul(frame, z)

    def take_step(state: tuple) -> tuple:
        z, residual, direction, gain, stretch, history, is_done, count = state
        change = system.times(to_x(direction))
        length = jnp.where(is_done, 0, gain * reciprocal(squares(change)))
        residual -= length * change
        downhill = matmul(frame.T, system.downhill(residual))
        # The gain is measured by the sketch; the step lengths show if that is too large.
        new_gain, stretch = squares(downhill), jnp.maximum(stretch, length)
        is_done |= new_gain * stretch <= negligible_gain(system.b, residual, tolerance)[None, :]
        history = history.at[count + 1].set((residual**2).sum() / 2)
        turned = downhill + new_gain * reciprocal(gain) * direction
        z += length * direction
        return z, residual, turned, new_gain, stretch, history, is_done, count + 1

    def goes_on(state: tuple) -> Array:
        *_, history, is_done, count = state
        return ~is_done.all() & (count < steps) & jnp.isfinite(history[count])

    z = matmul(matmul(sketched, frame).T, sketch._apply(system.b))
    residual = system.b - system.times(to_x(z))
    # A poor sketch can give a start far worse than zero, whose rounding error would stay.
    is_worse = squares(residual) > squares(system.b)
    z, residual = jnp.where(is_worse, 0, z), jnp.where(is_worse, system.b, residual)
    downhill = matmul(frame.T, system.downhill(residual))
    history = jnp.zeros(steps + 1, z.dtype).at[0].set((residual**2).sum() / 2)
    gain = squares(downhill)
    start = z, residual, downhill, gain, jnp.ones_like(gain), history, gain == 0, jnp.int32(0)
    z, *_, history, is_done, count = lax.while_loop(goes_on, take_step, start)
    result = finish(to_x(z).reshape(-1, *b.shape[1:]), history, is_done.all(), count)
    return result._replace(history=result.history * system.unit * system.unit)
