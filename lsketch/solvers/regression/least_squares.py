"""`least_squares`: the iteration of `conjugate_gradients.py`, with the user's sketch.

It runs in NumPy if the matrix lies there, and is compiled otherwise.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator

from lsketch.backend.arrays import epsilon
from lsketch.backend.inverse import whitener
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_count, check_number, is_traced
from lsketch.core.matrices import Matrix, as_columns, as_matrix, is_bcoo, is_jax
from lsketch.operators import as_solvable
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable, on_device
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operator, check_sketch, host_matrix
from lsketch.solvers.regression.conjugate_gradients import (
    Preconditioner,
    Regression,
    from_sketch,
    has_converged,
    refine_by_both,
)
from lsketch.solvers.regression.lstsq import by_reference, by_sketch, regression_on_host
from lsketch.solvers.regression.system import (
    Solution,
    check_sketched_system,
    confirmed,
    dense_target,
    reference_sketch,
)
from lsketch.solvers.results import check_solution


@on_any_mesh
def least_squares(
    sketch: Sketch,
    a: Matrix | LinearOperator,
    b: Matrix,
    *,
    steps: int = 200,
    tolerance: float | None = None,
) -> Solution:
    """Minimises `|a @ x - b|^2 / 2` to working accuracy, by preconditioned conjugate gradients.

    It starts from the sketch-and-solve answer, and runs the iteration of `lstsq` on
    `a @ preconditioner(sketch, a)`. A random sketch of m rows shrinks the error by about
    `sqrt(d / m)` in each step, so 50 d to 100 d rows suit a very tall matrix. A random sketch of
    its own checks the result, and takes over if need be. The rank is decided as in `lstsq`. Unlike
    that, it works under `jit` and `vmap`, and without `jax_enable_x64` it rounds to float32.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO. Outside `jit`, also a
            SciPy `LinearOperator` with a transpose; sketching one takes d products.
        b: Of shape (n,) or (n, responses).
        steps: The most steps to take.
        tolerance: Stops when the error of `a @ x` is below this share of the residual, for each
            response. By default it goes on until x is as accurate as LAPACK's.

    Returns:
        A `Solution`, whose `converged` is as strict as that of `lstsq`. If there are several
        minimisers, `x` is one of them.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(2000, 6))
        >>> b = np.random.default_rng(1).normal(size=2000)
        >>> solution = lsketch.least_squares(lsketch.count_sketch(key, 300, 2000), a, b)
        >>> np.allclose(solution.x, np.linalg.lstsq(a, b)[0], atol=0.0001)
        True
        >>> solution.reason, int(solution.fallbacks)  # every step used the given sketch
        ('converged', 0)
    """
    if isinstance(a, LinearOperator):
        a = as_solvable(a, "a")
    a, b, dtype = check_sketched_system(sketch, a, b)
    steps = check_count("steps", steps, minimum=0)
    tolerance = 0.0 if tolerance is None else tolerance
    check_number("tolerance", tolerance)
    if is_jax(a) or is_bcoo(a) or is_traced(sketch, b, tolerance):
        operator = on_device(a, dtype, for_loops=True)
        result = _solve_in_jax(sketch, operator, dense_target(b, dtype), tolerance, steps=steps)
    else:
        with np.errstate(all="ignore"), one_blas_thread():
            problem = regression_on_host(a, b, dtype)
            given, reference = by_sketch(problem, host_matrix(sketch)), by_reference(problem, 0)
            result = to_jax(_solve(problem, given, reference, float(tolerance), steps, b.shape))
    is_spoiled = check_solution(result.history, sketch, a, b)
    return confirmed(result, a, b, is_spoiled)


@jit_if_traceable("steps")
def _solve_in_jax(
    sketch: Sketch, a: Operator, b: Float[Array, " n *responses"], tolerance: float, steps: int
) -> Solution:
    problem = Regression(a, as_columns(b))
    given = from_sketch(a.sketched_by(sketch), sketch.apply(problem.b), epsilon(b))
    embedded = a.sketched_by(reference_sketch(a))
    # The reference's guess is never used, so b need not be sketched for it.
    zeros = jnp.zeros((len(embedded), problem.b.shape[1]), b.dtype)
    reference = from_sketch(embedded, zeros, epsilon(b))
    return _solve(problem, given, reference, tolerance, steps, b.shape)


def _solve(
    problem: Regression,
    given: Preconditioner,
    reference: Preconditioner,
    tolerance: float,
    steps: int,
    b_shape: tuple[int, ...],
) -> Solution:
    end, fallbacks = refine_by_both(problem, given, reference, tolerance, steps)
    converged = has_converged(end, reference, b_shape[0], tolerance)
    x = end.x.reshape(-1, *b_shape[1:])
    return Solution._make([x, end.history, converged, end.steps, fallbacks])  # of either library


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
    result = _precondition(sketch, as_operator(sketch, a))
    check_solution(result, sketch, a)
    return result


@jit_if_traceable()
def _precondition(sketch: Sketch, a: Operator) -> Float[Array, "d d"]:
    return whitener(a.sketched_by(sketch))
