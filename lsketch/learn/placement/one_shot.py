"""Baselines that make a sketch from one matrix, in closed form."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.backend.lapack import guarded_svd
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix
from lsketch.learn.training.values import normalise_buckets
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.sparse import SparseSketch, select_rows


def one_shot_sketch(key: PRNGKeyArray, a: Matrix, *, size: int, vectors: int = 2) -> SparseSketch:
    """1Shot1Vec or 1Shot2Vec, from Indyk, Wagner and Woodruff (NeurIPS 2021).

    The rows are split at random into equal blocks. A block's first bucket takes its top left
    singular vector. With `vectors=2` there are half as many blocks, and a second bucket takes
    another of the block's left singular vectors, drawn in proportion to its squared singular value.
    This follows appendix A.3 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611).

    Args:
        key: A JAX random key.
        a: A matrix of shape (n, d). A sparse one is made dense.
        size: The number of buckets.
        vectors: 1 or 2.

    Returns:
        A sketch of shape (size, n), with `vectors` non-zeros per column.
    """
    check_key(key)
    if check_count("vectors", vectors) > 2:
        raise ValueError(f"vectors must be 1 or 2, but is {vectors}.")
    return _one_shot(key, to_unit_scale(a, "a"), check_count("size", size), vectors)


@jax.jit(static_argnames=("size", "vectors"))
def _one_shot(key: PRNGKeyArray, a: Float[Array, "n d"], size: int, vectors: int) -> SparseSketch:
    order_key, draw_key = jax.random.split(key)
    blocks = math.ceil(size / vectors)
    slots, block = jnp.divmod(jax.random.permutation(order_key, len(a)), blocks)
    # Zeros pad each block, so that it has at least two singular vectors.
    block_height = max(math.ceil(len(a) / blocks), 2)
    padded = jnp.zeros((blocks, block_height, max(a.shape[1], 2)), a.dtype)
    u, s, _ = lax.map(guarded_svd, padded.at[block, slots, : a.shape[1]].set(a))
    second = 1 + jax.random.categorical(draw_key, 2 * jnp.log(s[:, 1:]))
    values = jnp.stack([u[block, slots, 0], u[block, slots, second[block]]])[:vectors]
    positions = jnp.stack([block, block + blocks])[:vectors]
    # With an odd size, the last block has no second bucket.
    sketch = SparseSketch(positions % size, jnp.where(positions < size, values, 0), size)
    return normalise_buckets(sketch)


def exact_svd_sketch(a: Matrix, *, size: int) -> DenseSketch:
    """The top `size` left singular vectors of `a`, of shape (n, d), as a sketch (size, n).

    It is optimal for `a` itself. This is the baseline "exact SVD" in section 5 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        a: A matrix of shape (n, d). A sparse one is made dense.
        size: The number of rows of the sketch. Those beyond `min(n, d)` are zero.
    """
    size = check_count("size", size)
    u, _, _ = guarded_svd(to_unit_scale(a, "a"))
    top = u[:, :size].T
    return DenseSketch(jnp.pad(top, ((0, size - len(top)), (0, 0))))


def column_sampling_sketch(key: PRNGKeyArray, a: Matrix, *, size: int) -> SparseSketch:
    """A sketch (size, n) that picks distinct rows by their squared norms in `a`, of shape (n, d).

    Each row's value is the inverse of its norm, up to a common factor. Given `a.T`, the function
    picks columns, and is the baseline "column sampling" in section 5 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        key: A JAX random key.
        a: A matrix of shape (n, d). A sparse one is made dense.
        size: How many rows to pick.
    """
    check_key(key)
    size = check_count("size", size)
    norms = jnp.linalg.norm(to_unit_scale(a, "a"), axis=1)
    rows = draw_distinct(key, norms**2, size)
    values = jnp.where(norms[rows] > 0, norms.max() * reciprocal(norms[rows]), 1)
    return select_rows(rows, values, size, len(norms))


def draw_distinct(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Array:
    """Draws up to `count` distinct indices, each in proportion to its weight."""
    # The floor lets the draw go on when fewer than `count` weights are positive.
    weights += jnp.finfo(weights.dtype).eps ** 2
    count = min(count, len(weights))
    return jax.random.choice(key, len(weights), (count,), replace=False, p=weights)
