"""Which singular triplets are wanted, and how accurate each must be."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import epsilon, reciprocal

if TYPE_CHECKING:
    from jaxtyping import Float

_SINGLE_EPS = 1e-7  # a smaller eps means double precision
_LEAST_RTOL = 4  # in units of eps
_LEAST_ROUNDING = 32  # the error of a product, in units of eps times the top singular value


class Goal(NamedTuple):
    """What `svd` is asked for, and the facts about the matrix that decide what rounding allows.

    The methods take the current Ritz values `s`, in descending order. Each is a lower bound on the
    singular value of the same index.
    """

    rank: int
    """The number of triplets; with a share or a threshold, the largest number allowed."""
    rtol: Any
    """The bound on each residual, relative to its singular value. It may be traced."""
    share: float | None = None
    threshold: float | None = None
    atol: float = 0.0
    """A residual of this size is small enough for any value."""
    norm: float | None = None
    """The matrix's Frobenius norm, if it is known. A share needs it."""
    length: int = 0
    """The matrix's longer side. Longer sums have more rounding."""
    cancelled_norm: Any = 0.0
    """See `Operator.cancelled_norm`."""
    is_lenient: bool = False
    """Whether to allow for the worst rounding, which grows with `length` and not with its root."""
    floor_share: Any = 1
    """The share of the rounding floor that a residual may use: one or zero. It may be traced."""

    @property
    def is_fixed(self) -> bool:
        """Whether the number of triplets is known beforehand."""
        return self.share is None and self.threshold is None

    def rounding(self, eps: float) -> float:
        """The rounding error of a product with the matrix, relative to the top singular value.

        Single precision is never lenient: that would accept too much, and double is at hand.
        """
        is_lenient = self.is_lenient and eps < _SINGLE_EPS
        return eps * max(_LEAST_ROUNDING, self.length if is_lenient else math.sqrt(self.length) / 4)

    def is_within_reach(self, s: Float[Array, " m"]) -> Any:
        """Whether vectors in the precision of `s` can meet `rtol` even for the top value."""
        return self.rtol >= _LEAST_RTOL * epsilon(s)

    def floor(self, s: Float[Array, " m"]) -> Float[Array, ""]:
        """The rounding floor: the residual that rounding alone may cause."""
        return self.rounding(epsilon(s)) * backend_of(s).xp.maximum(s[0], self.cancelled_norm)

    def allowed_residuals(self, s: Float[Array, " m"]) -> Float[Array, " m"]:
        """For each value, the largest of `rtol` times it, `atol` and the rounding floor."""
        return self._allowed(s, s)

    def count(self, s: Float[Array, " m"]) -> int:
        """How many triplets are wanted, going by `s`; `len(s) + 1` if more are needed to tell."""
        if self.threshold is not None:
            above = int((s > self._least_value(s)).sum())
            return min(above + (above == len(s)), self.rank)
        if self.share is not None and self.norm is not None:
            # A share that is met exactly must not be lost to rounding.
            is_short = np.cumsum(self._shares(s)) < self.share * (1 - 4 * epsilon(s))
            return min(int(is_short.sum()) + 1, self.rank) if self.norm else 0
        return self.rank

    def likely_count(self, s: Float[Array, " m"]) -> int:
        """`count`, or if `s` falls short of a share, an extrapolation of how many reach it."""
        count = self.count(s)
        if self.share is None or count <= len(s):
            return count
        shares = self._shares(s[: len(s) // 2 + 1])  # the later values are still far too low
        more = (self.share - shares.sum()) * reciprocal(shares[-1])
        return int(min(max(len(shares) + more, count), self.rank))

    def cutoff(self, s: Float[Array, " m"]) -> Float[Array, ""]:
        """The value that divides the wanted triplets from the others."""
        count = self.count(s)
        if self.threshold is not None and count < self.rank:
            return self._least_value(s)
        return s[min(max(count, 1), len(s)) - 1]

    def critical_value(self, s: Float[Array, " m"]) -> Float[Array, ""]:
        """The value above which a missed singular value would make the result wrong."""
        cutoff = self.cutoff(s)
        return cutoff + self._allowed(cutoff, s)

    def _allowed(self, values: Array, s: Array) -> Array:
        maximum = backend_of(s).xp.maximum
        return maximum(self.rtol * values, maximum(self.floor_share * self.floor(s), self.atol))

    def _least_value(self, s: Array) -> Array:
        """The threshold; or, if that is lower, what rounding may leave in place of a zero."""
        noise = float(self._replace(is_lenient=True).floor(s))
        return s.dtype.type(min(max(self.threshold or 0, noise), float(np.finfo(s.dtype).max) / 2))

    def _shares(self, s: Array) -> np.ndarray:
        return (np.asarray(s, np.float64) / (self.norm or 1)) ** 2
