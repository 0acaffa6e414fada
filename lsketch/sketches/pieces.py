"""The product of a sparse sketch with a dense matrix.

Scattering rows into buckets writes as much as it reads. Gathering a bucket's rows and adding
them in registers is several times faster, but needs rectangular arrays, and learned buckets are
very uneven. So each bucket's non-zeros are cut into *pieces* of equal length. The product sums
the rows of each piece, and then adds the pieces to their buckets. Only the last piece of a bucket
is padded, and the work does not depend on how the rows are spread.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lsketch.core.checks import is_traced
from lsketch.operators.products import ColumnMajor, Operand, as_array

_MAX_LENGTH = 12  # The sum over a piece is unrolled, with at most this many terms.
_SHORT_LENGTH = 6  # Pieces are shorter than this only if the average bucket is.
_TILE = 8  # A column-major matrix is read up to this many columns at a time.


class Pieces(NamedTuple):
    """The non-zeros of a sketch, as `count` pieces of `length` entries, each within one bucket.

    The shapes depend only on those of the sketch, so new positions need no new compilation.
    """

    entries: Int[Array, "length count"]
    """Indices into the flattened values; padding points past their end."""
    rows: Int[Array, "length count"]
    """The input row of each entry; padding repeats a row of its own piece."""
    buckets: Int[Array, " count"] | None
    """The bucket of each piece, or `size` for an unused piece. None if piece j is bucket j."""


def cut_into_pieces(positions: Int[Array, "nonzeros n"], size: int) -> Pieces:
    """Groups the non-zeros at `positions` by bucket."""
    # Pieces of a quarter of a bucket keep the padding small. But very short pieces would take
    # longer to add up than their padding saves.
    per_bucket = positions.size // size
    length = max(per_bucket // 4, min(per_bucket, _SHORT_LENGTH), 1)
    length = min(length, _MAX_LENGTH)
    most_pieces = min(positions.size // length + size, positions.size)
    return _cut(positions, _by_bucket(positions, size), size, length, most_pieces)


def whole_buckets(positions: Int[Array, "nonzeros n"], size: int, length: int) -> Pieces:
    """One piece for each bucket, which is faster. Each must hold from one to `length` non-zeros."""
    return _cut(positions, _by_bucket(positions, size), size, length, size)._replace(buckets=None)


def _by_bucket(positions: Int[Array, "nonzeros n"], size: int) -> Any:
    """The stable order that sorts the flattened non-zeros by bucket."""
    if is_traced(positions):
        return jnp.argsort(positions.ravel()).astype(jnp.int32)
    # NumPy sorts narrow integers by radix, many times as fast as XLA.
    order = np.ravel(positions).astype(np.min_scalar_type(size)).argsort(kind="stable")
    return order.astype(np.int32)


@jax.jit(static_argnums=(2, 3, 4))
def _cut(
    positions: Array, order: Int[Array, " entries"], size: int, length: int, count: int
) -> Pieces:
    total = positions.size
    index = jnp.arange(total, dtype=jnp.int32)
    buckets = positions.ravel()[order]
    bucket_start = lax.cummax(jnp.where(buckets != jnp.roll(buckets, 1), index, 0))
    slot = (index - bucket_start) % length
    piece = jnp.cumsum(slot == 0) - 1

    entries = jnp.full((length, count), total, jnp.int32).at[slot, piece].set(order)
    rows = jnp.where(entries < total, entries, entries[:1]) % positions.shape[1]
    return Pieces(entries, rows, jnp.full(count, size, jnp.int32).at[piece].set(buckets))


def _sum_buckets(
    size: int,
    pieces: Pieces,
    positions: Int[Array, "nonzeros n"],
    values: Float[Array, "nonzeros n"],
    a: Operand,
) -> Float[Array, "size d"]:
    weights = values.ravel().at[pieces.entries].get(mode="fill", fill_value=0)
    if isinstance(a, ColumnMajor):
        # A row's entries lie far apart. So take a few columns at a time, which stay in the cache.
        tiles = a.T.reshape(-1, math.gcd(a.shape[1], _TILE), a.shape[0]).swapaxes(1, 2)
        sums = lax.optimization_barrier(_sum_pieces(weights, pieces.rows, tiles))
        sums = sums.swapaxes(0, 1).reshape(pieces.rows.shape[1], -1)
    else:
        sums = _sum_pieces(weights, pieces.rows, a)
    return sums if pieces.buckets is None else jax.ops.segment_sum(sums, pieces.buckets, size)


def _sum_pieces(all_weights: Array, all_rows: Array, a: Any) -> Any:
    """The weighted sum of each piece's rows of `a`, which may have a leading axis of tiles.

    The sum is unrolled, so that XLA fuses the gathers and casts into one pass.
    """

    def term(weights: Array, rows: Array) -> Array:
        taken = a.at[..., rows, :].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return lax.broadcast_to_rank(weights[:, None], a.ndim) * taken.astype(weights.dtype)

    return sum(map(term, all_weights, all_rows))


def _sum_buckets_jvp(size: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The tangent is a scatter, so that its transpose, the gradient, is a single gather.
    _, positions, values, a = primals
    _, _, d_values, d_a = tangents
    a, d_a = as_array(a), as_array(d_a)
    tangent = jnp.zeros((size, a.shape[1]), a.dtype)
    for buckets, value, d_value in zip(positions, values, d_values, strict=True):
        tangent = tangent.at[buckets].add(
            d_value[:, None] * a + value[:, None] * d_a, mode="promise_in_bounds"
        )
    return _differentiable(size, *primals), tangent


_differentiable = jax.custom_jvp(_sum_buckets, nondiff_argnums=(0,))
_differentiable.defjvp(_sum_buckets_jvp)


def sum_buckets(
    size: int,
    pieces: Pieces,
    positions: Int[Array, "nonzeros n"],
    values: Float[Array, "nonzeros n"],
    a: Operand,
) -> Float[Array, "size d"]:
    """Adds `values[:, i]` times row i of `a` to the buckets `positions[:, i]`, for every i."""
    return _differentiable(size, pieces, positions, values, a)
