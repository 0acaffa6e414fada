"""The method "cluster": a wide sketch whose buckets are clusters of similar rows.

A randomised SVD of each training matrix gives every row a short vector of features. The features
from all matrices are joined, and the rows are clustered by them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import with_fixed_signs
from lsketch.backend.on_jax import truncated_svd
from lsketch.core.checks import check_rank
from lsketch.learn.training_set import TrainingSet, in_few_widths
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of, jit_quickly
from lsketch.sketches.base import DenseSketch
from lsketch.sketches.random import identity_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.one_sided import LowRankOptions, refine_and_project
from lsketch.subspace.clustering import cluster_rows, row_features

_OVERSAMPLING = 12  # singular vectors beyond the rank that are used as features
# Once twice this many blocks of features are held, they are merged into this many, to bound memory.
_MATRICES_KEPT = 8
_ROUNDS = 5  # of the clustering, at an effort of one


@one_blas_thread()
def learn_by_clustering(
    key: PRNGKeyArray, training: TrainingSet, rank: int, sizes: tuple[int, ...], effort: int
) -> list[SparseSketch]:
    """A sketch of the rows and, with a second size, one of the columns.

    Reads each matrix once, and keeps only a few matrices' worth of features.
    """
    random = generator_of(key)
    width = rank + _OVERSAMPLING
    sides: list[list[Array]] = [[] for _ in sizes]  # for each side, a block of features per matrix
    start = None
    for a in in_few_widths(training):
        if start is None:
            normal = random.standard_normal((width, a.shape[0]), a.dtype)
            start = DenseSketch(jax.device_put(normal))
        operator = on_device(a)
        compiled = jit_quickly(_features, "rank") if operator.is_traceable else _features
        features = compiled(start, operator, rank=rank)
        for blocks, block in zip(sides, features, strict=False):
            blocks.append(block)
        if len(sides[0]) == 2 * _MATRICES_KEPT:
            sides = [jit_quickly(_merge)(blocks) for blocks in sides]
    check_rank(rank, size=min(sizes), shape=training.shape)
    return [
        _place(random, np.hstack(blocks), size, effort)
        for blocks, size in zip(sides, sizes, strict=True)
    ]


def _place(
    random: np.random.Generator, features: np.ndarray, size: int, effort: int
) -> SparseSketch:
    """The sketch whose buckets are `size` clusters of the rows of `features`."""
    height = len(features)
    if size >= height:
        return identity_sketch(size, height, features.dtype)
    noise = random.standard_normal(height, features.dtype)
    cluster = jit_quickly(cluster_rows, "size", "rounds")
    positions, values = cluster(features, noise, size=size, rounds=effort * _ROUNDS)
    return SparseSketch(positions[None], values[None], size)


def _features(start: DenseSketch, a: Operator, rank: int) -> list[Float[Array, "_ width"]]:
    """The features of the rows of `a` and of its columns: weighted singular vectors."""
    width = start.shape[0]
    options = LowRankOptions(min(width, *a.shape), power_iterations=1)
    factors, _ = refine_and_project(start, a, None, options)
    u, s, vt = with_fixed_signs(factors)
    padding = (0, 0), (0, width - len(s))
    return [jnp.pad(row_features(vectors, s, rank), padding) for vectors in (u, vt.T)]


def _merge(blocks: list[Array]) -> list[Array]:
    """Half as many blocks of features, by a truncated SVD that nearly keeps inner products."""
    kept = len(blocks) // 2
    width = kept * blocks[0].shape[1]
    u, s, _ = truncated_svd(jnp.hstack(blocks), width)
    merged = jnp.pad(u * s[None, :], ((0, 0), (0, width - len(s))))
    return jnp.split(merged, kept, axis=1)
