"""What the least-squares solvers share: their checks, their view of the data, and their result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from lsketch.core.checks import check_number
from lsketch.core.matrices import Matrix, as_columns, as_matrix, as_real
from lsketch.operators.base import Operator
from lsketch.operators.products import Operand, left_product, right_product


class Solution(NamedTuple):
    """The result of an iterative solver."""

    x: Array
    """The best iterate."""
    history: Float[Array, " most_steps+1"]
    """The objective at the start and after each step, padded with its final value."""
    converged: Bool[Array, ""]
    """Whether `x` meets the tolerance, or its objective is within a share `sqrt(eps)` of the
    minimum. A poor sketch cannot fool this test. See also `reason`."""
    steps: Int[Array, ""]
    """How many steps were taken."""
    fallbacks: Int[Array, ""]
    """How many steps used a random sketch in place of the given one: either the guard of `ihs`,
    or the solver's own sketch, which takes over when the given one stops short."""

    @property
    def reason(self) -> Any:
        """Why the solver stopped, as a string or an array of them. Use it outside `jit`.

        It is "converged", "diverged" (the objective rose, or is not finite), "out of steps", or
        "stalled" (rounding hides any further gain: try float64, or rescale the columns).
        """
        history = np.asarray(self.history)
        cases = {
            "converged": np.asarray(self.converged),
            "diverged": ~(history[..., -1] <= history[..., 0]),
            "out of steps": np.asarray(self.steps) == history.shape[-1] - 1,
        }
        reasons = np.select(list(cases.values()), list(cases), "stalled")
        return reasons if reasons.ndim else str(reasons)


class System(NamedTuple):
    """The problem `a @ x = unit * b`, scaled so that squared residuals do not overflow.

    x is in the user's units, while b and every residual `b - a @ x / unit` are divided by `unit`.
    """

    a: Operand
    b: Float[Array, "n responses"]
    """The scaled right-hand sides. Each column is a *response*."""
    unit: Float[Array, ""]
    """The largest absolute entry of the user's b, or one if that is zero."""

    def times(self, x: Float[Array, "d responses"]) -> Float[Array, "n responses"]:
        """`a @ x / unit`."""
        return right_product(self.a, x) / self.unit

    def negative_gradient(
        self, residual: Float[Array, "n responses"]
    ) -> Float[Array, "d responses"]:
        """`a.T @ residual`: the direction of steepest descent for the squared residual."""
        return left_product(residual.T, self.a).T


def check_system(a: Any, b: Any) -> tuple[Matrix, Matrix]:
    """Returns a matrix and a right-hand side whose shapes fit."""
    if not isinstance(a, Operator):
        a = as_matrix(a, "a")
    b = as_real(b, "b")
    if b.ndim not in (1, 2) or b.shape[0] != a.shape[0] or 0 in b.shape:
        raise ValueError(
            f"a has {a.shape[0]} rows, so b must have the shape ({a.shape[0]},) or "
            f"({a.shape[0]}, responses), but has {b.shape}."
        )
    return a, b


def dense_target(b: Matrix, dtype: DTypeLike) -> Array:
    """`b` as a dense JAX array, since residuals are dense."""
    with np.errstate(over="ignore"):  # `check_solution` reports an overflow, with its cause.
        return jnp.asarray(b if isinstance(b, np.ndarray | jax.Array) else b.todense(), dtype)


def as_system(a: Operand, b: Array) -> System:
    """The `System` for `a @ x = b`, with `b` scaled to a largest absolute entry of one."""
    unit = jnp.abs(b).max()
    unit = jnp.where(unit == 0, 1, unit)
    return System(a, as_columns(b) / unit, unit)


def tolerance_for(tolerance: float | None, dtype: DTypeLike) -> float:
    """The checked tolerance. The default, `sqrt(eps)`, gives the objective to a relative eps."""
    if tolerance is None:
        return float(np.finfo(np.dtype(dtype)).eps) ** 0.5
    check_number("tolerance", tolerance)
    return tolerance


def finish(
    x: Array, history: Array, converged: Array, steps: Array, fallbacks: Any = 0
) -> Solution:
    """The `Solution`, with its history padded after the last step.

    If the first objective is not finite then neither is the data, and x is set to NaN.
    """
    is_finite_data = jnp.isfinite(history[0])
    history = jnp.where(jnp.arange(len(history)) <= steps, history, history[steps])
    converged &= jnp.isfinite(history[-1]) & jnp.isfinite(x).all()
    return Solution(
        jnp.where(is_finite_data, x, jnp.nan), history, converged, steps, jnp.int32(fallbacks)
    )
