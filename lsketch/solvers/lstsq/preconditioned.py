"""Sketch and precondition: least squares as accurate as LAPACK's in the same precision."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator

from lsketch.core.checks import check_count, check_number
from lsketch.core.implicit import as_solvable
from lsketch.core.linalg.inverse import whitener
from lsketch.core.matrices import Matrix, as_matrix, working_dtype
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import Operand, jit_unless_on_host
from lsketch.sketches.base import Sketch, as_operand, check_height, check_sketch
from lsketch.solvers.lstsq.conjugate_gradients import conjugate_gradients
from lsketch.solvers.lstsq.descent import descend
from lsketch.solvers.lstsq.system import (
    Solution,
    as_system,
    check_system,
    dense_target,
    for_loops,
    tolerance_for,
)
from lsketch.solvers.results import check_solution


@on_any_mesh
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


@jit_unless_on_host()
def _precondition(sketch: Sketch, a: Operand) -> Array:
    return whitener(sketch.apply(a))


@on_any_mesh
def least_squares(
    sketch: Sketch, a: Matrix, b: Matrix, *, steps: int = 200, tolerance: float | None = None
) -> Solution:
    """Minimises `|a @ x - b|^2 / 2` to working accuracy, by preconditioned conjugate gradients.

    It starts from the sketch-and-solve answer, and runs CGLS on `a @ preconditioner(sketch, a)`
    (Rokhlin and Tygert, 2008). A random sketch of m rows shrinks the error by about `sqrt(d / m)`
    in each step, so 50 d to 100 d rows suit a very tall matrix. If the sketch is too poor to
    prove the result, a random one takes over. With its columns scaled alike, a direction of `a`
    below 8 eps of the strongest counts as zero. It works under `jit` and `vmap`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO. Outside `jit`, also a
            SciPy `LinearOperator` with a transpose; sketching one takes d products.
        b: Of shape (n,) or (n, responses).
        steps: The most steps to take.
        tolerance: As in `ihs`, for each response.

    Returns:
        A `Solution`, as from `ihs`.
    """
    is_operator = isinstance(a, LinearOperator)
    a = as_solvable(a, "a") if is_operator else a
    data, steps, tolerance = _prepare(sketch, a, b, steps, tolerance)
    # An operator's products are Python calls, so the loop around them runs in Python too.
    with jax.disable_jit() if is_operator else contextlib.nullcontext():
        result = conjugate_gradients(sketch, *data, tolerance, steps)
    check_solution(result.history, sketch, a, b)
    return result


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
    metric = whitener(sketch.apply(a)), jnp.bool_(False)
    result = descend(as_system(a, b), lambda _: metric, None, steps, step_size, tolerance)
    return result._replace(x=result.x.reshape(-1, *b.shape[1:]))
