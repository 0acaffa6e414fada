"""A sketch with a few non-zeros in each column."""

import dataclasses
import weakref
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from lsketch.backend.transfer import own_copy, to_float
from lsketch.core.checks import check_count, is_traced
from lsketch.core.matrices import Matrix, as_real, is_jax, working_dtype
from lsketch.operators.products import Operand
from lsketch.operators.sparse import as_csc
from lsketch.sketches.base import Sketch, check_height
from lsketch.sketches.on_host import dense_product, sparse_product, suits_the_host
from lsketch.sketches.pieces import Pieces, cut_into_pieces, sum_buckets, whole_buckets

_CHILDREN = ("positions", "values", "_pieces")
# Making a SciPy matrix takes a tenth of a small frame's solve, so each sketch's is kept.
_HOST_MATRICES: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


# `_pieces` holds the non-zeros grouped by bucket (see pieces.py). It must pass through jit with
# the positions, yet be derived afresh by every constructor call, or a sketch with new positions
# would be applied with its old buckets. That is why this class is not a flax.struct.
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

    positions: Int[Array, "s n"]
    values: Float[Array, "s n"]
    size: int
    _pieces: Pieces = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        size = check_count("size", self.size)
        values = to_float(self.values, "The sketch")
        positions = _as_positions(self.positions, values.shape, size)
        pieces = cut_into_pieces(positions, size)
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
        if suits_the_host(a) and a.dtype == self.dtype and not is_traced(self):
            check_height(self, a)
            return jnp.asarray(dense_product(*self._nonzeros(), np.asarray(a)))
        return super().__matmul__(a)

    def _on_host(self) -> scipy.sparse.csc_array:
        matrix = _HOST_MATRICES.get(self)
        if matrix is None:
            matrix = as_csc(*self._nonzeros())
            # With one non-zero in a column, SciPy has nothing to sort or add up in place.
            if len(self.values) == 1 and is_jax(self.values) and is_jax(self.positions):
                _HOST_MATRICES[self] = matrix
        return matrix

    def _nonzeros(self) -> tuple[int, np.ndarray, np.ndarray]:
        return self.size, np.asarray(self.positions), np.asarray(self.values)

    def _apply(self, a: Operand) -> Float[Array, "size d"]:
        if scipy.sparse.issparse(a):
            if not is_traced(self):
                return jnp.asarray(sparse_product(*self._nonzeros(), scipy.sparse.csr_array(a)))
            a = BCOO.from_scipy_sparse(a)
        is_float = jnp.issubdtype(a.dtype, jnp.inexact)  # Integers are cast as they are gathered.
        values = self.values.astype(working_dtype(a.dtype)) if is_float else self.values
        if isinstance(a, BCOO):
            return _scatter_nonzeros(self.size, self.positions, values, a)
        return sum_buckets(self.size, self._pieces, self.positions, values, a)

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
    pieces = whole_buckets(positions[None], size, longest)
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


def _scatter_nonzeros(
    size: int, positions: Int[Array, "s n"], values: Float[Array, "s n"], a: BCOO
) -> Float[Array, "size d"]:
    """The product with a BCOO matrix, which adds each of its non-zeros to its row's buckets."""
    rows, columns = a.indices.T
    # BCOO pads with indices past the end; those entries must be dropped, not clamped.
    buckets = positions.at[:, rows].get(mode="fill", fill_value=size)
    terms = values[:, rows] * a.data[None, :]
    return jnp.zeros((size, a.shape[1]), a.dtype).at[buckets, columns[None, :]].add(terms)
