"""A matrix beyond memory, which is read anew for each product."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from lsketch.operators.base import Operator, add_up
from lsketch.operators.dense import Dense

if TYPE_CHECKING:
    from jaxtyping import Inexact


class RowBlocks(NamedTuple):
    """A matrix, or its transpose, as blocks of rows."""

    read: Callable[[np.dtype], Iterable[np.ndarray]]
    """Starts a pass, with blocks of that type."""
    stored_shape: tuple[int, int]
    is_transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that is meant."""
        return self.stored_shape[::-1] if self.is_transposed else self.stored_shape

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._replace(is_transposed=not self.is_transposed)


class Passes(Operator):
    """The operator of a `source` of `RowBlocks`. Each product reads them once."""

    block_width = search_width = 32  # reading takes most of the time

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, which takes only one pass unless the matrix is transposed."""
        return (
            super().gram_cost if self.source.is_transposed else self.block_width * self.product_cost
        )

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`."""
        if self.source.is_transposed:
            return add_up(part.T.times(x[rows]) for rows, part in self._parts())
        return np.concatenate([part.times(x) for _, part in self._parts()])

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        if self.source.is_transposed:
            return super().gram(precise)
        return add_up(part.gram(precise) for _, part in self._parts())

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*(part.norm() for _, part in self._parts()))

    def residual_energies(self, left: np.ndarray, right: np.ndarray, unit: Any) -> np.ndarray:
        """The squared norm of each row of `(A - left @ right) / unit`."""
        parts = self._parts()
        if self.source.is_transposed:
            return add_up(x.T.residual_energies(left, right[:, rows], unit) for rows, x in parts)
        return np.concatenate([x.residual_energies(left[rows], right, unit) for rows, x in parts])

    def _parts(self) -> Iterator[tuple[slice, Dense]]:
        start = 0
        for block in self.source.read(self.dtype):
            if len(block):
                yield slice(start, start + len(block)), Dense(block, self.dtype)
            start += len(block)
