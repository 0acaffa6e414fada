"""A Dask array. Each block is multiplied, on its own worker, by its part of the factor."""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from lsketch.core.matrices import (
    HostMatrix,
    as_numbers,
    check_finite,
    minus_row,
    rough_mean,
    to_host,
)
from lsketch.operators.base import STATIC, Centering, Operator
from lsketch.operators.dense import Dense
from lsketch.operators.sparse import Sparse
from lsketch.runtime.tasks import Parcel, compute, in_a_tree, spans, task
from lsketch.runtime.threads import using_cores

if TYPE_CHECKING:
    from jaxtyping import Inexact

_ROWS_FOR_ORIGIN = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Blockwise(Operator):
    """A Dask matrix. Each product computes every block once.

    Attributes:
        checked_as: If given, a block that is not finite is refused under this name.
    """

    checked_as: str | None = dataclasses.field(default=None, metadata=STATIC)
    block_width = search_width = 32  # reading the blocks takes most of the time

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, as for a dense matrix."""
        return self.shape[1] * self.product_cost / 2

    def centering(self, dtype: DTypeLike) -> Centering:
        """The mean of the first rows is subtracted from each block. One pass finds the rest."""
        origin = rough_mean(_on_host(self.source[:_ROWS_FOR_ORIGIN].compute()))

        def move(block: Any, block_info: dict) -> HostMatrix:
            start, stop = block_info[0]["array-location"][1]
            return minus_row(_on_host(block), origin[start:stop])

        blocks = self.source.map_blocks(move, meta=np.empty((0, 0), origin.dtype))
        moved = Blockwise(blocks, np.dtype(dtype), self.checked_as)
        offset = moved.sketched_by(np.ones((1, self.shape[0]), dtype))[0] / self.shape[0]
        return Centering(moved, origin, offset)

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`."""
        return self.T.sketched_by(x.T).T

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`."""
        a = self.source
        parts = {
            index: Parcel(sketch[:, start:stop])
            for index, (start, stop) in enumerate(spans(a.chunks[0]))
            if start < stop
        }
        sums = []
        for blocks, width in zip(a.to_delayed().T, a.chunks[1], strict=True):
            if width > 0:
                terms = [self._task("sketched_by", blocks[i], part) for i, part in parts.items()]
                sums.append(in_a_tree(operator.add, terms))
        return np.hstack(compute(sums))

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision, from blocks of whole rows."""
        a = self.source
        rows = a if a.numblocks[1] == 1 else a.rechunk(("auto", -1))
        terms = [self._task("gram", block, precise) for block in _filled_blocks(rows)]
        return compute([in_a_tree(operator.add, terms)])[0]

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*compute([self._task("norm", x) for x in _filled_blocks(self.source)]))

    def _task(self, method: str, block: Any, *arguments: Any) -> Any:
        return task(_call, method, block, self.dtype, self.checked_as, *arguments)


def _filled_blocks(a: Any) -> list:
    return a.to_delayed()[np.outer(*a.chunks) > 0].tolist()


def _on_host(block: Any, name: str = "a") -> HostMatrix:
    return to_host(as_numbers(block, name))


def _call(method: str, block: Any, dtype: np.dtype, checked_as: str | None, *arguments: Any) -> Any:
    """Calls a method of one block's own operator."""
    block = _on_host(block, checked_as or "a")
    if checked_as:
        check_finite(block, checked_as)
    kind = Dense if isinstance(block, np.ndarray) else Sparse
    with using_cores(1), np.errstate(all="ignore"):  # Dask keeps the other cores busy
        return getattr(kind(block, block.dtype).astype(dtype), method)(*arguments)
