"""Random projections of a stream: `S @ A`, for a random sketch S that is never stored.

The column of S for each row of A is drawn from the key and that row's number.
"""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.operators.products import Operand
from lsketch.sketches.base import Sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import layer_sizes
from lsketch.sketches.sparse import SparseSketch
from lsketch.stream.summary import RandomSummary, random_fields

PROJECTIONS = ("signs", "hashing", "osnap")
_OSNAP_NONZEROS = 4


class Projection(RandomSummary):
    """The state of a projection: `rows` is the product of the sketch with the stream so far.

    Attributes:
        nonzeros: The number of non-zeros in each column of the sketch.
    """

    nonzeros: int = struct.field(pytree_node=False)

    takes_sparse: ClassVar[bool] = True

    def _add(self, chunk: Operand, count: Int[Array, ""]) -> Self:
        product = _next_columns(self, chunk.shape[0]).apply(chunk)
        return self.replace(rows=self.rows + product, count=self.count + count)

    def _merge(self, other: Self) -> Self:
        return self.replace(rows=self.rows + other.rows, count=self.count + other.count)

    def _read(self) -> Float[Array, "size width"]:
        return self.rows


def empty_projection(
    key: PRNGKeyArray, method: str, size: int, width: int, nonzeros: int | None, dtype: DTypeLike
) -> Projection:
    """The state before any row. Only "osnap" has a choice of `nonzeros`."""
    usual = {"signs": size, "hashing": 1, "osnap": min(_OSNAP_NONZEROS, size)}[method]
    if method != "osnap" and nonzeros not in (None, usual):
        raise ValueError(f'nonzeros is for the method "osnap": leave it out for {method!r}.')
    layers = layer_sizes(size, usual if nonzeros is None else nonzeros)
    rows = jnp.zeros((size, width), dtype)
    return Projection(method, size, rows, nonzeros=len(layers), **random_fields(key))


@jax.jit(static_argnames="length")
def _next_columns(state: Projection, length: int) -> Sketch:
    """The columns of the sketch for the next `length` rows of the stream."""
    sizes = np.array(layer_sizes(state.size, state.nonzeros), np.int32)
    draw = functools.partial(jax.random.randint, shape=sizes.shape, minval=0, maxval=2 * sizes)
    # The buckets are split into one layer for each non-zero. A draw gives a bucket in its layer,
    # and the draw's lowest bit gives the sign.
    draws = jax.vmap(draw, out_axes=1)(state.row_keys(length))
    signs = 1 - 2 * (draws % 2)
    values = signs.astype(state.rows.dtype) / state.nonzeros**0.5
    if state.method == "signs":
        return DenseSketch(values)
    layer_starts = sizes.cumsum() - sizes
    return SparseSketch(layer_starts[:, None] + draws // 2, values, state.size)
