"""Inner-product placement: rows that point the same way share a bucket."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_choice, check_count, check_key
from lsketch.core.matrices import Matrix
from lsketch.learn.values import normalise_buckets
from lsketch.sketches.leverage import ridge_leverage_scores
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch, concatenate, select_rows

_POWER_ITERATIONS = 50  # for the top left singular vector of each bucket's rows


@jax.jit(static_argnames=("rank", "size", "sampling", "grouping", "stacked"))
def place_by_inner_product(
    key: PRNGKeyArray,
    a: Float[Array, "n d"],
    rank: int,
    size: int,
    sampling: str,
    grouping: str,
    stacked: bool,
) -> SparseSketch:
    """Algorithm 4 of Li et al.: each row joins the sampled row that it is most nearly parallel to.

    `a` is the mean of the training matrices, and `rank` sets the ridge of line 2. The paper's m is
    `size`, the sampled rows C are `a[centres]`, and p is `buckets`. `sampling` and `grouping` give
    the ablations of its Table A.2, and are "ridge" and "inner_product" for the printed algorithm.
    It departs from the print in four ways:

    - The centres are distinct, and each stays in its own bucket.
    - For line 4 it takes the least distance between unit vectors, which is the same choice.
    - For line 10 it runs power iterations from the signs, and scales the vector to a root mean
      square of one.
    - A row that is zero to rounding, beside the longest, gets a random bucket and sign. So the
      sketch still sees it in later data.
    """
    centre_key, random_key = jax.random.split(key)
    height = len(a)
    norms = jnp.linalg.norm(a, axis=1)
    random = count_sketch(random_key, size, height, dtype=a.dtype)

    # Line 2: sample the centres.
    scores = ridge_leverage_scores(a, rank) if sampling == "ridge" else (a**2).sum(axis=1)
    centres = draw_distinct(centre_key, scores, size)

    # Lines 3 to 6: give each row the bucket of its nearest centre, and the sign that aligns them.
    distances, signs = _compare_with_centres(a, norms, centres)
    buckets = distances.argmin(axis=0)
    if grouping == "random":
        buckets = random.positions[0] % len(centres)
    buckets = buckets.at[centres].set(jnp.arange(len(centres), dtype=buckets.dtype))
    v = signs[buckets, jnp.arange(height)]
    s1 = SparseSketch(buckets[None], v[None], size)

    # Lines 7 to 12: a bucket's values are the top left singular vector of its rows.
    s1 = _with_top_singular_vectors(s1, a)

    # Not in the print: rows of zeros keep their place in a random CountSketch.
    is_nonzero = norms[None, :] > jnp.finfo(a.dtype).eps * norms.max()
    positions = jnp.where(is_nonzero, s1.positions, random.positions)
    s1 = SparseSketch(positions, jnp.where(is_nonzero, s1.values, random.values), size)

    # Lines 13 to 16: S2 picks the centres.
    s2 = select_rows(centres, jnp.ones(len(centres), a.dtype), size, height)

    # Line 17: return S1, or S1 on top of S2.
    first = s2 if grouping == "none" else s1
    return concatenate([first, s2]) if stacked else first


def _compare_with_centres(
    a: Float[Array, "n d"], norms: Float[Array, " n"], centres: Int[Array, " centres"]
) -> tuple[Float[Array, "centres n"], Float[Array, "centres n"]]:
    """Each row's squared distance from each centre, as unit vectors, and the sign that gives it."""
    directions = a * reciprocal(norms)[:, None]

    def compare(centre: Array) -> tuple[Array, Array]:
        # Distances rank the centres as inner products do, but do not cancel on a large mean.
        direction = directions[centre][None, :]
        signs = jnp.where((directions * direction).sum(axis=1) < 0, -1, 1).astype(a.dtype)
        distances = ((directions - signs[:, None] * direction) ** 2).sum(axis=1)
        return jnp.where(norms[centre] > 0, distances, jnp.inf), signs

    return lax.map(compare, centres)


def _with_top_singular_vectors(start: SparseSketch, a: Float[Array, "n d"]) -> SparseSketch:
    """The power iteration for all buckets at once, from the values of `start`."""

    def power_step(_: Array, sketch: SparseSketch) -> SparseSketch:
        values = (a * (sketch @ a)[start.positions[0]]).sum(axis=1)
        return normalise_buckets(sketch.replace(values=values[None]))

    return lax.fori_loop(0, _POWER_ITERATIONS, power_step, start)


def draw_distinct(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Array:
    """Draws up to `count` distinct indices, each in proportion to its weight."""
    # The floor lets the draw go on when fewer than `count` weights are positive.
    weights += jnp.finfo(weights.dtype).eps ** 2
    count = min(count, len(weights))
    return jax.random.choice(key, len(weights), (count,), replace=False, p=weights)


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
            squared error is within a factor of 1 + epsilon of the best, with a probability of about
            0.9, on matrices with similar ridge leverage scores (the paper's Theorem 5.1).

    Returns:
        A sketch of shape (size, n), or (2 * size, n) if stacked.
    """
    check_key(key)
    check_choice("sampling", sampling, ("ridge", "norm"))
    check_choice("grouping", grouping, ("inner_product", "random", "none"))
    rank = check_count("rank", rank)
    size = check_count("size", size)
    scaled = to_unit_scale(a, "a")
    return place_by_inner_product(key, scaled, rank, size, sampling, grouping, bool(stacked))
