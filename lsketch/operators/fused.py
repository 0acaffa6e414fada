"""A NumPy array of bytes or float32 on the kernels, and how finely they round a basis for it.

A kernel does a whole step of subspace iteration in one call, which saves the small products in
between their trips through Python. It whitens in a single pass, so its result is used only if that
was well conditioned. Otherwise the methods return None, and the caller takes its usual way.

A matrix of bytes is multiplied several times faster by a basis of bytes. So each vector is rounded,
and the rounded vectors are taken as the basis. The product is then exact, and only the subspace has
moved. That costs `|A x|^2 |x - rounded x|^2` of squared error for a vector x, so the strongest
vectors get a *second byte*: their rounding error, as one more column of the same product. How many
need one is guessed before the step and known after it, when a step that cost too much is repeated.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from lsketch import kernels
from lsketch.backend.whitening import Basis
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# By how much float32's rounding may be magnified: in a basis, which is made orthonormal again, and
# in the left singular vectors, which are final.
_MOST_IN_A_BASIS = 1e5
_MOST_IN_A_RESULT = 100
_LEAST_VALUE = 3e-5  # of the top one; the square of a smaller value has too few digits in float64
_LEAST_TOP_VALUE = 1e-25  # below this, a product's small terms would underflow
_SUM_ROUNDING = 1e-6  # of a sum of squared Ritz values, relative to it
_SAFETY = 1.5  # the cost of rounding is only an estimate
_CHANCE_FACTOR = 0.2  # with random sketches, this keeps the allowance at four standard deviations
# Before the product, the squared error is guessed from the strengths of the weakest directions.
# This factor is at the low end for video, since too few second bytes mean another product.
_GUESSED_ERROR = 0.45


class OnKernels(Dense):
    """A dense matrix for subspace iteration, which the kernels read where it lies.

    It may start as any NumPy matrix. `astype` gives a plain `Dense` if they cannot take it.
    """

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`. Bytes stay bytes, and are cast in registers."""
        if dtype == np.float32 and kernels.reads(self.source):
            return OnKernels(self.source, np.dtype(dtype))
        cast = super().astype(dtype)
        return OnKernels(cast.source, cast.dtype) if kernels.reads(cast.source) else cast

    def times(self, x: Float[np.ndarray, "d m"]) -> Float[np.ndarray, "n m"]:
        """`A x`."""
        return kernels.times(self.source, x)

    def sketched_by(self, sketch: Any) -> Float[np.ndarray, "size d"]:
        """`S A`."""
        if isinstance(sketch, np.ndarray):
            return super().sketched_by(sketch)
        return kernels.sketched(sketch, self.source)

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""
        if self.source.dtype != np.uint8:
            return super().row_energies(unit)
        return (self.exact_energies / float(unit) ** 2).astype(self.dtype)

    @functools.cached_property
    def exact_energies(self) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of a matrix of bytes, in float64."""
        return kernels.row_energies(self.source)

    def fused_iterations(
        self, left: Float[np.ndarray, "n width"], rounds: Int[np.ndarray, ""] | int
    ) -> Float[np.ndarray, "d width"] | None:
        """Single bytes suffice for a start: their error hardly changes the span."""
        if not self._takes(left.shape[1]):
            return None
        return kernels.rough_iterations(self.source, left, int(rounds), _MOST_IN_A_BASIS)

    def fused_projection(
        self,
        start: Float[np.ndarray, "d width"] | Basis,
        rank: int,
        probes: Float[np.ndarray, "d probes"] | None,
        allowance: Float[np.ndarray, ""] | float,
    ) -> kernels.KernelRitz | None:
        """Rounding the basis adds at most about `allowance` to the relative excess."""
        columns: Any = start.vectors if isinstance(start, Basis) else start
        width = columns.shape[1]
        if not self._takes(width):
            return None
        share = _share_of_squared_error(float(allowance), columns.shape[0] * rank)
        if isinstance(start, Basis):
            if not start.in_span.all():
                return None
            second_bytes = width  # Nothing tells how strong these vectors are.
        else:
            columns, strengths, moves, magnification = kernels.sorted_basis(start)
            if not magnification <= _MOST_IN_A_BASIS:
                is_used = start.any(axis=0)  # A sketch's empty bucket gives a column of zeros.
                may_drop = probes is None and rank <= is_used.sum() < width
                if not may_drop:
                    return None
                return self.fused_projection(start[:, is_used], rank, None, allowance)
            weakest = strengths[rank - 1 :]
            guess = _GUESSED_ERROR * weakest.sum() * math.sqrt(rank / len(weakest))
            second_bytes = _too_costly(strengths * moves, share * guess)
        return _within_budget(self, columns, rank, probes, share, second_bytes)

    def _takes(self, width: int) -> bool:
        return width <= min(kernels.WIDEST, *self.shape)


def _within_budget(
    a: OnKernels, basis: np.ndarray, rank: int, probes: Any, share: float, second_bytes: int
) -> kernels.KernelRitz | None:
    """Projects with more and more second bytes, and at last with floats, until rounding is cheap.

    It is cheap if it has added at most `share` to the squared error.
    """
    width = basis.shape[1]
    count = rank if probes is None else width
    while kernels.speedup_by_rounding(a.source) > 1:
        found = kernels.project(a.source, basis, probes, count, second_bytes)
        if not _is_accurate(found):
            return None
        # The dropped triplets are part of the error. If that part suffices, it saves a read of A.
        cost = found.costs.sum()
        if cost <= share * _energy(found.values[rank:]):
            return found
        budget = share * (a.exact_energies.sum() - (1 + _SUM_ROUNDING) * _energy(found.s[:rank]))
        if cost <= budget:
            return found
        if second_bytes == width or found.costs[:second_bytes].sum() >= budget / 2:
            break
        second_bytes = max(_too_costly(found.costs, budget / 2), second_bytes + 1)
    found = kernels.project(a.source, basis, probes, count, None)
    return found if _is_accurate(found) else None


def _share_of_squared_error(allowance: float, entries: int) -> float:
    """What rounding may be expected to cost, for a result whose `vt` has so many entries.

    Unless the basis has converged, rounding also moves the error up or down by chance. That change
    is about the root of the expected cost over the entries, so it matters for a small matrix.
    """
    return min(2 * allowance / _SAFETY, _CHANCE_FACTOR * allowance**2 * entries)


def _is_accurate(found: kernels.KernelRitz) -> bool:
    top, last = float(found.s[0]), float(found.s[-1])
    is_in_range = _LEAST_TOP_VALUE < top < math.inf and last > _LEAST_VALUE * top
    return is_in_range and found.magnification <= _MOST_IN_A_RESULT


def _energy(s: Float[np.ndarray, " count"]) -> float:
    return math.hypot(*s.tolist()) ** 2


def _too_costly(costs: Float[np.ndarray, " width"], budget: float) -> int:
    """How many of the first costs must be avoided for the others to fit the budget."""
    return len(costs) - int(costs[::-1].cumsum().searchsorted(budget, "right"))
