"""Passes over a matrix that may hold narrow integers.

These are cast a tile at a time. A float copy of the whole would leave the cache, and would have
the allocator fetch fresh pages for every matrix, which can take longer than the solve.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from lsketch.core.parallel.control import fori_loop
from lsketch.core.products import matmul, right_product, transposed_product

_TILE_ENTRIES = 2**17
_LEAST_TILE_ROWS = 48  # or packing the other factor takes as long as the product
_SHORT_TILE_ENTRIES = 2**15


def times_columns(a: Array | BCOO, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
    """`a @ x`."""
    if a.dtype == x.dtype:
        return right_product(a, x)

    def add(product: Array, tile: Array, start: Array, _: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(product, matmul(tile, x), start, axis=0)

    return _over_tiles(a, _tile_rows(a), add, jnp.zeros((a.shape[0], x.shape[1]), x.dtype))


def combine_rows(weights: Float[Array, "n m"], a: Array | BCOO) -> Float[Array, "m d"]:
    """`weights.T @ a`."""
    if a.dtype == weights.dtype:
        return transposed_product(weights, a)

    def add(rows: Array, tile: Array, start: Array, is_new: Array) -> Array:
        own = lax.dynamic_slice_in_dim(weights, start, len(tile))
        return rows + transposed_product(jnp.where(is_new, own, 0), tile)

    blank = jnp.zeros((weights.shape[1], a.shape[1]), weights.dtype)
    return _over_tiles(a, _tile_rows(a), add, blank)


def squared_distance(a: Array, u: Float[Array, " n"], v: Float[Array, " d"], scale: Array) -> Array:
    """`|scale * a - u v'|_F^2`."""

    def add(sums: Array, tile: Array, start: Array, is_new: Array) -> Array:
        own = lax.dynamic_slice_in_dim(u, start, len(tile))
        return sums + jnp.where(is_new, (scale * tile - own[:, None] * v[None, :]) ** 2, 0)

    # A sum for each entry of a short tile is the one form that XLA makes a single, fast pass.
    height = min(math.ceil(_SHORT_TILE_ENTRIES / a.shape[1]), len(a))
    return _over_tiles(a, height, add, jnp.zeros((height, a.shape[1]), v.dtype)).sum()


def _tile_rows(a: Array | BCOO) -> int:
    n, d = a.shape
    tiles = math.ceil(n / max(_TILE_ENTRIES // d, _LEAST_TILE_ROWS))
    return math.ceil(n / tiles)


def _over_tiles(a: Array | BCOO, height: int, add: Callable, total: Array) -> Array:
    """The last tile may overlap the one before, so `add` is told which of its rows are new."""
    assert not isinstance(a, BCOO)

    def step(number: Array, total: Array) -> Array:
        start = jnp.minimum(number * height, len(a) - height)
        tile = lax.dynamic_slice_in_dim(a, start, height, allow_negative_indices=False)
        is_new = start + jnp.arange(height, dtype=start.dtype) >= number * height
        return add(total, tile.astype(total.dtype), start, is_new[:, None])

    return fori_loop(0, math.ceil(len(a) / height), step, total)
