"""A sketch with a few non-zeros in each column, and its products.

Scattering rows into buckets writes as much as it reads. Gathering a bucket's rows and adding
them in registers is several times faster, but needs rectangular arrays, and learned buckets are
very uneven. So each bucket's non-zeros are cut into *pieces* of equal length. The product sums
the rows of each piece, and then adds the pieces to their buckets. Only the last piece of a bucket
is padded, and the work does not depend on how the rows are spread.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact, Int, Num

from lsketch.backend.transfer import own_copy, to_float
from lsketch.core.checks import check_count, is_traced
from lsketch.core.matrices import Matrix, as_real, is_jax, working_dtype
from lsketch.operators import on_host
from lsketch.operators.sparse import as_csc
from lsketch.sketches.base import Sketch, check_height

_MAX_LENGTH = 12  # The sum over a piece is unrolled, with at most this many terms.
_SHORT_LENGTH = 6  # Pieces are shorter than this only if the average bucket is.
_TILE = 8  # A column-major matrix is read up to this many columns at a time.
# A JAX array goes to SciPy if its rows are this short, and it has the bytes of `_TALL` such rows.
_SHORT_ROW_BYTES = 2**10
_TALL = 2**14
_WORTH_SAVING_A_COPY = 2**21  # A NumPy array goes to SciPy if it has this many bytes.
_CHILDREN = ("positions", "values", "_pieces")
# Making a SciPy matrix takes a tenth of a small frame's solve, so each sketch's is kept.
_HOST_MATRICES: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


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


# `_pieces` holds the non-zeros grouped by bucket. It must pass through jit with the positions, yet
# be derived afresh by every constructor call, or a sketch with new positions would be applied with
# its old buckets. That is why this class is not a flax.struct.
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class SparseSketch(Sketch):
    """A sketch with s non-zeros per column: a CountSketch when s is 1.

    Row i of the input, times `values[l, i]`, is added to the bucket (the output row)
    `positions[l, i]`, for each l. Applying it costs s operations per non-zero of the input.

    Attributes:
        positions: int32 of shape (s, n), from 0 to `size - 1`.
        values: Floats of shape (s, n).
        size: The number of buckets.
    """

    positions: Int[Array, "*batch s n"]
    values: Float[Array, "*batch s n"]
    size: int
    _pieces: Pieces = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        size = check_count("size", self.size)
        values = to_float(self.values, "The sketch")
        positions = _as_positions(self.positions, values.shape, size)
        pieces = _cut_into_pieces(positions, size)
        vars(self).update(positions=positions, values=values, size=size, _pieces=pieces)

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        return self.size, self.positions.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return self.values.dtype

    def replace(self, **changes: Any) -> Self:
        """A copy with new `positions`, `values` or `size`."""
        if changes.keys() != {"values"} or np.shape(changes["values"]) != self.values.shape:
            return dataclasses.replace(self, **changes)
        values = to_float(changes["values"], "The sketch")
        # The positions are unchanged, so the pieces are kept, which saves a sort.
        return self.tree_unflatten(self.size, (self.positions, values, self._pieces))

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        columns = jnp.arange(self.shape[1])[None, :]
        return jnp.zeros(self.shape, self.dtype).at[self.positions, columns].add(self.values)

    def columns(self, start: int, stop: int) -> "SparseSketch":
        """`S[:, start:stop]`, which multiplies those rows of A."""
        return SparseSketch(self.positions[:, start:stop], self.values[:, start:stop], self.size)

    def to_scipy(self) -> scipy.sparse.csc_array:
        """The sketch as a SciPy sparse array of shape (size, n)."""
        matrix = self._on_host().copy()
        matrix.sum_duplicates()
        return matrix

    def __matmul__(self, a: Matrix) -> Array:
        if _suits_scipy(a) and a.dtype == self.dtype and not is_traced(self):
            check_height(self, a)
            return self.apply(on_host(np.asarray(a)))
        return super().__matmul__(a)

    def _on_host(self) -> scipy.sparse.csc_array:
        matrix = _HOST_MATRICES.get(self)
        if matrix is None:
            matrix = as_csc(self.size, np.asarray(self.positions), np.asarray(self.values))
            # With one non-zero in a column, SciPy has nothing to sort or add up in place.
            if len(self.values) == 1 and is_jax(self.values) and is_jax(self.positions):
                _HOST_MATRICES[self] = matrix
        return matrix

    def _apply(self, a: Num[Array, "n d"]) -> Inexact[Array, "size d"]:
        return _sum_buckets(self.size, False, self._pieces, self.positions, self._values_for(a), a)

    def _apply_to_transpose(self, a: Inexact[Array, "d n"]) -> Inexact[Array, "size d"]:
        return _sum_buckets(self.size, True, self._pieces, self.positions, self._values_for(a), a)

    def _apply_to_sparse(self, a: BCOO) -> Inexact[Array, "size d"]:
        rows, columns = a.indices.T
        # BCOO pads with indices past the end; those entries must be dropped, not clamped.
        buckets = self.positions.at[:, rows].get(mode="fill", fill_value=self.size)
        terms = self._values_for(a)[:, rows] * a.data[None, :]
        return jnp.zeros((self.size, a.shape[1]), a.dtype).at[buckets, columns[None, :]].add(terms)

    def _values_for(self, a: Array | BCOO) -> Inexact[Array, "s n"]:
        is_float = jnp.issubdtype(a.dtype, jnp.inexact)  # Integers are cast as they are gathered.
        return self.values.astype(working_dtype(a.dtype)) if is_float else self.values

    def tree_flatten(self) -> tuple[tuple, int]:
        """Splits the sketch into arrays and its static size, for JAX."""
        return (self.positions, self.values, self._pieces), self.size

    def tree_flatten_with_keys(self) -> tuple[list, int]:
        """`tree_flatten` with the name of each array, which is slower."""
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        return children, self.size

    @classmethod
    def tree_unflatten(cls, size: int, children: tuple) -> Self:
        """Rebuilds the sketch without checks, since JAX passes batches and placeholders."""
        sketch = object.__new__(cls)
        vars(sketch).update(zip(_CHILDREN, children, strict=True), size=size)
        return sketch


def concatenate(sketches: Sequence[SparseSketch]) -> SparseSketch:
    """Stacks sparse sketches that take the same number of rows."""
    if len(sketches) == 1:
        return sketches[0]
    dtype = working_dtype(*(sketch.dtype for sketch in sketches))
    positions, size = [], 0
    for sketch in sketches:
        positions.append(sketch.positions + size)
        size += sketch.size
    values = [sketch.values.astype(dtype) for sketch in sketches]
    return SparseSketch(jnp.concatenate(positions), jnp.concatenate(values), size)


def even_sketch(
    positions: Int[Array, " n"], values: Array, size: int, longest: int
) -> SparseSketch:
    """A CountSketch that is faster to apply, because each bucket is summed as a single piece.

    Every bucket must hold from one to `longest` rows, which is not checked.
    """
    pieces = _whole_buckets(positions[None], size, longest)
    return SparseSketch.tree_unflatten(size, (positions[None], values[None], pieces))


def select_rows(rows: Int[Array, " count"], values: Array, size: int, n: int) -> SparseSketch:
    """The sketch whose bucket j holds `values[j]` times row `rows[j]`. The rows are distinct."""
    positions = jnp.zeros(n, jnp.int32).at[rows].set(jnp.arange(len(rows), dtype=jnp.int32))
    weights = jnp.zeros(n, values.dtype).at[rows].set(values)
    return SparseSketch(positions[None], weights[None], size)


def _as_positions(given: Any, shape: tuple[int, ...], size: int) -> Int[Array, "s n"]:
    positions = as_real(given, "positions")
    if not jnp.issubdtype(positions.dtype, jnp.integer):
        raise TypeError(f"positions must be integers, but their dtype is {positions.dtype}.")
    if positions.ndim != 2 or positions.shape != shape or 0 in shape:
        raise ValueError(
            "positions and values must both have the shape (non-zeros per column, n), but have "
            f"{positions.shape} and {shape}. For one non-zero per column, that is (1, n)."
        )
    if size > np.iinfo(np.int32).max:
        raise ValueError(f"size must fit in int32, as positions do, but is {size}.")
    if not is_traced(positions):
        low, high = np.asarray(positions).min(), np.asarray(positions).max()
        if low < 0 or high >= size:
            raise ValueError(
                f"positions must lie from 0 to size - 1 = {size - 1}, but span {low} to {high}."
            )
    return own_copy(positions, jnp.int32)


def _suits_scipy(a: Any) -> bool:
    """Whether SciPy is faster than XLA, which copies NumPy arrays and gathers short rows slowly."""
    if isinstance(a, np.ndarray):
        is_plain = a.ndim == 2 and a.flags.c_contiguous and not np.ma.is_masked(a)
        return is_plain and a.nbytes >= _WORTH_SAVING_A_COPY
    if not isinstance(a, jax.Array) or a.ndim != 2 or a.shape[0] < _TALL or is_traced(a):
        return False
    is_large = a.nbytes >= _TALL * _SHORT_ROW_BYTES
    has_short_rows = a.nbytes <= len(a) * _SHORT_ROW_BYTES
    is_on_one_cpu = [device.platform for device in a.devices()] == ["cpu"]
    return is_large and has_short_rows and is_on_one_cpu


def _cut_into_pieces(positions: Int[Array, "nonzeros n"], size: int) -> Pieces:
    """Groups the non-zeros at `positions` by bucket."""
    # Pieces of a quarter of a bucket keep the padding small. But very short pieces would take
    # longer to add up than their padding saves.
    per_bucket = positions.size // size
    length = max(per_bucket // 4, min(per_bucket, _SHORT_LENGTH), 1)
    length = min(length, _MAX_LENGTH)
    most_pieces = min(positions.size // length + size, positions.size)
    return _cut(positions, _by_bucket(positions, size), size, length, most_pieces)


def _whole_buckets(positions: Int[Array, "nonzeros n"], size: int, length: int) -> Pieces:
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum_buckets(
    size: int,
    is_transposed: bool,
    pieces: Pieces,
    positions: Int[Array, "nonzeros n"],
    values: Inexact[Array, "nonzeros n"],
    a: Num[Array, "_ _"],
) -> Inexact[Array, "size d"]:
    """Adds `values[:, i]` times row i of `a`, or of its transpose, to the buckets of that row."""
    weights = values.ravel().at[pieces.entries].get(mode="fill", fill_value=0)
    if is_transposed:
        # A row's entries lie far apart. So take a few columns at a time, which stay in the cache.
        tiles = a.reshape(-1, math.gcd(len(a), _TILE), a.shape[1]).swapaxes(1, 2)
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


@_sum_buckets.defjvp
def _sum_buckets_jvp(
    size: int, is_transposed: bool, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # The tangent is a scatter, so that its transpose, the gradient, is a single gather.
    _, positions, values, a = primals
    _, _, d_values, d_a = tangents
    if is_transposed:
        a, d_a = a.T, d_a.T
    tangent = jnp.zeros((size, a.shape[1]), a.dtype)
    for buckets, value, d_value in zip(positions, values, d_values, strict=True):
        tangent = tangent.at[buckets].add(
            d_value[:, None] * a + value[:, None] * d_a, mode="promise_in_bounds"
        )
    return _sum_buckets(size, is_transposed, *primals), tangent
