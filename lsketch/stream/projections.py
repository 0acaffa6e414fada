"""Random projections of a stream: `S @ A`, for a random sketch S that is never stored."""

from __future__ import annotations

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.core.matrices import Matrix
from lsketch.sketches.base import DenseSketch, Sketch
from lsketch.sketches.random import layer_sizes
from lsketch.sketches.sparse import SparseSketch
from lsketch.stream.summary import RandomSummary, random_fields

PROJECTIONS = ("signs", "hashing", "osnap")
_OSNAP_NONZEROS = 4


@jax.jit(static_argnames="length")
def next_columns(state: RandomProjection, length: int) -> Sketch:
    """The columns of S for the next `length` rows: section 2.2 of Desai, Ghashami and Phillips.

    OSNAP stacks s = `state.nonzeros` layers, and a column has one random sign in each, in a random
    bucket. Hashing is the case s = 1. In the dense projection "signs", each of the l = `state.size`
    rows is a layer. Unlike in the print, the signs are divided by `sqrt(s)`, so that `B^T B` is
    unbiased. A column depends only on the key and on its row's number.
    """
    sizes = np.array(layer_sizes(state.size, state.nonzeros), np.int32)
    draw = functools.partial(jax.random.randint, shape=sizes.shape, minval=0, maxval=2 * sizes)
    # A draw gives a bucket in its layer, and the draw's lowest bit gives the sign.
    draws = jax.vmap(draw, out_axes=1)(state.row_keys(length))
    signs = 1 - 2 * (draws % 2)
    values = signs.astype(state.rows.dtype) / state.nonzeros**0.5
    if state.method == "signs":
        return DenseSketch(values)
    layer_starts = sizes.cumsum() - sizes
    return SparseSketch(layer_starts[:, None] + draws // 2, values, state.size)


class RandomProjection(RandomSummary):
    """The state of a projection: `rows` is the product of the sketch with the stream so far.

    Attributes:
        nonzeros: The number of non-zeros in each column of the sketch.
    """

    nonzeros: int = struct.field(pytree_node=False)

    takes_sparse: ClassVar[bool] = True

    def _add(self, chunk: Matrix, count: Int[Array, ""]) -> Self:
        product = next_columns(self, chunk.shape[0]).apply(chunk)
        return self.replace(rows=self.rows + product, count=self.count + count)

    def _merge(self, other: Self) -> Self:
        return self.replace(rows=self.rows + other.rows, count=self.count + other.count)

    def _read(self) -> Float[Array, "size width"]:
        return self.rows


def empty_projection(
    key: PRNGKeyArray, method: str, size: int, width: int, nonzeros: int | None, dtype: DTypeLike
) -> RandomProjection:
    """The state before any row. Only "osnap" has a choice of `nonzeros`."""
    usual = {"signs": size, "hashing": 1, "osnap": min(_OSNAP_NONZEROS, size)}[method]
    if method != "osnap" and nonzeros not in (None, usual):
        raise ValueError(f'nonzeros is for the method "osnap": leave it out for {method!r}.')
    layers = layer_sizes(size, usual if nonzeros is None else nonzeros)
    rows = jnp.zeros((size, width), dtype)
    return RandomProjection(method, size, rows, nonzeros=len(layers), **random_fields(key))
