"""An operator minus a matrix of low rank, which is never formed."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import matmul
from lsketch.operators.base import Operator

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact


@dataclasses.dataclass(frozen=True, eq=False)
class Corrected(Operator):
    """The operator `source`, minus `left @ right`."""

    left: Inexact[Array, "n r"]
    right: Inexact[Array, "r d"]

    @property
    def T(self) -> Self:
        """The transpose."""
        return dataclasses.replace(self, source=self.source.T, left=self.right.T, right=self.left.T)

    @property
    def block_width(self) -> int:  # type: ignore[override]
        """The source's block width."""
        return self.source.block_width

    @property
    def search_width(self) -> int:  # type: ignore[override]
        """The source's search width."""
        return self.source.search_width

    @property
    def product_cost(self) -> float:
        """The work of a product with one column."""
        return self.source.product_cost + self.left.size + self.right.size

    def astype(self, dtype: DTypeLike) -> Self:
        """The same matrix, with products of another type."""
        left, right = (x.astype(dtype, copy=False) for x in (self.left, self.right))
        return type(self)(self.source.astype(dtype), np.dtype(dtype), left, right)

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""
        return self.source.times(x) - matmul(self.left, matmul(self.right, x))

    def residual_energies(self, left: Array, right: Array, unit: Array) -> Float[Array, " n"]:
        """The squared norm of each row of `(A - left @ right) / unit`."""
        join = backend_of(left).xp.concatenate
        both = join([left, self.left], axis=1), join([right, self.right])
        return self.source.residual_energies(*both, unit)
