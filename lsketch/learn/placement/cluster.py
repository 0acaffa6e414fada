"""A wide sketch from a clustering of the rows. docs/explanation/method.md explains why it works."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lsketch.core.linalg.lapack import noise_level, reciprocal
from lsketch.core.parallel.control import fori_loop
from lsketch.core.products import matmul
from lsketch.sketches.pieces import whole_buckets
from lsketch.sketches.sparse import SparseSketch

_QUIET = 1e-3  # a row is quiet below this share of the mean energy
_LEAST_COSINE = 0.1  # a row that fits no centre still has a voice in its bucket
_BLOCK_ENTRIES = 2**22  # of the scores, which would otherwise take n times size numbers
_LEAST_LEVEL = 16  # of the singular value that sets the weights, in units of the noise level


def row_features(u: Float[Array, "n r"], s: Float[Array, " r"], rank: int) -> Float[Array, "n r"]:
    """Left singular vectors, weighted: the top `rank + 1` alike, and the others by their size."""
    level = jnp.maximum(s[min(rank, len(s) - 1)], _LEAST_LEVEL * noise_level(s))
    weights = jnp.where(s > noise_level(s), jnp.minimum(s * reciprocal(level), 1), 0)
    return u * weights[None, :]


def cluster_rows(
    features: Float[Array, "n r"],
    noise: Float[Array, " n"],
    size: int,
    rounds: int,
    is_even: bool = False,
) -> SparseSketch:
    """A CountSketch with orthonormal rows, whose buckets hold rows of like direction.

    Three quarters of the buckets come from k-means on the rows' lines. The rest come from
    splitting clusters that are large or fit badly, which helps most on matrices yet unseen.

    Args:
        features: A row for each row of the matrices, from `row_features`.
        noise: Standard normal numbers, for the random choices.
        size: The number of buckets, at most n. None stays empty.
        rounds: How often the centres move.
        is_even: Whether to keep all buckets within `most_rows`, so that the sketch is faster to
            apply. Splitting then makes half of them. The size must be at least 4.
    """
    energy = (features**2).sum(axis=1)
    quiet_level = _QUIET * jnp.where(energy.any(), energy.mean(), 1)
    is_loud = energy > quiet_level
    # A row's line is its direction, up to the sign.
    lines = features * reciprocal(jnp.sqrt(energy), cutoff=jnp.sqrt(quiet_level))[:, None]

    n = len(features)
    if is_even:
        count = size // 2 - 1
        longest = most_rows(n, size)
    else:
        count = max(3 * size // 4, 1)
        longest = n
    _, seeds = lax.top_k(energy / (noise**2 + 1e-6), count)  # a draw by energy, with no repeats
    clusters, cosines = _k_lines(lines, lines[seeds], rounds)
    missed = jnp.where(is_loud, energy * (1 - cosines**2), 0)

    # Quiet rows get buckets of their own, in case they come alive.
    clusters = jnp.where(is_loud, clusters, count)
    mean_missed = missed.sum() / jnp.maximum(is_loud.sum(dtype=missed.dtype), 1)
    missed = jnp.where(is_loud, missed, mean_missed)
    missed = jnp.maximum(missed, quiet_level / 10)  # so that a perfect fit has a claim too
    positions = _split(clusters, missed, count + 1, size, longest)

    lengths = jnp.sqrt(jnp.maximum(energy, quiet_level))
    is_negative = jnp.where(cosines == 0, noise < 0, cosines < 0)
    values = jnp.where(is_negative, -lengths, lengths) * jnp.maximum(abs(cosines), _LEAST_COSINE)
    norms = jnp.sqrt(jax.ops.segment_sum(values**2, positions, size))
    values = values / norms[positions]
    positions, values = positions[None], values[None]
    if not is_even:
        return SparseSketch(positions, values, size)
    # The constructor would cut the buckets into pieces, which these are short enough to do without.
    pieces = whole_buckets(positions, size, longest)
    return SparseSketch.tree_unflatten(size, (positions, values, pieces))


def most_rows(n: int, size: int) -> int:
    """The rows that a bucket of an even sketch may hold: twice the mean."""
    return math.ceil(2 * n / size)


def _k_lines(
    lines: Float[Array, "n r"], centres: Float[Array, "count r"], rounds: int
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """k-means in which a row and its negative are alike. Returns the clusters and the cosines."""

    def one_round(_: Array, carry: tuple) -> tuple:
        centres, _, _ = carry
        clusters = _nearest(lines, centres)
        cosines = (centres[clusters] * lines).sum(axis=1)
        sums = jax.ops.segment_sum(cosines[:, None] * lines, clusters, len(centres))
        moved = sums * reciprocal(jnp.linalg.norm(sums, axis=1, keepdims=True))
        return moved, clusters, cosines

    start = centres, jnp.zeros(len(lines), jnp.int32), jnp.zeros_like(lines[:, 0])
    _, clusters, cosines = fori_loop(0, rounds + 1, one_round, start)
    return clusters, cosines


def _nearest(lines: Float[Array, "n r"], centres: Float[Array, "count r"]) -> Int[Array, " n"]:
    def nearest(line: Array) -> Array:
        scores = jnp.abs(matmul(centres, line))
        # Several times as fast as argmax on a CPU.
        return jnp.where(scores < scores.max(), 0, jnp.arange(len(scores), dtype=jnp.int32)).max()

    if len(lines) * len(centres) <= _BLOCK_ENTRIES:
        return jax.vmap(nearest)(lines)
    return lax.map(nearest, lines, batch_size=max(_BLOCK_ENTRIES // len(centres), 1))


def _split(
    clusters: Int[Array, " n"], missed: Float[Array, " n"], count: int, size: int, longest: int
) -> Int[Array, " n"]:
    """Shares `size` buckets out among `count` clusters, and cuts each into runs of neighbours.

    A cluster's claim grows with its rows, and with the energy that its centre has `missed`. The
    rows are taken sorted by cluster: `owners` has each one's cluster, and `places` its place there.
    """
    heights = jax.ops.segment_sum(jnp.ones_like(clusters), clusters, count)
    claims = jnp.sqrt(heights.astype(missed.dtype) * jax.ops.segment_sum(missed, clusters, count))
    order = jnp.argsort(clusters)
    owners = clusters[order]
    places = jnp.arange(len(clusters), dtype=jnp.int32) - (jnp.cumsum(heights) - heights)[owners]

    # D'Hondt's rule, with a bid for each row: every cluster gets the buckets that it needs, and
    # none gets more than it has rows.
    is_needed = places < (heights[owners] + longest - 1) // longest
    bids = jnp.where(is_needed, jnp.inf, claims[owners] / places.astype(claims.dtype))
    _, highest = lax.top_k(bids, size)
    winners = owners[highest]
    shares = jax.ops.segment_sum(jnp.ones_like(winners), winners, count)

    # The first runs are one longer than the others.
    run_lengths, longer_runs = jnp.divmod(heights, jnp.maximum(shares, 1))
    length, longer = run_lengths[owners], longer_runs[owners]
    runs = jnp.maximum(places // (length + 1), (places - longer) // length)
    buckets = jnp.minimum((jnp.cumsum(shares) - shares)[owners] + runs, size - 1)
    return jnp.zeros_like(clusters).at[order].set(buckets.astype(jnp.int32))
