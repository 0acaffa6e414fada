"""The normal equations, solved by sketch-preconditioned gradient descent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend.arrays import frobenius_norm, matmul, reciprocal
from lsketch.backend.inverse import whitener
from lsketch.backend.on_jax import while_loop
from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_count, check_number
from lsketch.core.matrices import Matrix, as_matrix, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.solvers.regression.system import (
    Solution,
    confirmed,
    finish,
    reference_preconditioner,
    tolerance_for,
)
from lsketch.solvers.results import check_solution

# Measured with the reference preconditioner, the residual may be this many times the tolerance.
_REFERENCE_SLACK = 4


class _NormalIterate(NamedTuple):
    """What one step hands to the next, in the notation of `solve_normal_equations`."""

    z: Float[Array, " d"]
    """The iterate, divided by `|R^T y|`."""
    best_z: Float[Array, " d"]
    """The iterate with the least residual so far."""
    residual: Float[Array, " d"]
    """`R^T y / |R^T y| - M z`."""
    history: Float[Array, " entries"]
    steps: Int[Array, ""]


def solve_normal_equations(
    r: Float[Array, "d d"],
    a: Operator,
    y: Float[Array, " d"],
    step_size: float | None,
    tolerance: float,
    steps: int,
) -> Solution:
    """The fast regression solver in appendix B.3 of Li et al., for `A'A x = y`.

    Given R for which `S A R` is orthonormal, it runs gradient descent on `|M z - R'y|^2 / 2` with
    `M = (A R)' A R`, and returns `R z`. The paper's eta is `step_size`.

    Departures: the paper prints y for `R'y`, with which `R z` would not solve the equations.
    Without a `step_size`, an exact line search sets eta. It returns the best iterate, not the last.
    """
    target = matmul(r.T, y)
    unit = frobenius_norm(target)

    def m_times(z: Float[Array, " d"]) -> Float[Array, " d"]:
        return matmul(_gram_times(a, matmul(r, z)), r)

    def take_step(last: _NormalIterate) -> _NormalIterate:
        negative_gradient = m_times(last.residual)
        change = m_times(negative_gradient)
        best_length = (negative_gradient**2).sum() * reciprocal((change**2).sum())
        length = best_length if step_size is None else step_size
        residual = last.residual - length * change
        z = last.z + length * negative_gradient
        size = jnp.linalg.norm(residual)
        is_past = jnp.arange(steps + 1, dtype=last.steps.dtype) <= last.steps
        least_size = jnp.where(is_past, last.history, jnp.inf).min()
        return _NormalIterate(
            z=z,
            best_z=jnp.where(size <= least_size, z, last.best_z),
            residual=residual,
            history=last.history.at[last.steps + 1].set(size),
            steps=last.steps + 1,
        )

    def goes_on(last: _NormalIterate) -> Bool[Array, ""]:
        size = last.history[last.steps]
        return (size > tolerance) & (last.steps < steps) & jnp.isfinite(size)

    residual = target * reciprocal(unit)
    history = jnp.zeros(steps + 1, y.dtype).at[0].set(jnp.linalg.norm(residual))
    start = _NormalIterate(jnp.zeros_like(y), jnp.zeros_like(y), residual, history, jnp.int32(0))
    end = while_loop(goes_on, take_step, start)
    x = unit * matmul(r, end.best_z)
    converged = end.history[end.steps] <= tolerance
    return finish(x, end.history, converged, end.steps)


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
    `|M z - R^T y|^2 / 2` and returns `R z`, as in appendix B.3 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). Convergence is linear, at a rate set by
    the sketch and not by `a`.

    Args:
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        y: A vector of shape (d,), in the row space of `a`.
        steps: The most steps to take. Each reads `a` four times.
        step_size: A fixed step, as in the paper. By default an exact line search sets it.
        tolerance: The relative residual at which to stop; by default `sqrt(eps)`.

    Returns:
        A `Solution` whose history is the relative residual `|M z - R^T y| / |R^T y|`.
    """
    check_sketch(sketch)
    a = as_matrix(a, "a")
    y = to_float(y, "y")
    check_height(sketch, a)
    if y.shape != a.shape[1:]:
        raise ValueError(f"y must have an entry for each of a's {a.shape[1]} columns: {y.shape}.")
    if step_size is not None:
        check_number("step_size", step_size)
    dtype = working_dtype(sketch.dtype, a.dtype, y.dtype)
    tolerance = tolerance_for(tolerance, dtype)
    steps = check_count("steps", steps, minimum=0)
    operator = on_device(a, dtype, for_loops=True)
    result = _checked_regression(sketch, operator, y.astype(dtype), step_size, tolerance, steps)
    check_solution(result.history[0], sketch, a)
    return confirmed(result, a, np.zeros(a.shape[0]))


@jax.jit(static_argnames="steps")
def _checked_regression(
    sketch: Sketch,
    a: Operator,
    y: Float[Array, " d"],
    step_size: float | None,
    tolerance: float,
    steps: int,
) -> Solution:
    """`solve_normal_equations`, with convergence confirmed by the reference preconditioner.

    A poor sketch can make a large residual look small, so its own measure is not enough.
    """
    result = solve_normal_equations(
        whitener(a.sketched_by(sketch)), a, y, step_size, tolerance, steps
    )
    reference = reference_preconditioner(a)
    residual = _gram_times(a, result.x) - y
    residual_norm = frobenius_norm(matmul(reference.T, residual))
    y_norm = frobenius_norm(matmul(reference.T, y))
    allowed = jnp.maximum(_REFERENCE_SLACK * tolerance, jnp.finfo(y.dtype).eps ** 0.25)
    return result._replace(converged=result.converged & (residual_norm <= allowed * y_norm))


def _gram_times(a: Operator, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """`a.T @ a @ x`."""
    return a.adjoint_times(a.times(x[:, None]))[:, 0]
