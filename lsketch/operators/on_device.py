"""A matrix inside compiled JAX code: dense, column-major, of narrow integers, or sparse."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float
from numpy.typing import DTypeLike

from lsketch.backend.arrays import abs2, matmul
from lsketch.backend.control import fori_loop
from lsketch.operators.base import Operator
from lsketch.operators.centered import without_mean
from lsketch.operators.products import (
    ColumnMajor,
    Operand,
    as_array,
    right_product,
    transpose,
    transposed_product,
)

_TILE_ENTRIES = 2**17
_LEAST_TILE_ROWS = 48  # with fewer, packing the other factor takes as long as the product


def on_device(a: Operand) -> "OnDevice":
    """The operator of an operand. A SciPy matrix stays one, and multiplies concrete factors."""
    if isinstance(a, BCOO):
        return _SparseOnDevice(a, a.dtype)
    return OnDevice(jnp.asarray(a) if isinstance(a, np.ndarray) else a, a.dtype)


class OnDevice(Operator):
    """The operator of an `Operand` of `products.py`. It takes and returns JAX arrays."""

    @property
    def T(self) -> Self:
        """The transpose."""
        return dataclasses.replace(self, source=transpose(self.source))

    def astype(self, dtype: DTypeLike) -> "OnDevice":
        """The matrix with products of `dtype`. Narrow integers are cast in each product."""
        a = self.source
        if isinstance(a, jax.Array) and a.dtype.kind in "iu" and a.dtype.itemsize <= 2:
            return _IntegersOnDevice(a, np.dtype(dtype))
        return on_device(jax.tree.map(lambda x: x.astype(dtype), a))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, Array]:
        """A centred copy, and the column means."""
        is_column_major = isinstance(self.source, ColumnMajor)
        a = (self.source.T if is_column_major else self.source).astype(dtype)
        axis = 1 if is_column_major else 0
        # Differences from the first row are exact on a large mean, and have a small one themselves.
        first = lax.index_in_dim(a, 0, axis)
        offset = (a - first).mean(axis=axis, keepdims=True)
        moved = on_device((a - first) - offset)
        return moved.T if is_column_major else moved, (first + offset).squeeze(axis)

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`A x`."""
        return right_product(self.source, x)

    def adjoint_times(self, y: Float[Array, "n m"]) -> Float[Array, "d m"]:
        """`A' y`."""
        return transposed_product(y.conj(), self.source).T.conj()

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`S A`."""
        return sketch.apply(self.source)

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"]:
        """The squared norm of each row of `A / unit`."""
        return abs2(as_array(self.source).astype(self.dtype) * (1 / unit)).sum(axis=1)

    def residual_energies(self, left: Array, right: Array, unit: Array) -> Float[Array, " n"]:
        """The squared norm of each row of `(A - left @ right) / unit`, computed exactly."""
        residual = as_array(self.source).astype(self.dtype) - matmul(left, right)
        return abs2(residual * (1 / unit)).sum(axis=1)


class _IntegersOnDevice(OnDevice):
    """Narrow integers, which are cast a tile at a time.

    A float copy of the whole would leave the cache, and would have the allocator fetch fresh pages
    for every matrix, which can take longer than the solve.
    """

    @property
    def T(self) -> Any:
        return on_device(self.source.astype(self.dtype)).T

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        def add(product: Array, tile: Array, start: Array, _: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(product, matmul(tile, x), start, axis=0)

        return self._over_tiles(add, jnp.zeros((self.shape[0], x.shape[1]), x.dtype))

    def adjoint_times(self, y: Float[Array, "n m"]) -> Float[Array, "d m"]:
        def add(rows: Array, tile: Array, start: Array, is_new: Array) -> Array:
            own = lax.dynamic_slice_in_dim(y, start, len(tile))
            return rows + transposed_product(jnp.where(is_new, own, 0), tile)

        return self._over_tiles(add, jnp.zeros((y.shape[1], self.shape[1]), y.dtype)).T

    def _over_tiles(self, add: Callable, total: Array) -> Array:
        """Folds `add(total, tile, start, is_new)` over tiles of rows, which all have one height.

        The last tile may overlap the one before, so `is_new` marks the rows not yet seen.
        """
        n, d = self.shape
        height = math.ceil(n / math.ceil(n / max(_TILE_ENTRIES // d, _LEAST_TILE_ROWS)))

        def step(number: Array, total: Array) -> Array:
            start = jnp.minimum(number * height, n - height)
            tile = lax.dynamic_slice_in_dim(
                self.source, start, height, allow_negative_indices=False
            )
            is_new = start + jnp.arange(height, dtype=start.dtype) >= number * height
            return add(total, tile.astype(self.dtype), start, is_new[:, None])

        return fori_loop(0, math.ceil(n / height), step, total)


class _SparseOnDevice(OnDevice):
    """A BCOO array. The indices of its padding lie past the end, where a scatter drops them."""

    residual_energies = Operator.residual_energies

    def astype(self, dtype: DTypeLike) -> OnDevice:
        return on_device(self.source.astype(dtype).sum_duplicates(nse=self.source.nse))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, Array]:
        """The matrix minus its column means, and those means.

        Under `jit` no entry can be added, so only full columns are centred in their entries. That
        is enough: a column with a zero has a mean below sqrt(n) standard deviations.
        """
        a, (n, d) = self.astype(dtype).source, self.shape
        columns = a.indices[:, 1]

        def sums(values: Array) -> Array:
            return jax.ops.segment_sum(values, columns, d)

        def at_entries(row: Array) -> Array:
            return row.at[columns].get(mode="fill", fill_value=0)

        counts = sums(jnp.ones_like(columns))
        shares = counts.astype(a.dtype) / n
        # A long float32 sum of one sign drifts. Differences from a rough mean have both signs.
        rough = jnp.zeros(d, a.dtype)
        for _ in range(2):
            rough += lax.stop_gradient(
                sums(a.data - at_entries(rough)) / n / jnp.maximum(shares, 1 / n)
            )
        origin = jnp.where(counts == n, rough, 0)
        offset = (rough - origin) * shares + sums(a.data - at_entries(rough)) / n
        moved = BCOO((a.data - at_entries(origin), a.indices), shape=a.shape)
        return without_mean(on_device(moved), offset), origin + offset

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"]:
        a = self.source
        return jax.ops.segment_sum(abs2(a.data / unit), a.indices[:, 0], a.shape[0])
