"""The baselines that learned positions are compared with: the papers' own, and the dense sketch."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.backend.on_jax import guarded_svd
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.learn.compression import Compressed
from lsketch.learn.inner_product import draw_distinct
from lsketch.learn.values import normalise_buckets
from lsketch.sketches.base import DenseSketch, Sketch
from lsketch.sketches.random import gaussian_sketch
from lsketch.sketches.sparse import SparseSketch, select_rows
from lsketch.solvers.one_sided import low_rank

_POWER_ITERATIONS = 8  # for the dense sketch


@jax.jit(static_argnames=("size", "vectors"))
def one_shot(key: PRNGKeyArray, a: Float[Array, "n d"], size: int, vectors: int) -> SparseSketch:
    """1Shot1Vec and 1Shot2Vec, as in appendix A.3 of Li et al.

    Row j of A is row `slots[j]` of the paper's block `A(i)`, for `i = block[j]`. Unlike in the
    print, the blocks are equally high, the second vector is never the top one again, and each
    vector is scaled to a root mean square of one.
    """
    order_key, draw_key = jax.random.split(key)
    blocks = math.ceil(size / vectors)
    slots, block = jnp.divmod(jax.random.permutation(order_key, len(a)), blocks)
    # Zeros pad each block, so that it has at least two singular vectors.
    block_height = max(math.ceil(len(a) / blocks), 2)
    padded = jnp.zeros((blocks, block_height, max(a.shape[1], 2)), a.dtype)
    u, s, _ = lax.map(guarded_svd, padded.at[block, slots, : a.shape[1]].set(a))
    # Beside its top vector, each block draws one in proportion to its squared singular value.
    second = 1 + jax.random.categorical(draw_key, 2 * jnp.log(s[:, 1:]))
    values = jnp.stack([u[block, slots, 0], u[block, slots, second[block]]])[:vectors]
    positions = jnp.stack([block, block + blocks])[:vectors]
    # With an odd size, the last block has no second bucket.
    sketch = SparseSketch(positions % size, jnp.where(positions < size, values, 0), size)
    return normalise_buckets(sketch)


def few_shot_loss(
    sketch: Sketch, matrix: Compressed, *, rank: int, best_scale: bool = False
) -> Float[Array, ""]:
    """`|U_k^T S^T S U - [I 0]|_F^2`: the loss of FewShotSGD (Indyk, Wagner and Woodruff, 2021).

    This follows appendix A.3 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), but U holds
    only the left singular vectors that compression kept. `U_k` is the first `rank` of them. The
    loss is cheap, since it needs no factorisation, but it is only a surrogate for the error.

    Args:
        sketch: Of shape (size, n).
        matrix: One matrix from `compress`, with rows of shape (n, width).
        rank: At most the size.
        best_scale: Whether S, the sketch, is first multiplied by the scalar that minimises the
            loss. The result of `low_rank` does not depend on the scale of S.
    """
    rank = check_rank(rank, size=sketch.shape[0])
    inverse = reciprocal(matrix.spectrum, cutoff=noise_level(matrix.spectrum))
    sketched = (sketch @ matrix.rows)[:, : len(inverse)] * inverse[None, :]  # S U
    product = matmul(sketched[:, :rank].T, sketched)
    if best_scale:
        product *= lax.stop_gradient(jnp.trace(product) * reciprocal((product**2).sum()))
    return ((product - jnp.diag(inverse > 0)[:rank]) ** 2).sum()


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


@jax.jit(static_argnames=("rank", "size"))
def dense_sketch(key: PRNGKeyArray, data: Compressed, rank: int, size: int) -> DenseSketch:
    """The top `size` left singular vectors of `[U_1, U_2, ...]`, as the rows of a sketch.

    `U_i` holds the top `rank` left singular vectors of training matrix i.
    """
    inverses = jax.vmap(lambda s: reciprocal(s[:rank], cutoff=noise_level(s)))(data.spectrum)
    vectors = data.rows[:, :, : inverses.shape[1]] * inverses[:, None, :]
    height = vectors.shape[1]
    side_by_side = vectors.transpose(1, 0, 2).reshape(height, -1)
    # With too few vectors, the zero columns make the solver complete the basis.
    side_by_side = jnp.pad(side_by_side, ((0, 0), (0, max(size - side_by_side.shape[1], 0))))
    found = min(size, height)
    random = gaussian_sketch(key, 2 * size, height, dtype=vectors.dtype)
    u = low_rank(random, side_by_side, rank=found, power_iterations=_POWER_ITERATIONS).u
    return DenseSketch(jnp.pad(u.T, ((0, size - found), (0, 0))))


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
    return one_shot(key, to_unit_scale(a, "a"), check_count("size", size), vectors)
