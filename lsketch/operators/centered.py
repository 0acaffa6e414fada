"""Subtracting the column means, accurately, and without making a sparse matrix dense.

A product with `A - 1 mean'` is a difference of two products, which cancels if the mean is large.
So each kind's `centered` first takes a large mean out of the entries themselves, with `rough_mean`
and `minus_row`. `Centered` then subtracts the small mean that is left.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, frobenius_norm, matmul, reciprocal
from lsketch.core.matrices import HostMatrix
from lsketch.operators.base import Operator
from lsketch.operators.corrected import Corrected

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact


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


def without_mean(a: Operator, mean: Inexact[Array, " d"], may_be_large: bool = False) -> Centered:
    """`a` minus `mean` in every row. Unless it `may_be_large`, it is at most about the spread."""
    ones = backend_of(mean).xp.ones((a.shape[0], 1), a.dtype)
    kind = _CenteredWithLargeMeans if may_be_large else Centered
    return kind(a, a.dtype, ones, mean[None, :].astype(a.dtype))


def rough_mean(a: HostMatrix) -> np.ndarray:
    """A row near the column means, in a float type that holds the entries.

    For a sparse matrix it is zero in the columns that are at least half zeros. Their mean is at
    most their standard deviation, so subtracting it in each product loses no accuracy.
    """
    dtype = np.promote_types(a.dtype, np.float32)
    with np.errstate(all="ignore"):  # entries that are not finite are reported later
        if isinstance(a, np.ndarray):
            return a.mean(axis=0, dtype=np.promote_types(dtype, np.float64)).astype(dtype)
        n, d = a.shape
        is_filled = np.bincount(a.indices, minlength=d) > n / 2
        return np.where(is_filled, sparse_column_sums(a) / n, 0).astype(dtype)


def minus_row(a: HostMatrix, row: np.ndarray) -> HostMatrix:
    """`a - row`. A sparse matrix gains entries only where `row` is not zero."""
    if isinstance(a, np.ndarray):
        with np.errstate(all="ignore"):
            return a - row[None, :]
    if not row.any():
        return a
    ones = scipy.sparse.csr_array(np.ones((a.shape[0], 1), row.dtype))
    return a - ones @ scipy.sparse.csr_array(row[None, :])


def sparse_column_sums(a: Any) -> np.ndarray:
    """The sum of each column, in float64: a long sum in float32 would stop growing."""
    return np.ones(a.shape[0]) @ a
