"""A Dask array. Each block meets its own part of the other factor where it lies."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.core.checks import is_traced
from lsketch.core.matrices import as_real, check_finite, working_dtype
from lsketch.core.parallel.tasks import Parcel, compute, in_a_tree, spans, task
from lsketch.core.products import Implicit, jit_unless_on_host, left_product, to_operand

_left_product = jit_unless_on_host()(left_product)


@dataclasses.dataclass(frozen=True, eq=False)
class Blockwise(Implicit):
    """A Dask matrix. Each product computes every block once.

    Attributes:
        checked_as: If given, a block that is not finite is refused under this name.
    """

    checked_as: str | None = None

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""
        _check_concrete(x)
        return _sum_over_blocks(lambda start, stop: x[start:stop].T, self.source.T, None).T

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`."""
        _check_concrete(sketch)
        return _sum_over_blocks(sketch.columns, self.source, self.checked_as)


def _sum_over_blocks(part_of: Callable[[int, int], Any], a: Any, checked_as: str | None) -> Array:
    """The product with a left factor, whose columns `part_of` gives as a sketch or an array."""
    parts = {
        index: Parcel(part_of(start, stop))
        for index, (start, stop) in enumerate(spans(a.chunks[0]))
        if start < stop
    }
    sums = []
    for blocks, width in zip(a.to_delayed().T, a.chunks[1], strict=True):
        if width > 0:
            terms = [task(_times, part, blocks[index], checked_as) for index, part in parts.items()]
            sums.append(in_a_tree(operator.add, terms))
    return jnp.hstack(compute(sums))


def _times(part: Any, block: Any, checked_as: str | None) -> Array:
    block = as_real(block, checked_as or "a")
    if checked_as:
        check_finite(block, checked_as)
    if not isinstance(part, jax.Array):
        return part @ block
    dtype = working_dtype(part.dtype, block.dtype)
    return _left_product(part.astype(dtype), to_operand(block, dtype))


def _check_concrete(factor: Any) -> None:
    if is_traced(factor):
        raise TypeError(
            "Dask computes its blocks from Python: call this outside jit, vmap and grad."
        )
