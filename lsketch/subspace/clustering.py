"""A wide sketch from a clustering of the rows. docs/explanation/method.md explains why it works."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import noise_level, reciprocal

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_QUIET = 1e-3  # a row is *quiet* if its squared norm is below this share of the mean
_LEAST_COSINE = 0.1  # so that a row that fits no centre still gets a non-zero value
_LEAST_LEVEL = 16  # the least reference value for the weights, in units of the noise level


def row_features(u: Float[Array, "n r"], s: Float[Array, " r"], rank: int) -> Float[Array, "n r"]:
    """The rows to cluster: those of the left singular vectors, with a weight for each vector.

    The top `rank + 1` vectors have the weight one, and later ones fall off with their values.
    """
    xp = backend_of(s).xp
    level = xp.maximum(s[min(rank, len(s) - 1)], _LEAST_LEVEL * noise_level(s))
    weights = xp.where(s > noise_level(s), xp.minimum(s * reciprocal(level), 1), 0)
    return u * weights[None, :]


def cluster_rows(
    features: Float[Array, "n r"],
    noise: Float[Array, " n"],
    size: int,
    rounds: int,
    is_even: bool = False,
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The positions and values of a CountSketch whose buckets hold rows of like direction.

    Its rows are orthonormal. Three quarters of the buckets come from k-means on the rows'
    directions, in which a row and its negative count as equal. The rest come from splitting
    clusters that are large or fit badly, which helps most on matrices not yet seen.

    Args:
        features: A row for each row of the matrices, from `row_features`.
        noise: Standard normal numbers, for the random choices.
        size: The number of buckets, at most n. None stays empty.
        rounds: How often the centres move.
        is_even: Whether to keep all buckets within `most_rows`, so that the sketch is faster to
            apply. Splitting then makes half of them. The size must be at least 4.
    """
    backend = backend_of(features)
    xp = backend.xp
    energy = (features**2).sum(axis=1)
    quiet_level = _QUIET * xp.where(energy.any(), energy.mean(), 1)
    is_loud = energy > quiet_level
    # A row's line is its direction, up to the sign.
    lines = features * reciprocal(xp.sqrt(energy), cutoff=xp.sqrt(quiet_level))[:, None]

    n = len(features)
    if is_even:
        count = size // 2 - 1
        longest = most_rows(n, size)
    else:
        count = max(3 * size // 4, 1)
        longest = n
    # The first centres are distinct rows, drawn with a preference for large ones.
    seeds = backend.top_k(energy / (noise**2 + 1e-6), count)
    clusters, cosines = _k_lines(lines, lines[seeds], rounds)
    missed = xp.where(is_loud, energy * (1 - cosines**2), 0)

    # Quiet rows get buckets of their own, in case a later matrix has data there.
    clusters = xp.where(is_loud, clusters, count)
    mean_missed = missed.sum() / xp.maximum(is_loud.sum(dtype=missed.dtype), 1)
    missed = xp.where(is_loud, missed, mean_missed)
    missed = xp.maximum(missed, quiet_level / 10)  # a perfect cluster may be split too
    positions = _split(clusters, missed, count + 1, size, longest)

    lengths = xp.sqrt(xp.maximum(energy, quiet_level))
    is_negative = xp.where(cosines == 0, noise < 0, cosines < 0)
    values = xp.where(is_negative, -lengths, lengths) * xp.maximum(abs(cosines), _LEAST_COSINE)
    norms = xp.sqrt(backend.segment_sum(values**2, positions, size))
    return positions, values / norms[positions]


def most_rows(n: int, size: int) -> int:
    """The rows that a bucket of an even sketch may hold: twice the mean."""
    return math.ceil(2 * n / size)


def _k_lines(
    lines: Float[Array, "n r"], centres: Float[Array, "count r"], rounds: int
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """k-means in which a row and its negative are alike. Returns the clusters and the cosines."""
    backend = backend_of(lines)
    xp = backend.xp

    def one_round(_: Array, carry: tuple) -> tuple:
        centres, _, _ = carry
        clusters = backend.nearest_lines(lines, centres)
        cosines = (centres[clusters] * lines).sum(axis=1)
        sums = backend.segment_sum(cosines[:, None] * lines, clusters, len(centres))
        moved = sums * reciprocal(xp.linalg.norm(sums, axis=1, keepdims=True))
        return moved, clusters, cosines

    start = centres, xp.zeros(len(lines), xp.int32), xp.zeros_like(lines[:, 0])
    _, clusters, cosines = backend.fori_loop(0, rounds + 1, one_round, start)
    return clusters, cosines


def _split(
    clusters: Int[Array, " n"], missed: Float[Array, " n"], count: int, size: int, longest: int
) -> Int[Array, " n"]:
    """Each row's bucket: shares `size` buckets among `count` clusters, and cuts each into runs.

    A cluster's claim on buckets grows with its number of rows, and with the squared norm that its
    centre has `missed`. No bucket gets more than `longest` rows. Inside, the rows are sorted by
    cluster: `owners` has each row's cluster, and `places` its index within that cluster.
    """
    backend = backend_of(missed)
    xp = backend.xp
    heights = backend.segment_sum(xp.ones_like(clusters), clusters, count)
    claims = xp.sqrt(heights.astype(missed.dtype) * backend.segment_sum(missed, clusters, count))
    order = xp.argsort(clusters, stable=True)
    owners = clusters[order]
    places = xp.arange(len(clusters), dtype=xp.int32) - (xp.cumsum(heights) - heights)[owners]

    # D'Hondt's rule of apportionment: a cluster bids claim / j for its bucket number j, and the
    # highest bids win. It has one bid for each row, and an infinite one for each bucket it needs.
    is_needed = places < (heights[owners] + longest - 1) // longest
    bids = xp.where(is_needed, xp.inf, claims[owners] / places.astype(claims.dtype))
    highest = backend.top_k(bids, size)
    winners = owners[highest]
    shares = backend.segment_sum(xp.ones_like(winners), winners, count)

    # The first runs are one longer than the others.
    run_lengths, longer_runs = xp.divmod(heights, xp.maximum(shares, 1))
    length, longer = run_lengths[owners], longer_runs[owners]
    runs = xp.maximum(places // (length + 1), (places - longer) // length)
    buckets = xp.minimum((xp.cumsum(shares) - shares)[owners] + runs, size - 1)
    return backend.segment_sum(buckets.astype(xp.int32), order, len(order))  # undoes the sorting
