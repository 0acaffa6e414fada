"""How far a truncated SVD is from the best one, judged from the product that made it.

A few Gaussian probes G ride along in the dense product `A V`. With V's part taken out, `A G` is
a sample of the residual. Its part along each left vector shows what more iterations would gain.
docs/explanation/method.md has the derivation and the limits.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, epsilon, matmul, ratio
from lsketch.subspace.step import Ritz

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

PROBES = 8
_CALIBRATION = 1.5  # the gain of one step falls short of the gain of all, by about this factor
_LEAK = 32  # of a singular value into its own residual, in units of eps
_ROUNDING = 4  # of the whole matrix, in units of eps
_BLUR = (
    32  # the error that a solve's rounding can leave, in units of eps times the top singular value
)


class Estimate(NamedTuple):
    """Estimates for a rank-k result X of a matrix A, whose best rank-k approximation is A_k."""

    excess: Float[Array, ""]
    """`|A - X|_F / |A - A_k|_F - 1`. It is large if rounding may be much of the error."""
    error: Float[Array, ""]
    """`|A - X|_F`."""
    shortfall: Float[Array, ""]
    """The share of the squared error that one more product with A would remove."""


class Findings(NamedTuple):
    """What the probes say of the top k Ritz triplets. Squares are in units of `unit ** 2`."""

    unit: Float[Array, ""]
    squared_error: Float[Array, ""]
    excess: Float[Array, ""]
    """The part of the excess that more iterations can remove."""
    shortfall: Float[Array, ""]
    strength: Float[Array, ""]
    """A typical squared singular value of the residual: fourth powers over squares."""

    @property
    def error(self) -> Float[Array, ""]:
        """`|A - X|_F`."""
        return self.unit * abs(self.squared_error) ** 0.5


def estimate_error(ritz: Ritz, rank: int) -> Estimate:
    """The figures for users, from the probes alone."""
    found = examine(ritz, rank, unit_of(ritz))
    is_whole = rank == min(len(ritz.u), ritz.vt.shape[1])
    excess = found.excess if is_whole else found.excess + rounding_excess(ritz.s, found.error)
    return Estimate(excess, found.error, found.shortfall)


def rounding_excess(s: Float[Array, " rank"], error: Float[Array, ""]) -> Float[Array, ""]:
    """The excess that a solve's rounding may cause, which no probe can see.

    It is large if the error is near that rounding. Then the true excess is unknown.
    """
    blur = epsilon(s) * s[0]
    return ratio(_BLUR * blur, error + blur) ** 2 / 2


def unit_of(ritz: Ritz) -> Float[Array, ""]:
    """A scale near the norm of the matrix, in which no square overflows. It is one for zeros."""
    xp = backend_of(ritz.s).xp
    unit = xp.maximum(ritz.s[0], abs(ritz.across).max())
    return unit + (unit == 0).astype(unit.dtype)


def examine(
    ritz: Ritz, rank: int, unit: Array, outside: Float[Array, ""] = None, settled: int | None = None
) -> Findings:
    """Judges the top `rank` triplets. The findings are NaN if the matrix has one.

    `outside` is the squared norm of `A (I - V V')`, if it is known. The sample is scaled to that,
    which removes most of its noise. `settled` counts the triplets that have been iterated on, if
    the last ones may be fresh from a random start.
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
    gains = gains_from_residuals(squares[:settled], residuals[:settled])[:rank]
    # A triplet that was dropped may, with its residual, outgrow the weakest one that was kept.
    overtaking = xp.maximum(squares[rank:] + residuals[rank:] - squares[rank - 1], 0)
    # So may a direction that the result misses wholly, such as rows that came alive. Only half of
    # the strength counts, or chance would raise false alarms on a flat spectrum.
    strength = _strength(gram)
    missed = xp.minimum(xp.maximum(strength / 2 - squares[:rank], 0).sum(), outside)
    unseen = overtaking.sum() + missed

    rounding = (_ROUNDING * eps) ** 2 * xp.maximum(squares.sum(), 1)

    def share_of_error(gain: Array) -> Array:
        return xp.maximum(gain - rounding, 0) / (squared_error + rounding)

    return Findings(
        unit,
        squared_error,
        excess=_CALIBRATION * share_of_error(gains.sum() + unseen) / 2,
        shortfall=share_of_error(residuals[:rank].sum() + unseen),
        strength=strength,
    )


def gains_from_residuals(squares: Array, residuals: Array) -> Array:
    """How much each squared singular value can still grow, given its triplet's squared residual.

    A triplet and its residual span a plane, in which the best direction has a closed form. The
    residual is taken to be as strong as the weakest triplet, so a flat spectrum counts more.
    """
    gaps = squares - squares[-1]
    return ((gaps**2 + 4 * squares * residuals) ** 0.5 - gaps) / 2


def _strength(gram: Inexact[Array, "probes probes"]) -> Float[Array, ""]:
    """The sum of a residual's singular values to the fourth power, over that of their squares.

    The diagonal of the sample's Gram matrix estimates the squares, and its other entries the fourth
    powers. The ratio is at most the largest square.
    """
    diagonal = gram.diagonal().real
    others = abs2(gram).sum() - (diagonal**2).sum()
    return ratio(others / (PROBES - 1), diagonal.sum())
