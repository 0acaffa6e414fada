"""Estimates a truncated SVD's relative excess, from the same product that made the SVD.

A few Gaussian probes G are appended to the basis V in the product `A V`. Then `A (I - V V') G` is a
random sample of the residual matrix. Its part along a left Ritz vector measures that triplet's
residual, and so what more iterations would gain. docs/explanation/method.md has the derivation and
the limits.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, epsilon, largest, matmul, ratio
from lsketch.subspace.iteration import Ritz

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

PROBES = 8
_CALIBRATION = 1.5  # the gain of one step falls short of the gain of all, by about this factor
# Rounding errors, in units of eps.
_LEAK = 32  # in a triplet's residual, relative to its singular value
_MATRIX_ROUNDING = 4  # in the matrix, relative to its norm
_SOLVE_ROUNDING = 32  # in a whole solve's result, relative to the top singular value


class Estimate(NamedTuple):
    """Estimates for a rank-k result X of a matrix A, whose best rank-k approximation is A_k."""

    excess: Float[Array, ""]
    """The relative excess, `|A - X|_F / |A - A_k|_F - 1`. It is large if rounding may dominate."""
    error: Float[Array, ""]
    """`|A - X|_F`."""
    shortfall: Float[Array, ""]
    """The share of the squared error that one more product with A would remove."""


class Findings(NamedTuple):
    """What the probes say of the top k Ritz triplets. Squares are in units of `unit ** 2`."""

    unit: Float[Array, ""]
    """The scale from `unit_of`."""
    squared_error: Float[Array, ""]
    """`|A - X|_F ** 2`."""
    excess: Float[Array, ""]
    """The part of the relative excess that more iterations can remove."""
    shortfall: Float[Array, ""]
    """As in `Estimate`."""
    typical_square: Float[Array, ""]
    """A typical squared singular value of the residual matrix."""

    @property
    def error(self) -> Float[Array, ""]:
        """`|A - X|_F`."""
        return self.unit * backend_of(self.unit).xp.abs(self.squared_error) ** 0.5


def estimate_error(ritz: Ritz, rank: int) -> Estimate:
    """The `Estimate` for the top `rank` triplets, from the probes alone."""
    found = examine(ritz, rank, unit_of(ritz))
    is_whole = rank == min(len(ritz.u), ritz.vt.shape[1])
    excess = found.excess if is_whole else found.excess + rounding_excess(ritz.s, found.error)
    return Estimate(excess, found.error, found.shortfall)


def rounding_excess(s: Float[Array, " rank"], error: Float[Array, ""]) -> Float[Array, ""]:
    """The relative excess that a solve's rounding may cause, which no probe can see.

    It is large if the error itself is near that rounding. Then the true excess is unknown.
    """
    rounding = epsilon(s) * s[0]
    return ratio(_SOLVE_ROUNDING * rounding, error + rounding) ** 2 / 2


def unit_of(ritz: Ritz) -> Float[Array, ""]:
    """A scale near the norm of the matrix, in which no square overflows. It is one for zeros."""
    xp = backend_of(ritz.s).xp
    unit = xp.maximum(ritz.s[0], largest(ritz.across))
    return unit + (unit == 0).astype(unit.dtype)


def examine(
    ritz: Ritz,
    rank: int,
    unit: Array,
    outside: Float[Array, ""] | None = None,
    settled: int | None = None,
) -> Findings:
    """Estimates the error and the excess of the top `rank` triplets. NaN in A gives NaN.

    Args:
        ritz: Ritz triplets with a sample of the residual matrix.
        rank: How many of them make the result.
        unit: From `unit_of`.
        outside: The squared norm of `A (I - V V') / unit`, if it is known. The sample is scaled to
            that norm, which removes most of its noise.
        settled: How many triplets have been iterated on, if the later ones may be new and random.
    """
    xp, eps = backend_of(ritz.s).xp, epsilon(ritz.s)
    squares = (ritz.s / unit) ** 2
    residuals = abs2(ritz.along / unit).sum(axis=1) / PROBES
    across = ritz.across / unit
    gram = matmul(adjoint(across), across)
    sampled = residuals.sum() + gram.diagonal().real.sum() / PROBES
    if outside is None:
        outside = sampled
    else:
        correction = outside / (sampled + eps**3)
        residuals, gram = correction * residuals, correction * gram
    squared_error = squares[rank:].sum() + outside

    residuals = xp.maximum(residuals - (_LEAK * eps) ** 2 * squares, 0)
    gains = _possible_gains(squares[:settled], residuals[:settled])[:rank]
    # A triplet that was dropped may, with its residual, outgrow the weakest one that was kept.
    overtaking = xp.maximum(squares[rank:] + residuals[rank:] - squares[rank - 1], 0)
    # So may a direction that the result misses wholly, as when zero rows begin to hold data. Only
    # half of its square counts, or chance would raise false alarms on a flat spectrum.
    typical_square = _typical_square(gram)
    missed = xp.minimum(xp.maximum(typical_square / 2 - squares[:rank], 0).sum(), outside)
    unseen = overtaking.sum() + missed

    rounding = (_MATRIX_ROUNDING * eps) ** 2 * xp.maximum(squares.sum(), 1)

    def share_of_error(gain: Array) -> Array:
        return xp.maximum(gain - rounding, 0) / (squared_error + rounding)

    return Findings(
        unit,
        squared_error,
        excess=_CALIBRATION * share_of_error(gains.sum() + unseen) / 2,
        shortfall=share_of_error(residuals[:rank].sum() + unseen),
        typical_square=typical_square,
    )


def _possible_gains(squares: Array, residuals: Array) -> Array:
    """How much each squared Ritz value can still grow, given its triplet's squared residual.

    The right vector and its residual span a plane, on which `A'A` is a 2 x 2 matrix with a largest
    eigenvalue in closed form. The unknown entry of that matrix is taken to be the smallest squared
    Ritz value, so a flat spectrum gives larger gains.
    """
    gaps = squares - squares[-1]
    return ((gaps**2 + 4 * squares * residuals) ** 0.5 - gaps) / 2


def _typical_square(gram: Inexact[Array, "probes probes"]) -> Float[Array, ""]:
    """Estimates `sum(s ** 4) / sum(s ** 2)` over the singular values s of the residual matrix.

    That ratio is at most the largest square. The diagonal of the sample's Gram matrix estimates the
    denominator, and the other entries the numerator.
    """
    diagonal = gram.diagonal().real
    others = abs2(gram).sum() - (diagonal**2).sum()
    return ratio(others / (PROBES - 1), diagonal.sum())
