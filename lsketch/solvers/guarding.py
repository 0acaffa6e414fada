"""The two ways in which a random sketch guards a learned one, from appendix D.1 of Li et al.

ApproxCheck solves with both, and keeps the better result. MixedSketch stacks them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, matmul
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_columns, as_real
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import count_sketch, embedding
from lsketch.sketches.stacked import stack
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided, two_sided_sketch
from lsketch.solvers.results import CenteredLowRank, LowRank

AnySketch = Sketch | TwoSidedSketch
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


def keep_the_better(
    key: PRNGKeyArray,
    solve: Callable[[AnySketch], Any],
    residual_of: Callable[[Any], tuple[Matrix, Matrix, Matrix]],
    learned: AnySketch,
    classical: AnySketch,
    probes: int,
) -> Checked:
    """ApproxCheck: Algorithm 5 of Li et al., and for any cost Algorithm 3 of the framework paper.

    1. Solve with the learned sketch, and with the classical one. Each solution has a residual
       matrix `M = left @ right - target`; for low rank, that is `P Q - A`.
    2. Draw CountSketches S and R of `probes` rows, which is the papers' `1 / beta^2`.
    3. Estimate each cost as `|S M R'|_F`. The papers square it, which changes no choice.
    4. Return the solution with the lower cost.

    A side of M that is no longer than `probes` is not sketched.
    """
    solutions = [solve(learned), solve(classical)]
    residuals = _as_matrices([residual_of(solution) for solution in solutions])

    n, d = residuals[0][2].shape
    s_key, r_key = jax.random.split(key)
    s, r = embedding(s_key, probes, n, learned.dtype), embedding(r_key, probes, d, learned.dtype)
    learned_cost, random_cost = _sketched_norms(s, residuals, r)

    learned_won = (learned_cost <= random_cost) | jnp.isnan(random_cost)
    best = jax.tree.map(lambda first, second: jnp.where(learned_won, first, second), *solutions)
    return Checked(best, learned_won, learned_cost, random_cost)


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
    return keep_the_better(
        probe_key,
        solve=lambda rival: solver(rival, *problem, **options),
        residual_of=lambda solution: (residual or _known_residual)(solution, *problem),
        learned=sketch,
        classical=fallback,
        probes=probes,
    )


def mixed_sketch(key: PRNGKeyArray, sketch: AnySketch, *, size: int | None = None) -> Any:
    """Stacks a CountSketch under a learned sketch, which gives it the random one's guarantee.

    On every matrix, `low_rank` without `oversample` then does at least as well as with either part,
    and `kmeans` keeps the random part's approximation factor. This is MixedSketch, appendix D.1 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). It does not guard regression: use
    `approx_check`.

    Args:
        key: A JAX random key.
        sketch: Of shape (m, n), or a `TwoSidedSketch`. For the latter, both outer sketches grow,
            and new inner sketches are drawn, even for a pair. The paper's Theorem D.2 needs random
            inner sketches, and holds up to their error.
        size: The number of random rows; by default m.

    Returns:
        A sketch of shape (m + size, n), whose first m rows are `sketch`.

    Examples:
        >>> learned = lsketch.DenseSketch(np.eye(4, 40))
        >>> lsketch.mixed_sketch(key, learned, size=12).shape
        (16, 40)
    """
    check_key(key)
    if isinstance(sketch, TwoSidedSketch):
        return _on_both_sides(key, sketch, lambda key, part: mixed_sketch(key, part, size=size))
    return stack(sketch, _random_like(key, sketch, size))


def random_rival(key: PRNGKeyArray, sketch: AnySketch) -> Any:
    """A CountSketch of the shape of `sketch`; if two-sided, one for each side, and inner ones."""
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
    """Applies `change` to both outer sketches, and draws new inner ones."""
    check_two_sided(sketches)
    left_key, right_key, inner_key = jax.random.split(key, 3)
    left, right = change(left_key, sketches.left), change(right_key, sketches.right)
    return two_sided_sketch(inner_key, left, right)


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


def _as_matrices(residuals: list[tuple]) -> list[tuple]:
    """Checks each `(left, right, target)`. A vector becomes a column. Shared ones stay shared."""
    distinct = {id(x): x for residual in residuals for x in residual}
    checked = {i: as_columns(as_real(x, "A factor of the residual")) for i, x in distinct.items()}
    residuals = [tuple(checked[id(x)] for x in residual) for residual in residuals]
    n, d = residuals[0][2].shape
    for residual in residuals:
        shapes, inner = [x.shape for x in residual], residual[0].shape[1]
        if shapes != [(n, inner), (inner, d), (n, d)]:
            raise ValueError(f"left @ right - target is not defined for the shapes {shapes}.")
    return residuals


def _sketched_norms(s: Sketch, residuals: list[tuple], r: Sketch) -> list[Array]:
    """`|S (left @ right - target) R'|_F` for each residual matrix, which is never formed.

    All use the same two sketches, so that much of the error cancels when the costs are compared.
    """
    sketched: dict[int, Array] = {}

    def s_times(x: Matrix) -> Array:
        if id(x) not in sketched:  # The user's matrix is in every residual, but is read only once.
            sketched[id(x)] = s @ x
        return sketched[id(x)]

    return [
        _distance(s_times(left), (r @ right.T).T, s_times(target), r)
        for left, right, target in residuals
    ]


@jax.jit
def _distance(left: Array, right: Array, target: Array, r: Sketch) -> Array:
    return frobenius_norm(matmul(left, right) - (r @ target.T).T)
