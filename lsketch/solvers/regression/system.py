"""What the solvers in JAX share: their checks, their result, and their test of convergence.

The *gain* at a point is the amount by which the squared residual can still fall: `g' (A'A)^+ g`,
for the gradient g. A solver estimates it as `|R' g|^2`, with its preconditioner R. But if the
user's sketch lengthens some vector `A x` greatly, that estimate can be far too small. So solvers
confirm it with the *reference preconditioner*, which comes from a random sketch of their own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.inverse import whitener
from lsketch.core.checks import check_number, is_traced
from lsketch.core.matrices import Matrix, as_matrix, as_real, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.rounding import is_narrowed
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.sketches.random import identity_sketch, sparse_jl_sketch
from lsketch.solvers.regression.conjugate_gradients import (
    LEAST_ROWS,
    RANK_CUTOFF,
    REFERENCE_ROWS_PER_COLUMN,
)
from lsketch.solvers.regression.lstsq import check_right_side, survives_float32


class Solution(NamedTuple):
    """The result of an iterative solver."""

    x: Array
    """The best iterate."""
    history: Float[Array, "*batch entries"]
    """The objective at the start and after each step, padded with its final value."""
    converged: Bool[Array, "*batch"]
    """Whether `x` meets the tolerance, or its objective is within a share `sqrt(eps)` of the
    minimum; `least_squares` asks for more. A poor sketch cannot fool this test. It also fails if
    the data was rounded to float32, and is too ill conditioned for that. See also `reason`."""
    steps: Int[Array, "*batch"]
    """How many steps were taken."""
    fallbacks: Int[Array, "*batch"]
    """How many steps used a random sketch in place of the given one: either the guard of `ihs`,
    or the solver's own sketch, which takes over when the given one stops short."""

    @property
    def reason(self) -> str | np.ndarray:
        """Why the solver stopped, as a string or an array of them. Use it outside `jit`.

        It is "converged", "diverged" (the objective rose, or is not finite), "out of steps", or
        "stalled" (rounding hides the solution: try float64, or rescale the columns).
        """
        history = np.asarray(self.history)
        cases = {
            "converged": np.asarray(self.converged),
            "diverged": ~(history[..., -1] <= history[..., 0]),
            "out of steps": np.asarray(self.steps) == history.shape[-1] - 1,
        }
        reasons = np.select(list(cases.values()), list(cases), "stalled")
        return reasons if reasons.ndim else str(reasons)


def reference_preconditioner(a: Operator) -> Float[Array, "d d"]:
    """R for which `A R` is nearly orthonormal, from a random sketch with a fixed key."""
    return whitener(a.sketched_by(reference_sketch(a)), cutoff=RANK_CUTOFF)


def reference_sketch(a: Operator) -> Sketch:
    """The sketch behind `reference_preconditioner`."""
    return embedding_for(jax.random.key(0), a, REFERENCE_ROWS_PER_COLUMN)


def embedding_for(key: PRNGKeyArray, a: Operator, rows_per_column: int) -> Sketch:
    """A sparse JL sketch, or the identity if A has no more rows than that sketch would."""
    n, d = a.shape
    size = max(rows_per_column * d, LEAST_ROWS)
    if n <= size:
        return identity_sketch(n, n, a.dtype)
    return sparse_jl_sketch(key, size, n, dtype=a.dtype)


def finish(
    x: Float[Array, " d *responses"],
    history: Float[Array, " entries"],
    converged: Bool[Array, ""],
    steps: Int[Array, ""],
    fallbacks: Int[Array, ""] | int = 0,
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


def confirmed(
    solution: Solution, a: Matrix | Operator, b: Matrix, is_spoiled: bool = False
) -> Solution:
    """The solution, which has not converged if the cast to float32 may have lost the true one.

    A solver sees only the rounded data, in which a weak direction of A may have vanished.
    `is_spoiled` is the finding of `check_solution`, which also notices lost digits of b.
    """
    is_rounded = is_narrowed(a, solution.x) and not is_traced(solution, b)
    if is_rounded and solution.converged and not is_spoiled:
        is_spoiled = not survives_float32(a, b, np.asarray(solution.x))
    return solution._replace(converged=jnp.bool_(False)) if is_spoiled else solution


def check_system(a: Any, b: Any) -> tuple[Matrix | Operator, Matrix]:
    """Returns a matrix and a right-hand side whose shapes fit."""
    if not isinstance(a, Operator):
        a = as_matrix(a, "a")
    b = as_real(b, "b")
    check_right_side(a.shape, b.shape)
    return a, b


def check_sketched_system(
    sketch: Sketch, a: Any, b: Any
) -> tuple[Matrix | Operator, Matrix, np.dtype]:
    """`check_system`, for a sketch that must fit too. Also returns the dtype to compute in."""
    check_sketch(sketch)
    a, b = check_system(a, b)
    check_height(sketch, a)
    return a, b, working_dtype(sketch.dtype, a.dtype, b.dtype)


def dense_target(b: Matrix, dtype: DTypeLike) -> Array:
    """`b` as a dense JAX array, since residuals are dense."""
    with np.errstate(over="ignore"):  # `check_solution` reports an overflow, with its cause.
        return jnp.asarray(b if isinstance(b, np.ndarray | jax.Array) else b.todense(), dtype)


def tolerance_for(tolerance: float | None, dtype: DTypeLike) -> float:
    """The checked tolerance. The default, `sqrt(eps)`, gives the objective to a relative eps."""
    if tolerance is None:
        return float(np.finfo(np.dtype(dtype)).eps) ** 0.5
    check_number("tolerance", tolerance)
    return tolerance
