"""The small form of a training matrix, which is all that later stages read."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.lapack import one_blas_thread, reciprocal
from lsketch.core.matrices import HostMatrix, Matrix
from lsketch.core.products import (
    Operand,
    aligned_empty,
    jit_unless_scipy,
    matmul,
    right_product,
    to_operand,
    transpose,
)
from lsketch.learn.training_set import TrainingSet, pad_columns
from lsketch.sketches.random import gaussian_sketch
from lsketch.solvers.one_sided import solve

_HEAD_PER_BUCKET = 3


class Compressed(struct.PyTreeNode):
    """Training matrices in the coordinates of their own right singular vectors.

    Each is scaled to a top singular value of one, so that all weigh the same. The leading axis
    counts the matrices; the losses take one matrix, without that axis, as `jax.vmap` passes it.

    Attributes:
        rows: Of shape (count, n, width). The first `head` columns are `U * spectrum`. Any others
            are random combinations of the remaining directions, so that `rows @ rows.T` estimates
            `A @ A.T` without bias. Without them, a search would hide its errors in those
            directions.
        spectrum: The top singular values, of shape (count, head).
    """

    rows: Float[Array, "*count n width"]
    spectrum: Float[Array, "*count head"]


def compress(
    key: PRNGKeyArray, matrices: Iterable[Matrix], *, size: int, progress: bool = True
) -> Compressed:
    """Reads each matrix once, and keeps at most `4 * size` columns' worth of it.

    A matrix with at most `3 * size` rows or columns loses nothing. For a larger one, the top
    `3 * size` singular triplets come from a randomised SVD with one power iteration.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or dense or sparse matrices of shapes (n, d_i).
        size: The size of the sketch that will be learned.
        progress: Whether to draw a progress bar on a terminal.
    """
    check_key(key)
    size = check_count("size", size)
    return compress_sides(key, TrainingSet(matrices, progress=progress), size)[0]


@one_blas_thread()
def compress_sides(
    key: PRNGKeyArray, matrices: Iterable[HostMatrix], size: int, sides: int = 1
) -> tuple[Compressed, ...]:
    """`compress` for a `TrainingSet`. A second side holds the transposes, from the same SVDs."""
    parts: list[list[Array]] = [[] for _ in range(1 + sides)]
    first_width = 0
    for index, a in enumerate(matrices):
        first_width = first_width or a.shape[1]
        if a.shape[1] != first_width:
            # Each new shape costs a compilation, so keep them few.
            a = pad_columns(a, 1 << (a.shape[1] - 1).bit_length())
        jax.block_until_ready(parts[0][-1:])  # reading runs ahead by one matrix at most
        arrays = compress_one(jax.random.fold_in(key, index), to_operand(a, a.dtype), size, sides)
        for part, array in zip(parts, arrays, strict=True):
            part.append(array)
    spectrum, *rows = map(stack_padded, parts)
    return tuple(Compressed(side, spectrum) for side in rows)


def compressed_width(shape: tuple[int, ...], size: int) -> int:
    """How many columns `compress` keeps of a matrix."""
    head = _HEAD_PER_BUCKET * size
    return min(shape) if min(shape) <= head else head + size


def stack_padded(arrays: list) -> Array:
    """Stacks arrays, padding the last axis with zeros. Empties the list, to hold no second copy."""
    width = max(array.shape[-1] for array in arrays)
    stacked = aligned_empty((len(arrays), *arrays[0].shape[:-1], width), arrays[0].dtype)
    while arrays:
        array = arrays.pop()
        stacked[len(arrays), ..., : array.shape[-1]] = array
        stacked[len(arrays), ..., array.shape[-1] :] = 0
    return jax.device_put(stacked)


@jit_unless_scipy("size", "sides")
def compress_one(key: PRNGKeyArray, a: Operand, size: int, sides: int) -> list[Array]:
    """The top singular values; for each side, the vectors and random combinations of the rest."""
    head_key, tail_key = jax.random.split(key)
    head = min(_HEAD_PER_BUCKET * size, *a.shape)
    sketch = gaussian_sketch(head_key, head, a.shape[0], dtype=a.dtype)
    u, s, vt = solve(sketch, a, head, power_iterations=1)

    def side(key: PRNGKeyArray, a: Operand, u: Array, vt: Array) -> Array:
        rows = u * s[None, :]
        if head == min(a.shape):
            return rows
        mixing = gaussian_sketch(key, size, a.shape[1], dtype=a.dtype).matrix.T
        return jnp.hstack([rows, right_product(a, mixing) - matmul(rows, matmul(vt, mixing))])

    arrays = [s, side(tail_key, a, u, vt)]
    if sides == 2:
        arrays.append(side(jax.random.fold_in(tail_key, 1), transpose(a), vt.T, u.T))
    return [array * reciprocal(s[0]) for array in arrays]
