"""A matrix minus one of low rank, which is never formed; and above all minus its column means.

A product with `A - 1 mean'` is a difference of two products, which cancels if the mean is large.
So each kind's `centering` first takes a large mean, the *origin*, out of the entries themselves, as
far as a sparse matrix can stay sparse. Each product then subtracts the small *offset* that is left.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, frobenius_norm, matmul, reciprocal
from lsketch.operators.base import Operator

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact


def centered(a: Operator, dtype: DTypeLike) -> tuple[Operator, Inexact[Array, " d"]]:
    """The matrix minus its column means, with products of `dtype`; and those means."""
    moved, origin, offset = a.centering(dtype)
    if offset is None:
        assert origin is not None
        return moved, origin.astype(moved.dtype)
    ones = backend_of(offset).xp.ones((a.shape[0], 1), moved.dtype)
    kind = _CenteredWithLargeMeans if origin is None else Centered
    mean = offset if origin is None else origin + offset
    return kind(moved, moved.dtype, ones, offset[None, :].astype(moved.dtype)), mean.astype(
        moved.dtype
    )


def prepared(
    a: Operator, dtype: DTypeLike, center: bool
) -> tuple[Operator, Inexact[Array, " d"] | None]:
    """`centered` if asked for, and otherwise the matrix with products of `dtype`, and no means."""
    return centered(a, dtype) if center else (a.astype(dtype), None)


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
    def block_width(self) -> int:
        """The source's block width."""
        return self.source.block_width

    @property
    def search_width(self) -> int:
        """The source's search width."""
        return self.source.search_width

    @property
    def is_traceable(self) -> bool:
        """Whether the source is."""
        return self.source.is_traceable

    @property
    def product_cost(self) -> float:
        """The work of a product with one column."""
        return self.source.product_cost + self.left.size + self.right.size

    def astype(self, dtype: DTypeLike) -> Self:
        """The same matrix, with products of another type."""
        left, right = (x.astype(np.dtype(dtype), copy=False) for x in (self.left, self.right))
        return type(self)(self.source.astype(dtype), np.dtype(dtype), left, right)

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""
        return self.source.times(x) - matmul(self.left, matmul(self.right, x))

    def residual_energies(self, left: Array, right: Array, unit: Array) -> Float[Array, " n"]:
        """The squared norm of each row of `(A - left @ right) / unit`."""
        join = backend_of(left).xp.concatenate
        both = join([left, self.left], axis=1), join([right, self.right])
        return self.source.residual_energies(*both, unit)


class Centered(Corrected):
    """An operator minus its column means, which are the matrix `left @ right` of rank one.

    `left` is a column of ones and `right` the row of means. In the transpose, they swap.
    """

    @property
    def gram_cost(self) -> float:
        """The work of the source's `gram`."""
        return self.source.gram_cost

    @property
    def cancelled_norm(self) -> float:
        """The Frobenius norm of `left @ right`."""
        return float(frobenius_norm(self.left)) * float(frobenius_norm(self.right))

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`. Broadcasting is faster than a product of rank one."""
        return self.source.times(x) - self.left * matmul(self.right, x)

    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        """`S A`."""
        sketched = self.source.sketched_by(sketch)
        sketched -= (sketch @ self.left).astype(self.dtype) * self.right
        return sketched

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        wide = self.astype(np.promote_types(self.dtype, np.float64))
        cross = wide.source.adjoint_times(wide.left) @ wide.right
        own = abs2(wide.left).sum() * (adjoint(wide.right) @ wide.right)
        return self.source.gram(precise) - cross - adjoint(cross) + own

    def norm(self) -> float | None:
        """The Frobenius norm, by Pythagoras: the means are orthogonal to the centred matrix."""
        whole = self.source.norm()
        return whole and whole * math.sqrt(max(1 - (self.cancelled_norm / whole) ** 2, 0))

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"] | None:
        """The squared norm of each row of `A / unit`."""
        energies = self.source.row_energies(unit)
        if energies is None:
            return None
        length = frobenius_norm(self.right)
        along = self.source.times(adjoint(self.right) * reciprocal(length)) / unit
        return energies + (abs2(along - self.left * (length / unit)) - abs2(along))[:, 0]


class _CenteredWithLargeMeans(Centered):
    """`Centered` for means that may be large. Its norms cannot be had from the source's.

    Pythagoras would subtract two nearly equal squares, so solvers must measure them by products.
    """

    norm = Operator.norm
    row_energies = Operator.row_energies
