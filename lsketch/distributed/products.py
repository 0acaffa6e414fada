"""A sketch times a Dask array: each block meets its own columns of the sketch where it lies."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsketch.core.checks import is_traced
from lsketch.core.dispatch import on_dask
from lsketch.core.matrices import Matrix, as_real, check_finite
from lsketch.distributed.tasks import Parcel, check_array, compute, in_a_tree, spans, task
from lsketch.sketches.base import Sketch, check_height, check_sketch, product
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.sample import RowSample
from lsketch.sketches.sparse import SparseSketch
from lsketch.sketches.stacked import parts_of, stack


@on_dask(product)
def blockwise_product(sketch: Sketch, a: Any, *, checked_as: str | None = None) -> Array:
    """`sketch @ a` as a JAX array. With `checked_as`, a block that is not finite is refused."""
    check_sketch(sketch)
    if is_traced(sketch):
        raise TypeError(
            "Dask computes its blocks from Python: call this outside jit, vmap and grad."
        )
    if a.ndim == 1:
        return blockwise_product(sketch, a[:, None], checked_as=checked_as)[:, 0]
    check_array(a, "a")
    check_height(sketch, a)
    pieces = {
        index: Parcel(_columns_of(sketch, start, stop))
        for index, (start, stop) in enumerate(spans(a.chunks[0]))
        if start < stop
    }
    sums = [
        in_a_tree(operator.add, [task(_times, pieces[i], column[i], checked_as) for i in pieces])
        for column, width in zip(a.to_delayed().T, a.chunks[1], strict=True)
        if width
    ]
    return jnp.hstack(compute(sums))


def _times(sketch: Sketch, block: Matrix, checked_as: str | None) -> jax.Array:
    if checked_as:
        check_finite(as_real(block, checked_as), checked_as)
    return sketch @ block


def _columns_of(sketch: Sketch, start: int, stop: int) -> Sketch:
    """The part of a sketch that meets the rows from `start` to `stop`."""
    if len(parts := parts_of(sketch)) > 1:
        return stack(*(_columns_of(part, start, stop) for part in parts))
    if isinstance(sketch, SparseSketch):
        return SparseSketch(
            sketch.positions[:, start:stop], sketch.values[:, start:stop], sketch.size
        )
    if isinstance(sketch, RowSample):
        is_here = (start <= sketch.indices) & (sketch.indices < stop)
        return RowSample(
            jnp.where(is_here, sketch.indices - start, 0),
            jnp.where(is_here, sketch.weights, 0),
            stop - start,
        )
    return DenseSketch(sketch.to_dense()[:, start:stop])
