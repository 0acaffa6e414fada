"""Learning a sketch for `regress`, or a subspace embedding for `ihs` and preconditioning."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.checks import check_choice, check_key, check_number
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.meshes import off_the_mesh
from lsketch.learn.data.compression import Compressed
from lsketch.learn.data.systems import Systems, compress_systems, read_systems
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.objectives.system_losses import embedding_loss, regression_loss
from lsketch.learn.objectives.system_scores import SystemLoss
from lsketch.learn.options import Recipe
from lsketch.learn.placement.heavy_rows import find_heavy_rows, heavy_row_sketch
from lsketch.sketches.random import count_sketch, identity_sketch
from lsketch.sketches.sparse import SparseSketch

METHODS = ("auto", "random", "values", "greedy", "heavy_rows", "search")
_BUCKET_COUNTS = 4
_NEAR = 1.03
_ROWS_PER_RESPONSE = 10


@off_the_mesh
def learn_regression(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix],
    *,
    size: int,
    method: str = "auto",
    heavy_share: float = 0.3,
    steps: int = 1000,
    batch_size: int = 20,
    **options: Any,
) -> SparseSketch:
    """Learns a sketch with which `regress` does well on systems like the given ones.

    Systems are read once, one at a time, and weigh the same whatever their scale. The sketch has no
    guarantee on systems unlike them: `approx_check` adds one.

    Args:
        key: A JAX random key.
        a_matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        b_matrices: As many right-hand sides of one shape, (n,) or (n, responses).
        size: The number of rows of the sketch. It may be below d.
        method: How the positions are found, before the values are trained on `regression_loss`:
            "auto": the most accurate of these: "greedy" if `size >= d`, and otherwise "search".
            "search": the position search. It starts from greedy if `size >= d`, and otherwise
            from a sketch for the low-rank approximation of A.
            "heavy_rows": rows that often have high leverage get buckets of their own (Li et al.,
            "Learning the Positions in CountSketch", section 6).
            "greedy": Algorithm 1 of "A Framework for Learned CountSketch". If `size >= d`, the
            first rows each open a bucket.
            "values": random positions.
            "random": a CountSketch, with no training. The systems are only checked.
        heavy_share: The share of the buckets that heavy rows get, from 0 to below 1.
        steps: Steps on the values.
        batch_size: Systems per step on the values.
        **options: `sweeps`, `order`, `weights`, `greedy_matrices`, `optimizer`, `callback` and
            `progress`, as in `learn_low_rank`.

    Returns:
        A sketch of shape (size, n), with one non-zero per column. If `size < d` and B is mostly
        noise, "greedy" and "search" leave buckets empty, since more equations would do harm.
    """
    check_choice("method", method, METHODS)
    if b_matrices is None:
        raise TypeError(
            "b_matrices is None: to learn from the matrices alone, use learn_embedding."
        )
    recipe = Recipe(size=size, steps=steps, batch_size=batch_size, **options)
    return _learn(key, a_matrices, b_matrices, method, heavy_share, recipe)


@off_the_mesh
def learn_embedding(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    size: int,
    method: str = "auto",
    heavy_share: float = 0.3,
    steps: int = 1000,
    batch_size: int = 20,
    **options: Any,
) -> SparseSketch:
    """Learns a sketch that keeps the length of `a @ x` for all x, on matrices like the given ones.

    Use it in `ihs` and `least_squares`. It has no guarantee on other matrices, but both still
    converge, and `ihs` has a guard. Values are trained on `embedding_loss`; with the method
    "heavy_rows" this is section 6 of Li et al., "Learning the Positions in CountSketch".

    The arguments and the result are those of `learn_regression`, except that the size must be at
    least d: 6 d to 10 d is a good choice.
    """
    check_choice("method", method, METHODS)
    recipe = Recipe(size=size, steps=steps, batch_size=batch_size, **options)
    return _learn(key, matrices, None, method, heavy_share, recipe)


def _learn(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix] | None,
    method: str,
    heavy_share: float,
    recipe: Recipe,
) -> SparseSketch:
    check_key(key)
    check_number("heavy_share", heavy_share)
    if heavy_share >= 1:
        raise ValueError(f"heavy_share must be below 1, but is {heavy_share}.")
    if recipe.nonzeros > 1:
        raise ValueError("nonzeros above 1 is only for low-rank approximation: leave it out.")
    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    size = recipe.size
    if method == "random":
        for a, _ in read_systems(a_matrices, b_matrices, size, recipe.progress):
            height, dtype = a.shape[0], a.dtype
        return recipe.random(place_key, height, dtype)

    data = compress_systems(
        compress_key, a_matrices, b_matrices, size=size, progress=recipe.progress
    )
    height, dtype = data.rows.shape[1], data.rows.dtype
    if size >= height:
        return identity_sketch(size, height, dtype)
    is_wide = size < data.unused.shape[1]
    method = ("search" if is_wide else "greedy") if method == "auto" else method
    if method == "values":
        sketch = recipe.random(place_key, height, dtype)
    elif method == "heavy_rows":
        rows = find_heavy_rows(data, count=min(round(heavy_share * size), size - 1))
        sketch = heavy_row_sketch(place_key, rows, size=size, n=height, dtype=dtype)
    else:
        place = _place_wide if is_wide else _place_tall
        sketch = place(place_key, search_key, method, data, recipe)
    loss = embedding_loss if b_matrices is None else regression_loss
    return recipe.train(values_key, sketch, data, loss).replace(size=size)


def _place_tall(
    place_key: PRNGKeyArray, search_key: PRNGKeyArray, method: str, data: Systems, recipe: Recipe
) -> SparseSketch:
    objective = SystemLoss(ignores_bucket_scale=False)
    # Left alone, greedy fits the training systems with a few buckets and never opens the rest.
    sketch = recipe.greedy(place_key, objective, data, founders=recipe.size)
    if method == "greedy":
        return sketch
    return recipe.search(search_key, objective, sketch, data, polish=True)


def _place_wide(
    place_key: PRNGKeyArray, search_key: PRNGKeyArray, method: str, data: Systems, recipe: Recipe
) -> SparseSketch:
    """May return fewer buckets than the recipe's size."""
    # A wide system is solved exactly, so the weights of its equations do not matter.
    objective = SystemLoss(ignores_bucket_scale=True)
    count_key, start_key, low_rank_key = jax.random.split(place_key, 3)
    recipe = dataclasses.replace(recipe, size=_useful_buckets(count_key, data, recipe.size))
    if method == "greedy":
        return recipe.greedy(start_key, objective, data)
    # All of A says more about good positions than a few responses do.
    y, rank = data.rows[:, :, : data.unused.shape[1]], -(-3 * recipe.size // 4)
    low_rank = Compressed(y, jnp.linalg.norm(y[:, :, :rank], axis=1))
    start = recipe.random(start_key, y.shape[1], y.dtype)
    start = recipe.search(low_rank_key, Bound(rank), start, low_rank)
    count, height, responses = *y.shape[:2], data.target.shape[2]
    if count * responses * _ROWS_PER_RESPONSE < height:  # moves would only fit their noise
        return start
    return recipe.search(search_key, objective, start, data, polish=True)


def _useful_buckets(key: PRNGKeyArray, data: Systems, size: int) -> int:
    """Each bucket is an equation that x must meet exactly, so for a noisy B fewer do better.

    Random sketches judge this, since they cannot have fitted the training systems.
    """
    losses: dict[int, float] = {}
    while size >= 1 and len(losses) < _BUCKET_COUNTS:
        sketch = count_sketch(key, size, data.rows.shape[1], dtype=data.rows.dtype)
        losses[size] = float(_mean_loss(sketch, data))
        size //= 3
    # Learning makes better use of buckets than chance does, so a near tie goes to more of them.
    return next(size for size, loss in losses.items() if loss <= _NEAR * min(losses.values()))


@jax.jit
def _mean_loss(sketch: SparseSketch, data: Systems) -> Array:
    return jax.lax.map(functools.partial(regression_loss, sketch), data).mean()
