"""Frequent Directions on rows minus their mean, which is known only at the end.

The scatter matrix of a set of rows is their Gram matrix after subtracting their mean. For sets of n
and m rows whose means differ by a vector `gap`, the scatter of the union is the sum of the two
scatters plus `n m / (n + m) * outer(gap, gap)` (Chan, Golub and LeVeque, 1979). So the summary can
be fed rows whose Gram matrix is exactly the scatter of the whole stream, and its guarantees hold
for the centred matrix.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend import SomeArray, backend_of
from lsketch.backend.arrays import frobenius_norm
from lsketch.core.matrices import Matrix
from lsketch.stream.blocks import each_chunk_with_origin
from lsketch.stream.directions import Directions, insert_rows


def join_means(
    gap: Float[SomeArray, " width"], n: Int[SomeArray, ""] | int, m: Int[SomeArray, ""] | int
) -> tuple[Float[SomeArray, " width"], Float[SomeArray, " width"]]:
    """How m new rows join n old ones, if their mean is `gap` above the old. For NumPy and JAX.

    Returns how far the mean moves, and a `lift` to add to each new row after its own mean is taken
    off. Those rows sum to zero, so the lift adds exactly the gap's term to their Gram matrix.
    """
    xp = backend_of(gap).xp
    old, new = xp.asarray(n, gap.dtype), xp.asarray(m, gap.dtype)
    total = xp.maximum(old + new, 1)
    return new / total * gap, (old / total) ** 0.5 * gap


class CenteredDirections(Directions):
    """The state of a variant of Frequent Directions with `center=True`.

    Attributes:
        count: How many rows it has seen.
        origin: The stream's first row. The mean is kept relative to it, since small updates to a
            large mean would be lost to rounding.
        offset: The mean minus `origin`.
        column_norms: The norm of each column of the centred matrix.
    """

    count: Int[Array, ""]
    origin: Float[Array, " width"]
    offset: Float[Array, " width"]
    column_norms: Float[Array, " width"]

    @property
    def mean(self) -> Float[Array, " width"]:
        """The column means of all rows so far."""
        return self.origin + self.offset

    def _chunks(self, block: Matrix, name: str) -> Iterator[tuple]:
        return each_chunk_with_origin(block, self.rows.dtype, name)

    def _add(self, chunk: Matrix, count: Int[Array, ""], chunk_origin: Array | int = 0) -> Self:
        """Adds the first `count` rows of `chunk`, from which `chunk_origin` was subtracted."""
        a = jnp.asarray(chunk)
        is_used = (jnp.arange(len(a), dtype=jnp.int32) < count)[:, None]
        differences = jnp.where(is_used, a - a[:1], 0)
        mean = differences.sum(axis=0) / count.astype(a.dtype)
        origin = jnp.where(self.count == 0, chunk_origin + a[0], self.origin)
        gap = (chunk_origin - origin + a[0]) + mean - self.offset
        move, lift = join_means(gap, self.count, count)
        rows = jnp.where(is_used, differences - (mean - lift)[None, :], 0)
        return insert_rows(self, rows).replace(
            count=self.count + count,
            origin=origin,
            offset=self.offset + move,
            column_norms=jnp.hypot(self.column_norms, jax.vmap(frobenius_norm, in_axes=1)(rows)),
        )

    def _merge(self, other: Self) -> Self:
        origin = jnp.where(self.count == 0, other.origin, self.origin)
        gap = (other.origin - origin) + other.offset - self.offset
        move, lift = join_means(gap, self.count, other.count)
        row = jnp.sqrt(other.count.astype(gap.dtype)) * lift  # one row stands for all the lifts
        return insert_rows(super()._merge(other), row[None, :]).replace(
            count=self.count + other.count,
            origin=origin,
            offset=self.offset + move,
            column_norms=jnp.hypot(jnp.hypot(self.column_norms, other.column_norms), row),
        )

    def _is_consistent(self) -> bool:
        is_empty = self.count == 0 and self.filled == 0 and not self.offset.any()
        return super()._is_consistent() and bool(self.count > 0 or is_empty)


def with_centering(state: Directions) -> CenteredDirections:
    """The centred form of a state that has seen no row."""
    zeros = jnp.zeros(state.width, state.rows.dtype)
    return CenteredDirections(
        **vars(state), count=jnp.int32(0), origin=zeros, offset=zeros, column_norms=zeros
    )
