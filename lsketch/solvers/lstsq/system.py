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
    """The best point that was passed."""
    history: Float[Array, " most_steps+1"]
    """The objective at the start and after each step. After the last, its final value repeats."""
    converged: Bool[Array, ""]
    """Whether `x` is optimal, by a test that does not rest on the given sketch: within the
    tolerance, or within a share `sqrt(eps)` of the least objective. See also `reason`."""
    steps: Int[Array, ""]
    """How many steps were taken."""
    fallbacks: Int[Array, ""]
    """In how many of them a guard replaced the given sketch with a random one."""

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
    """`a @ x = unit * b`. Residuals are counted in `unit`, so that their squares stay in range."""

    a: Operand
    b: Float[Array, "n responses"]
    unit: Float[Array, ""]

    def times(self, x: Float[Array, "d responses"]) -> Float[Array, "n responses"]:
        """`a @ x / unit`."""
        return right_product(self.a, x) / self.unit

    def downhill(self, residual: Float[Array, "n responses"]) -> Float[Array, "d responses"]:
        """`a.T @ residual`."""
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
    with np.errstate(over="ignore"):  # reported later, with its cause
        return jnp.asarray(b if isinstance(b, np.ndarray | jax.Array) else b.todense(), dtype)


def as_system(a: Operand, b: Array) -> System:
    """Scales `b` to a largest entry of one."""
    unit = jnp.abs(b).max()
    unit = jnp.where(unit == 0, 1, unit)
    return System(a, as_columns(b) / unit, unit)


def tolerance_for(tolerance: float | None, dtype: DTypeLike) -> float:
    """By default the root of the dtype's precision, which gives the objective to that precision."""
    if tolerance is None:
        return float(np.finfo(np.dtype(dtype)).eps) ** 0.5
    check_number("tolerance", tolerance)
    return tolerance


def finish(
    x: Array, history: Array, converged: Array, steps: Array, fallbacks: Any = 0
) -> Solution:
    """Fills up the history. A start that is not finite, which means such data, spoils the rest."""
    is_sound = jnp.isfinite(history[0])
    history = jnp.where(jnp.arange(len(history)) <= steps, history, history[steps])
    converged &= jnp.isfinite(history[-1]) & jnp.isfinite(x).all()
    return Solution(
        jnp.where(is_sound, x, jnp.nan), history, converged, steps, jnp.int32(fallbacks)
    )
