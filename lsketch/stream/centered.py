"""Frequent Directions on rows minus their mean, which is known only at the end.

The scatter matrix of a set of rows is their Gram matrix after subtracting their mean. For sets of n
and m rows whose means differ by a vector `gap`, the scatter of the union is the sum of the two
scatters plus `n m / (n + m) * outer(gap, gap)` (Chan, Golub and LeVeque, 1979). So the summary can
be fed rows whose Gram matrix is exactly the scatter of the whole stream, and its guarantees hold
for the centred matrix.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import frobenius_norm
from lsketch.stream.directions import Directions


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

    def add_with_origin(self, chunk: Array, count: Int[Array, ""], chunk_origin: Array) -> Self:
        """Adds the first `count` rows of `chunk`, from which `chunk_origin` was subtracted."""
        is_used = (jnp.arange(len(chunk), dtype=jnp.int32) < count)[:, None]
        differences = jnp.where(is_used, chunk - chunk[:1], 0)
        mean = differences.sum(axis=0) / count.astype(chunk.dtype)
        origin = jnp.where(self.count == 0, chunk_origin + chunk[0], self.origin)
        gap = (chunk_origin - origin + chunk[0]) + mean - self.offset
        new_share, old_share = self._shares(count)
        # The centred rows sum to zero, so adding a multiple of the gap to each adds exactly the
        # gap's term to their Gram matrix.
        rows = jnp.where(is_used, differences - (mean - old_share**0.5 * gap)[None, :], 0)
        added = self._add(rows, count)
        return added.replace(
            count=self.count + count,
            origin=origin,
            offset=self.offset + new_share * gap,
            column_norms=jnp.hypot(self.column_norms, jax.vmap(frobenius_norm, in_axes=1)(rows)),
        )

    def _merge(self, other: Self) -> Self:
        origin = jnp.where(self.count == 0, other.origin, self.origin)
        gap = (other.origin - origin) + other.offset - self.offset
        new_share, old_share = self._shares(other.count)
        row = jnp.sqrt(old_share * other.count.astype(gap.dtype)) * gap
        merged = super()._merge(other)._add(row[None, :], jnp.int32(1))
        return merged.replace(
            count=self.count + other.count,
            origin=origin,
            offset=self.offset + new_share * gap,
            column_norms=jnp.hypot(jnp.hypot(self.column_norms, other.column_norms), row),
        )

    def _shares(self, more: Int[Array, ""]) -> tuple[Array, Array]:
        """The fractions of all rows that are new and that are old, once `more` are added."""
        new, old = more.astype(self.rows.dtype), self.count.astype(self.rows.dtype)
        total = jnp.maximum(new + old, 1)
        return new / total, old / total

    def _is_consistent(self) -> bool:
        is_empty = self.count == 0 and self.filled == 0 and not self.offset.any()
        return super()._is_consistent() and bool(self.count > 0 or is_empty)


def with_centering(state: Directions) -> CenteredDirections:
    """The centred form of a state that has seen no row."""
    zeros = jnp.zeros(state.width, state.rows.dtype)
    return CenteredDirections(
        **vars(state), count=jnp.int32(0), origin=zeros, offset=zeros, column_norms=zeros
    )
