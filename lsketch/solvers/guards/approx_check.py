"""Worst-case guarantees for a learned sketch, on matrices unlike its training set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_columns, as_real
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import frobenius_norm, matmul
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import count_sketch, embedding
from lsketch.sketches.stacked import stack
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided, two_sided_sketch
from lsketch.solvers.svd.factors import CenteredLowRank, LowRank

AnySketch = Sketch | TwoSidedSketch
Residual = Callable[..., tuple[Matrix, Matrix, Matrix]]


class Checked(NamedTuple):
    """What `approx_check` returns."""

    solution: Any
    """The better of the solver's two results."""
    learned_won: Bool[Array, ""]
    """Whether it came from the learned sketch."""
    learned_cost: Float[Array, ""]
    """The estimated Frobenius norm of the learned sketch's residual."""
    random_cost: Float[Array, ""]
    """The same for the random sketch."""


def mixed_sketch(key: PRNGKeyArray, sketch: AnySketch, *, size: int | None = None) -> Any:
    """Stacks a CountSketch under a learned sketch, which gives it the random one's guarantee.

    On every matrix, `low_rank` then does at least as well as with either part, and `kmeans` keeps
    the random part's approximation factor. This is MixedSketch, from Li et al., "Learning the
    Positions in CountSketch", appendix D.1. It does not guard regression: use `approx_check`.

    Args:
        key: A JAX random key.
        sketch: Of shape (m, n), or a `TwoSidedSketch`. Then S and R both grow, and the inner
            sketches are drawn anew: Theorem D.2 needs random ones, and holds up to their error.
        size: The number of random rows; by default m.

    Returns:
        A sketch of shape (m + size, n), whose first m rows are `sketch`.
    """
    check_key(key)
    if isinstance(sketch, TwoSidedSketch):
        return _on_both_sides(key, sketch, lambda key, part: mixed_sketch(key, part, size=size))
    return stack(sketch, _random_like(key, sketch, size))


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

    For example, `approx_check(key, low_rank, sketch, a, rank=10).solution`. Each cost is estimated
    through a CountSketch on both sides of the residual, which is never formed. The estimate of
    the norm has a relative standard deviation of at most about `probes ** -0.5`. This is
    ApproxCheck: Algorithm 5 of Li et al., "Learning the Positions in CountSketch", and Algorithm 3
    of "A Framework for Learned CountSketch". It works under `jit` and `vmap`.

    Args:
        key: A JAX random key. The guarantee holds for matrices that do not depend on it.
        solver: Called as `solver(sketch, *problem, **options)`.
        sketch: The learned sketch.
        *problem: The solver's matrices.
        residual: For an objective of your own: `residual(solution, *problem)` returns
            `(left, right, target)`, and the cost is `|left @ right - target|_F`. Low-rank
            approximation and least squares need none.
        fallback: The rival of `sketch`; by default CountSketches of the same size.
        probes: The size of the two sketches that estimate the costs.
        **options: The solver's options.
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
    residuals = [(residual or _known_residual)(solution, *problem) for solution in solutions]
    learned_cost, random_cost = _estimate_costs(probe_key, residuals, probes, sketch.dtype)
    learned_won = (learned_cost <= random_cost) | jnp.isnan(random_cost)
    best = jax.tree.map(lambda learned, random: jnp.where(learned_won, learned, random), *solutions)
    return Checked(best, learned_won, learned_cost, random_cost)


def random_rival(key: PRNGKeyArray, sketch: AnySketch) -> Any:
    """CountSketches of the same sizes as `sketch`."""
    if isinstance(sketch, TwoSidedSketch):
        return _on_both_sides(key, sketch, _random_like)
    return _random_like(key, sketch)


def _random_like(key: PRNGKeyArray, sketch: Sketch, size: int | None = None) -> Sketch:
    check_sketch(sketch)
    size = sketch.shape[0] if size is None else size
    return count_sketch(key, size, sketch.shape[1], dtype=sketch.dtype)


def _on_both_sides(
    key: PRNGKeyArray, sketches: TwoSidedSketch, change: Callable[[PRNGKeyArray, Sketch], Sketch]
) -> TwoSidedSketch:
    check_two_sided(sketches)
    left_key, right_key, inner_key = jax.random.split(key, 3)
    left, right = change(left_key, sketches.left), change(right_key, sketches.right)
    return two_sided_sketch(inner_key, left, right)


def _known_residual(solution: Any, *problem: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    if isinstance(solution, LowRank) and len(problem) == 1:
        left, right = solution.u * solution.s[None, :], solution.vt
        if isinstance(solution, CenteredLowRank):
            left = jnp.hstack([left, jnp.ones_like(left[:, :1])])
            right = jnp.vstack([right, solution.mean[None, :]])
        return left, right, problem[0]
    if isinstance(solution, jax.Array) and len(problem) == 2:
        return problem[0], solution, problem[1]
    raise TypeError(
        f"The cost of a {type(solution).__name__} is not known: pass residual=, a function that "
        "returns (left, right, target) for the cost |left @ right - target|."
    )


def _estimate_costs(
    key: PRNGKeyArray, residuals: list[tuple[Matrix, Matrix, Matrix]], probes: int, dtype: np.dtype
) -> list[Array]:
    """One pair of probes serves all residuals, so that much of its error cancels between them."""
    row_key, column_key = jax.random.split(key)
    height, width = _as_columns(residuals[0][2]).shape
    rows = embedding(row_key, probes, height, dtype)
    columns = embedding(column_key, probes, width, dtype)
    sketched: dict[int, Array] = {}

    def on_the_left(x: Matrix) -> Array:
        if id(x) not in sketched:  # the user's matrix is in every residual, and is read once
            sketched[id(x)] = rows @ _as_columns(x)
        return sketched[id(x)]

    costs = []
    for left, right, target in residuals:
        shapes = [_as_columns(x).shape for x in (left, right, target)]
        if shapes != [(height, shapes[0][1]), (shapes[0][1], width), (height, width)]:
            raise ValueError(f"left @ right - target is not defined for the shapes {shapes}.")
        right_sketched = (columns @ _as_columns(right).T).T
        costs.append(_distance(on_the_left(left), right_sketched, on_the_left(target), columns))
    return costs


@jax.jit
def _distance(left: Array, right: Array, target: Array, columns: Sketch) -> Array:
    return frobenius_norm(matmul(left, right) - (columns @ target.T).T)


def _as_columns(given: Matrix) -> Matrix:
    return as_columns(as_real(given, "A factor of the residual"))
