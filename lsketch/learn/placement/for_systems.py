"""The methods that `learn_regression` and `learn_embedding` share: from systems to a sketch.

A sketched system is tall if the sketch has at least as many rows as A has columns, and otherwise
wide (underdetermined). An embedding is learned from tall systems that have no right-hand side.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.checks import check_key, check_number
from lsketch.core.matrices import Matrix
from lsketch.learn.data.compression import Compressed
from lsketch.learn.data.reuse import compress_once
from lsketch.learn.data.systems import Systems, compress_systems, read_systems, width_of
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.objectives.system_losses import embedding_loss, regression_loss
from lsketch.learn.objectives.system_scores import SystemLoss
from lsketch.learn.options import LearningOptions
from lsketch.learn.placement.heavy_rows import find_heavy_rows, heavy_row_sketch
from lsketch.sketches.random import count_sketch, draw_sparse_on_host, identity_sketch
from lsketch.sketches.sparse import SparseSketch

_SIZES_TRIED = 4  # how many sizes `_useful_buckets` compares, each a third of the one before
_NEAR_TIE = 1.03  # a larger size wins if its loss is at most this many times the least
_RANK_PER_BUCKET = 3 / 4  # the rank, per bucket, of the low-rank search that starts a wide system
# A wide system is searched on the regression loss only if the training set has at least one
# response for this many rows. With fewer, moves would only fit the responses' noise.
_ROWS_PER_RESPONSE = 10


def learn_from_systems(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix] | None,
    method: str,
    heavy_share: float,
    options: LearningOptions,
) -> SparseSketch:
    """Compresses the systems, places the rows, and trains the values."""
    check_key(key)
    check_number("heavy_share", heavy_share)
    if heavy_share >= 1:
        raise ValueError(f"heavy_share must be below 1, but is {heavy_share}.")
    if options.nonzeros > 1:
        raise ValueError("nonzeros above 1 is only for low-rank approximation: leave it out.")
    if options.greedy_loss != "bound":
        raise ValueError("greedy_loss is only for low-rank approximation: leave it out.")
    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    size = options.size
    if method == "random":
        for a, _ in read_systems(a_matrices, b_matrices, size, options.progress):
            height, dtype = a.shape[0], a.dtype
        return draw_sparse_on_host(place_key, size, height, dtype)

    compress = functools.partial(
        compress_systems, compress_key, a_matrices, b_matrices, size=size, progress=options.progress
    )
    data = compress_once(compress_key, a_matrices, ("systems", size, b_matrices is None), compress)
    height = data.rows.shape[1]
    dtype = data.rows.dtype
    if size >= height:
        return identity_sketch(size, height, dtype)
    is_wide = size < width_of(data)
    if method == "auto":
        method = "search" if is_wide else "greedy"

    if method == "values":
        sketch = draw_sparse_on_host(place_key, size, height, dtype)
    elif method == "heavy_rows":
        rows = find_heavy_rows(data, count=min(round(heavy_share * size), size - 1))
        sketch = heavy_row_sketch(place_key, rows, size=size, n=height, dtype=dtype)
    elif is_wide:
        sketch = _place_wide(place_key, search_key, method, data, options)
    else:
        sketch = _place_tall(place_key, search_key, method, data, options)
    loss = embedding_loss if b_matrices is None else regression_loss
    # A wide system may use fewer buckets than were asked for. The others stay empty.
    return options.train(values_key, sketch, data, loss).replace(size=size)


def _place_tall(
    place_key: PRNGKeyArray,
    search_key: PRNGKeyArray,
    method: str,
    data: Systems,
    options: LearningOptions,
) -> SparseSketch:
    """Greedy placement, followed for the method "search" by a short position search."""
    objective = SystemLoss(ignores_bucket_scale=False)
    # Without seed rows, greedy fits the training systems with a few buckets, and leaves most empty.
    sketch = options.greedy(place_key, objective, data, seed_rows=options.size)
    if method == "greedy":
        return sketch
    return options.search(search_key, objective, sketch, data, polish=True)


def _place_wide(
    place_key: PRNGKeyArray,
    search_key: PRNGKeyArray,
    method: str,
    data: Systems,
    options: LearningOptions,
) -> SparseSketch:
    """Greedy placement or the position search, on as many buckets as `_useful_buckets` allows."""
    # A wide system is solved exactly, so the weights of its equations do not matter.
    objective = SystemLoss(ignores_bucket_scale=True)
    count_key, start_key, low_rank_key = jax.random.split(place_key, 3)
    options = dataclasses.replace(options, size=_useful_buckets(count_key, data, options.size))
    if method == "greedy":
        return options.greedy(start_key, objective, data)
    # The search starts on the low-rank loss of A, which says more about good positions than a few
    # responses do.
    y = data.rows[:, :, : width_of(data)]
    count, height, _ = y.shape
    rank = math.ceil(_RANK_PER_BUCKET * options.size)
    compressed_a = Compressed(rows=y, spectrum=jnp.linalg.norm(y[:, :, :rank], axis=1))
    start = draw_sparse_on_host(start_key, options.size, height, y.dtype)
    start = options.search(low_rank_key, Bound(rank), start, compressed_a)
    responses = data.target.shape[2]
    if count * responses * _ROWS_PER_RESPONSE < height:
        return start
    return options.search(search_key, objective, start, data, polish=True)


def _useful_buckets(key: PRNGKeyArray, data: Systems, size: int) -> int:
    """The number of buckets, at most `size`, at which a random sketch has about the least loss.

    Each bucket is an equation that x must meet exactly, so for a noisy B fewer buckets do better.
    Random sketches are the judge because they cannot overfit the training systems.
    """
    losses: dict[int, float] = {}
    while size >= 1 and len(losses) < _SIZES_TRIED:
        sketch = count_sketch(key, size, data.rows.shape[1], dtype=data.rows.dtype)
        losses[size] = float(_mean_loss(sketch, data))
        size //= 3
    # Learning makes better use of buckets than chance does, so the larger size wins a near tie.
    allowed = _NEAR_TIE * min(losses.values())
    return next(size for size, loss in losses.items() if loss <= allowed)


@jax.jit
def _mean_loss(sketch: SparseSketch, data: Systems) -> Array:
    return jax.lax.map(functools.partial(regression_loss, sketch), data).mean()
