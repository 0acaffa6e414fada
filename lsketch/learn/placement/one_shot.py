"""Baselines that make a sketch from one matrix, in closed form."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.linalg.lapack import guarded_svd, reciprocal
from lsketch.core.matrices import Matrix, to_unit_scale
from lsketch.learn.training.values import normalise_buckets
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.sparse import SparseSketch, select_rows


def one_shot_sketch(key: PRNGKeyArray, a: Matrix, *, size: int, vectors: int = 2) -> SparseSketch:
    """1Shot1Vec or 1Shot2Vec, from Indyk, Wagner and Woodruff (NeurIPS 2021).

    The rows are split at random into equal blocks. A block's first bucket takes its top left
    singular vector. With `vectors=2` there are half as many blocks, and a second bucket takes
    another of those vectors, drawn in proportion to its squared singular value. This follows
    Li et al., "Learning the Positions in CountSketch", appendix A.3.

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
    blocks = -(-size // vectors)
    slots, block = jnp.divmod(jax.random.permutation(order_key, len(a)), blocks)
    # Zeros pad each block, so that it has at least two singular vectors.
    shape = blocks, max(-(-len(a) // blocks), 2), max(a.shape[1], 2)
    u, s, _ = lax.map(guarded_svd, jnp.zeros(shape, a.dtype).at[block, slots, : a.shape[1]].set(a))
    second = 1 + jax.random.categorical(draw_key, 2 * jnp.log(s[:, 1:]))
    values = jnp.stack([u[block, slots, 0], u[block, slots, second[block]]])[:vectors]
    positions = jnp.stack([block, block + blocks])[:vectors]
    # With an odd size, the last block has no second bucket.
    sketch = SparseSketch(positions % size, jnp.where(positions < size, values, 0), size)
    return normalise_buckets(sketch)


def exact_svd_sketch(a: Matrix, *, size: int) -> DenseSketch:
    """The top `size` left singular vectors of `a`, of shape (n, d), as a sketch (size, n).

    It is optimal for `a` itself. This is the baseline "exact SVD" of "A Framework for Learned
    CountSketch", section 5. Rows beyond `min(n, d)` are zero.
    """
    size = check_count("size", size)
    top = guarded_svd(to_unit_scale(a, "a"))[0][:, :size].T
    return DenseSketch(jnp.pad(top, ((0, size - len(top)), (0, 0))))


def column_sampling_sketch(key: PRNGKeyArray, a: Matrix, *, size: int) -> SparseSketch:
    """A sketch (size, n) that picks distinct rows by their squared norms in `a`, of shape (n, d).

    Each has the inverse of its norm as its value, up to a common factor. Given `a.T`, it picks
    columns: the baseline "column sampling" of "A Framework for Learned CountSketch", section 5.
    """
    check_key(key)
    size = check_count("size", size)
    norms = jnp.linalg.norm(to_unit_scale(a, "a"), axis=1)
    rows = draw_distinct(key, norms**2, size)
    values = jnp.where(norms[rows] > 0, norms.max() * reciprocal(norms[rows]), 1)
    return select_rows(rows, values, size, len(norms))


def draw_distinct(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Array:
    """Draws up to `count` distinct indices, each in proportion to its weight."""
    # The floor lets the draw go on when too few have any weight.
    weights += jnp.finfo(weights.dtype).eps ** 2
    return jax.random.choice(key, len(weights), (min(count, len(weights)),), False, weights)
