"""Sketch and precondition: least squares as accurate as LAPACK's in the same precision."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator

from lsketch.backend.inverse import whitener
from lsketch.core.checks import check_count, check_number
from lsketch.core.matrices import Matrix, as_matrix, working_dtype
from lsketch.operators import as_solvable
from lsketch.operators.products import Operand, for_loops, jit_unless_on_host
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operand, check_height, check_sketch
from lsketch.solvers.lstsq.conjugate_gradients import conjugate_gradients
from lsketch.solvers.lstsq.descent import descend
from lsketch.solvers.lstsq.system import (
    Solution,
    as_system,
    check_system,
    dense_target,
    tolerance_for,
)
from lsketch.solvers.results import check_solution


@on_any_mesh
def preconditioner(sketch: Sketch, a: Matrix) -> Float[Array, "d d"]:
    """An invertible R for which `sketch @ a @ R` has orthonormal columns.

    If the sketch embeds the columns of `a` with error epsilon, the condition number of `a @ R` is
    at most (1 + epsilon) / (1 - epsilon) (Rokhlin and Tygert, 2008). If `sketch @ a` is rank
    deficient, the columns of `sketch @ a @ R` beyond its rank are zero.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.

    Returns:
        R, of shape (d, d).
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
    in each step, so 50 d to 100 d rows suit a very tall matrix. If the given sketch cannot
    prove the result optimal, a random sketch checks it, and takes over if need be. A singular value
    below 8 eps of the largest, once the columns of `a` are scaled alike, counts as zero. It works
    under `jit` and `vmap`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO. Outside `jit`, also a
            SciPy `LinearOperator` with a transpose; sketching one takes d products.
        b: Of shape (n,) or (n, responses).
        steps: The most steps to take.
        tolerance: As in `ihs`, for each response.

    Returns:
        A `Solution`, as from `ihs`.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(2000, 6))
        >>> b = np.random.default_rng(1).normal(size=2000)
        >>> solution = lsketch.least_squares(lsketch.count_sketch(key, 300, 2000), a, b)
        >>> np.allclose(solution.x, np.linalg.lstsq(a, b)[0], atol=0.0001)
        True
        >>> solution.reason, int(solution.fallbacks)  # every step used the given sketch
        ('converged', 0)
    """
    is_operator = isinstance(a, LinearOperator)
    if is_operator:
        a = as_solvable(a, "a")
    operand, target, dtype = _prepare(sketch, a, b)
    steps = check_count("steps", steps, minimum=0)
    tolerance = tolerance_for(tolerance, dtype)
    # An operator's products are Python calls, so the loop around them runs in Python too.
    with jax.disable_jit() if is_operator else contextlib.nullcontext():
        result = conjugate_gradients(sketch, operand, target, tolerance, steps)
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
    operand, target, dtype = _prepare(sketch, a, b)
    steps = check_count("steps", steps, minimum=0)
    tolerance = tolerance_for(tolerance, dtype)
    result = _descend(sketch, operand, target, step_size, tolerance, steps)
    # A fixed step may diverge on finite data, so then only the start must be finite.
    must_be_finite = result.history if step_size is None else result.history[0]
    check_solution(must_be_finite, sketch, a, b)
    return result


def _prepare(sketch: Sketch, a: Matrix, b: Matrix) -> tuple[Operand, Array, np.dtype]:
    """Checks the system. Returns a and b as the loops take them, and their common dtype."""
    check_sketch(sketch)
    a, b = check_system(a, b)
    check_height(sketch, a)
    dtype = working_dtype(sketch.dtype, a.dtype, b.dtype)
    return for_loops(a, dtype), dense_target(b, dtype), dtype


@jax.jit(static_argnames="steps")
def _descend(
    sketch: Sketch, a: Operand, b: Array, step_size: float | None, tolerance: float, steps: int
) -> Solution:
    fixed_preconditioner = whitener(sketch.apply(a))
    is_fallback = jnp.bool_(False)
    result = descend(
        as_system(a, b),
        preconditioner_at=lambda _: (fixed_preconditioner, is_fallback),
        project=None,
        steps=steps,
        step_size=step_size,
        tolerance=tolerance,
    )
    return result._replace(x=result.x.reshape(-1, *b.shape[1:]))
