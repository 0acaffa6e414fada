"""A Dask array. Each block meets its own part of the other factor where it lies."""

from __future__ import annotations

import dataclasses
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from lsketch.core.matrices import HostMatrix, as_real, check_finite, to_host
from lsketch.operators.base import Operator
from lsketch.operators.centered import minus_row, rough_mean, without_mean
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

    checked_as: str | None = None

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """Moves each block by the mean of the first rows, and then reads all for the rest."""
        origin = rough_mean(_on_host(self.source[:_ROWS_FOR_ORIGIN].compute()))

        def move(block: Any, block_info: dict) -> HostMatrix:
            start, stop = block_info[0]["array-location"][1]
            return minus_row(_on_host(block), origin[start:stop])

        blocks = self.source.map_blocks(move, meta=np.empty((0, 0), origin.dtype))
        moved = Blockwise(blocks, np.dtype(dtype), self.checked_as)
        offset = moved.sketched_by(np.ones((1, self.shape[0]), dtype))[0] / self.shape[0]
        return without_mean(moved, offset), origin + offset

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
        options = self.dtype, self.checked_as
        sums = []
        for blocks, width in zip(a.to_delayed().T, a.chunks[1], strict=True):
            if width > 0:
                terms = [task(_sketch, part, blocks[i], *options) for i, part in parts.items()]
                sums.append(in_a_tree(operator.add, terms))
        return np.hstack(compute(sums))


def _on_host(block: Any, name: str = "a") -> HostMatrix:
    return to_host(as_real(block, name))


def _sketch(part: Any, block: Any, dtype: np.dtype, checked_as: str | None) -> np.ndarray:
    block = _on_host(block, checked_as or "a")
    if checked_as:
        check_finite(block, checked_as)
    kind = Dense if isinstance(block, np.ndarray) else Sparse
    with using_cores(1), np.errstate(all="ignore"):  # Dask keeps the other cores busy
        return kind(block, block.dtype).astype(dtype).sketched_by(part)
