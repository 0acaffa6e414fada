"""Inner-product placement: rows that point the same way share a bucket."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_choice, check_count, check_key
from lsketch.core.matrices import Matrix
from lsketch.learn.placement.one_shot import draw_distinct
from lsketch.learn.training.values import normalise_buckets
from lsketch.sketches.leverage import ridge_leverage_scores
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch, concatenate, select_rows

_POWER_ITERATIONS = 50  # for the top left singular vector of each bucket's rows


def inner_product_placement(
    key: PRNGKeyArray,
    a: Matrix,
    *,
    rank: int,
    size: int,
    sampling: str = "ridge",
    grouping: str = "inner_product",
    stacked: bool = False,
) -> SparseSketch:
    """Groups the rows of one matrix by their direction, around sampled rows.

    This is Algorithm 4 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). `size` distinct
    rows are sampled by ridge leverage score, and each is the centre of a bucket. Every other row
    joins the centre that it is most nearly parallel to. A bucket's values are the top left singular
    vector of its rows, scaled to a root mean square of one. A row of zeros is placed at random, so
    that the sketch still sees it in later data. The paper calls the result S1; it has no worst-case
    guarantee. The options give the paper's other output, S2, and the ablations of its Table A.2.

    Args:
        key: A JAX random key.
        a: A matrix of shape (n, d): the mean training matrix, or a single one. A sparse one is
            made dense.
        rank: The rank that the sketch is for, which sets the ridge.
        size: The number of centres.
        sampling: Draws the centres by "ridge" leverage score, or by squared "norm".
        grouping: Places the other rows by "inner_product", or at "random". With "none" they are
            left out, and the result is S2, which only picks the centres.
        stacked: Whether to return `[S1; S2]`. With a size of order `k log k + k / epsilon`, its
            error is within a factor of 1 + epsilon of the best on matrices with similar ridge
            leverage scores (the paper's Theorem 5.1).

    Returns:
        A sketch of shape (size, n), or (2 * size, n) if stacked.
    """
    check_key(key)
    check_choice("sampling", sampling, ("ridge", "norm"))
    check_choice("grouping", grouping, ("inner_product", "random", "none"))
    rank = check_count("rank", rank)
    size = check_count("size", size)
    return _place(key, to_unit_scale(a, "a"), rank, size, sampling, grouping, bool(stacked))


@jax.jit(static_argnames=("rank", "size", "sampling", "grouping", "stacked"))
def _place(
    key: PRNGKeyArray,
    a: Float[Array, "n d"],
    rank: int,
    size: int,
    sampling: str,
    grouping: str,
    stacked: bool,
) -> SparseSketch:
    centre_key, random_key = jax.random.split(key)
    scores = ridge_leverage_scores(a, rank) if sampling == "ridge" else (a**2).sum(axis=1)
    centres = draw_distinct(centre_key, scores, size)
    picked = select_rows(centres, jnp.ones(len(centres), a.dtype), size, len(a))
    if grouping == "none":
        sketch = picked
    else:
        random = count_sketch(random_key, size, len(a), dtype=a.dtype)
        sketch = _group(a, centres, random, is_random=grouping == "random")
    return concatenate([sketch, picked]) if stacked else sketch


def _group(a: Array, centres: Array, random: SparseSketch, *, is_random: bool) -> SparseSketch:
    """The sketch S1. Rows near zero keep the bucket and the value that they have in `random`."""
    size, height = random.shape
    norms = jnp.linalg.norm(a, axis=1)
    directions = a * reciprocal(norms)[:, None]

    def compare(centre: Array) -> tuple[Array, Array]:
        # Distances rank the centres as inner products do, but do not cancel on a large mean.
        direction = directions[centre][None, :]
        signs = jnp.where((directions * direction).sum(axis=1) < 0, -1, 1).astype(a.dtype)
        distances = ((directions - signs[:, None] * direction) ** 2).sum(axis=1)
        return jnp.where(norms[centre] > 0, distances, jnp.inf), signs

    distances, signs = lax.map(compare, centres)
    nearest = random.positions[0] % len(centres) if is_random else distances.argmin(axis=0)
    nearest = nearest.at[centres].set(jnp.arange(len(centres), dtype=nearest.dtype))
    sketch = SparseSketch(nearest[None], signs[nearest, jnp.arange(height)][None], size)

    def power_step(_: Array, sketch: SparseSketch) -> SparseSketch:
        values = (a * (sketch @ a)[nearest]).sum(axis=1)
        return normalise_buckets(sketch.replace(values=values[None]))

    sketch = lax.fori_loop(0, _POWER_ITERATIONS, power_step, sketch)
    is_nonzero = norms[None, :] > jnp.finfo(a.dtype).eps * norms.max()
    return SparseSketch(
        jnp.where(is_nonzero, sketch.positions, random.positions),
        jnp.where(is_nonzero, sketch.values, random.values),
        size,
    )
