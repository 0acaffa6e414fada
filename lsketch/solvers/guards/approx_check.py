"""ApproxCheck: solving with a learned sketch and a random one, and keeping the better result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, matmul
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_columns, as_real
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import embedding
from lsketch.solvers.guards.mixed import AnySketch, random_rival
from lsketch.solvers.svd.factors import CenteredLowRank, LowRank

Residual = Callable[..., tuple[Matrix, Matrix, Matrix]]


class Checked(NamedTuple):
    """What `approx_check` returns."""

    solution: Any
    """The better of the solver's two results."""
    learned_won: Bool[Array, ""]
    """Whether it came from the learned sketch."""
    learned_cost: Float[Array, ""]
    """The estimated Frobenius norm of the residual matrix with the learned sketch."""
    random_cost: Float[Array, ""]
    """The same for the random sketch."""


@on_any_mesh
def approx_check(
    key: PRNGKeyArray,
    solver: Callable[..., Any],
    sketch: AnySketch,
    *problem: Matrix,
    residual: Residual | None = None,
    fallback: AnySketch | None = None,
    probes: int = 512,
    **options: Any,
) -> Checked:
    """Solves with the learned sketch and with a random one, and keeps the better solution.

    A solution's cost is the Frobenius norm of its residual matrix, such as `A - X` or `A x - b`.
    That matrix is never formed: its norm is estimated through a CountSketch on each side. The
    estimate has a relative standard deviation of at most about `probes ** -0.5`. The function
    works under `jit` and `vmap`. This is ApproxCheck: Algorithm 5 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611), and Algorithm 3 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        key: A JAX random key. The guarantee holds for matrices that do not depend on it.
        solver: Called as `solver(sketch, *problem, **options)`.
        sketch: The learned sketch, of shape (size, n), or a `TwoSidedSketch`.
        *problem: The solver's matrices.
        residual: For an objective of your own: `residual(solution, *problem)` returns
            `(left, right, target)`, and the cost is `|left @ right - target|_F`. It is not
            needed for `low_rank`, `low_rank_two_sided` or `regress`.
        fallback: The sketch to compare with; by default a CountSketch of the same size, or for a
            `TwoSidedSketch` one for each side.
        probes: The size of the two sketches that estimate the costs.
        **options: The solver's options.

    Returns:
        A `Checked`: the better solution, which sketch gave it, and both costs.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(1000, 100))
        >>> a[500:, 0] += 100  # a strong direction, in the later rows only
        >>> learned = lsketch.DenseSketch(np.eye(8, 1000))  # sees only the first 8 rows
        >>> checked = lsketch.approx_check(key, lsketch.low_rank, learned, a, rank=2)
        >>> bool(checked.learned_won), checked.solution.u.shape
        (False, (1000, 2))
    """
    check_key(key)
    if not callable(solver):
        raise TypeError(
            f"solver must be a function such as lsketch.low_rank, not {type(solver).__name__}: "
            "the order is approx_check(key, solver, sketch, a)."
        )
    probes = check_count("probes", probes)
    fallback_key, probe_key = jax.random.split(key)
    fallback = fallback or random_rival(fallback_key, sketch)
    solutions = [solver(rival, *problem, **options) for rival in (sketch, fallback)]
    residual = residual or _known_residual
    residuals = [residual(solution, *problem) for solution in solutions]
    learned_cost, random_cost = _estimate_costs(probe_key, residuals, probes, sketch.dtype)
    learned_won = (learned_cost <= random_cost) | jnp.isnan(random_cost)
    best = jax.tree.map(lambda learned, random: jnp.where(learned_won, learned, random), *solutions)
    return Checked(best, learned_won, learned_cost, random_cost)


def _known_residual(solution: Any, *problem: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The default `residual`, for a truncated SVD or for the coefficients of a regression."""
    if isinstance(solution, LowRank) and len(problem) == 1:
        (a,) = problem
        left = solution.u * solution.s[None, :]
        right = solution.vt
        if isinstance(solution, CenteredLowRank):
            left = jnp.hstack([left, jnp.ones_like(left[:, :1])])
            right = jnp.vstack([right, solution.mean[None, :]])
        return left, right, a
    if isinstance(solution, jax.Array) and len(problem) == 2:
        a, b = problem
        return a, solution, b
    raise TypeError(
        f"The cost of a {type(solution).__name__} is not known: pass residual=, a function that "
        "returns (left, right, target) for the cost |left @ right - target|."
    )


def _estimate_costs(
    key: PRNGKeyArray, residuals: list[tuple[Matrix, Matrix, Matrix]], probes: int, dtype: np.dtype
) -> list[Array]:
    """An estimate of `|left @ right - target|_F` for each residual matrix.

    All use the same two sketches, so that much of the error cancels when the costs are compared.
    """
    row_key, column_key = jax.random.split(key)
    _, _, first_target = residuals[0]
    height, width = _as_columns(first_target).shape
    rows = embedding(row_key, probes, height, dtype)
    columns = embedding(column_key, probes, width, dtype)
    sketched: dict[int, Array] = {}

    def on_the_left(x: Matrix) -> Array:
        if id(x) not in sketched:  # The user's matrix is in every residual, but is read only once.
            sketched[id(x)] = rows @ _as_columns(x)
        return sketched[id(x)]

    costs = []
    for left, right, target in residuals:
        shapes = [_as_columns(x).shape for x in (left, right, target)]
        inner = shapes[0][1]
        if shapes != [(height, inner), (inner, width), (height, width)]:
            raise ValueError(f"left @ right - target is not defined for the shapes {shapes}.")
        right_sketched = (columns @ _as_columns(right).T).T
        costs.append(_distance(on_the_left(left), right_sketched, on_the_left(target), columns))
    return costs


@jax.jit
def _distance(left: Array, right: Array, target: Array, columns: Sketch) -> Array:
    return frobenius_norm(matmul(left, right) - (columns @ target.T).T)


def _as_columns(given: Matrix) -> Matrix:
    return as_columns(as_real(given, "A factor of the residual"))
