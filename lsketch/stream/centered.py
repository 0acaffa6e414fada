"""Frequent Directions on rows minus their mean, which is known only at the end.

Two sets of n and m rows, each about its own mean, have together the scatter of both plus
`n m / (n + m)` times the outer product of the gap between the means (Chan, Golub and LeVeque,
1979). So the summary is fed rows whose Gram matrix is exactly the scatter of the whole stream, and
its guarantees hold for the centred matrix.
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
        origin: The first row. A large mean would round away the small steps of `offset`.
        offset: The mean minus `origin`.
        column_norms: Those of the centred matrix.
    """

    count: Int[Array, ""]
    origin: Float[Array, " width"]
    offset: Float[Array, " width"]
    column_norms: Float[Array, " width"]

    @property
    def mean(self) -> Float[Array, " width"]:
        """The column means of all rows so far."""
        return self.origin + self.offset

    def add_shifted(self, chunk: Array, count: Int[Array, ""], shift: Array) -> Self:
        """Takes in the first `count` rows of `chunk`, from which `shift` has been subtracted."""
        is_real = (jnp.arange(len(chunk), dtype=jnp.int32) < count)[:, None]
        differences = jnp.where(is_real, chunk - chunk[:1], 0)
        mean = differences.sum(axis=0) / count.astype(chunk.dtype)
        origin = jnp.where(self.count == 0, shift + chunk[0], self.origin)
        gap = (shift - origin + chunk[0]) + mean - self.offset
        new_share, old_share = self._shares(count)
        # The rows add up to zero about their own mean, so the gap needs no row of its own.
        rows = jnp.where(is_real, differences - (mean - old_share**0.5 * gap)[None, :], 0)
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
        """What part of all rows the new ones are, and what part the old ones."""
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
