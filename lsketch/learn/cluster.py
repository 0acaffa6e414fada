"""The method "cluster" of `learn_low_rank`: from matrices to features, and on to buckets."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.basis import truncated_svd
from lsketch.core.checks import check_rank
from lsketch.core.compiling import generator_of, jit_quickly
from lsketch.core.lapack import one_blas_thread
from lsketch.core.products import Operand, to_operand
from lsketch.learn.placement.cluster import cluster_rows, row_features
from lsketch.learn.training_set import TrainingSet, in_few_widths
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import identity_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.one_sided import solve

_SPARE_VECTORS = 12
_MATRICES_KEPT = 8  # their features stand side by side; those of more are merged
_ROUNDS = 5


@one_blas_thread()
def learn_by_clustering(
    key: PRNGKeyArray, training: TrainingSet, rank: int, size: int, effort: int
) -> SparseSketch:
    """Reads each matrix once, and keeps only a few matrices' worth of features."""
    random, width = generator_of(key), rank + _SPARE_VECTORS
    blocks: list[Array] = []
    start = None
    for a in in_few_widths(training):
        if start is None:
            start = DenseSketch(
                jax.device_put(random.standard_normal((width, a.shape[0]), a.dtype))
            )
        compiled = _features if scipy.sparse.issparse(a) else jit_quickly(_features, "rank")
        blocks.append(compiled(start, to_operand(a, a.dtype), rank=rank))
        if len(blocks) == 2 * _MATRICES_KEPT:
            blocks = jit_quickly(_merge)(blocks)
    check_rank(rank, size=size, shape=training.shape)
    height = training.shape[0]
    if size >= height:
        return identity_sketch(size, height, training.dtype)
    noise = random.standard_normal(height, training.dtype)
    cluster = jit_quickly(cluster_rows, "size", "rounds")
    return cluster(np.hstack(blocks), noise, size=size, rounds=effort * _ROUNDS)


def _features(start: DenseSketch, a: Operand, rank: int) -> Float[Array, "n width"]:
    width = start.shape[0]
    u, s, _ = solve(start, a, min(width, *a.shape), power_iterations=1)
    return jnp.pad(row_features(u, s, rank), ((0, 0), (0, width - len(s))))


def _merge(blocks: list[Array]) -> list[Array]:
    """Half as many blocks, whose rows have nearly the same inner products."""
    kept = len(blocks) // 2
    width = kept * blocks[0].shape[1]
    u, s, _ = truncated_svd(jnp.hstack(blocks), width)
    return jnp.split(jnp.pad(u * s[None, :], ((0, 0), (0, width - len(s)))), kept, axis=1)
