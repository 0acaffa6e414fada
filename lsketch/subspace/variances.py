"""Iterating until each top singular value is accurate, for an operator on the host.

`low_rank_each` aims at the Frobenius error, which a long tail dominates. PCA reports each variance.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend.arrays import abs2, adjoint, epsilon, reciprocal
from lsketch.backend.whitening import column_basis, truncated_svd
from lsketch.operators.base import Operator
from lsketch.subspace.estimate import gains_from_residuals
from lsketch.subspace.step import Ritz, accelerated, project

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_SAFETY = 2  # the estimate can be this many times too low on a flat spectrum
_ROUNDING = 16  # of a product, in units of eps times the top singular value


class Refined(NamedTuple):
    """Singular triplets of A, from the SVD of `U' A` for an orthonormal U."""

    u: Inexact[np.ndarray, "n rank"]
    s: Float[np.ndarray, " rank"]
    """Never above the true values."""
    vt: Inexact[np.ndarray, "rank d"]
    shortfall: float
    """An estimate of the largest share that a squared singular value lacks."""
    iterations: int


def refine_variances(
    a: Operator, start: Inexact[np.ndarray, "d width"], rank: int, tolerance: float, most: int
) -> Refined:
    """Iterates from the span of `start`, at most `most` times, with two products each time."""
    step, iterations = None, 0
    while True:
        ritz = project(a, column_basis(start if step is None else step.images))
        products = a.adjoint_times(ritz.u)
        iterations += 1
        shortfall = _shortfall(ritz, products, rank)
        if not shortfall > tolerance or iterations == most:
            break
        step = accelerated(ritz, products, step)
    v, s, rotation = truncated_svd(products, rank)
    return Refined(ritz.u @ adjoint(rotation), s, adjoint(v), shortfall, iterations)


def _shortfall(ritz: Ritz, products: np.ndarray, rank: int) -> float:
    """With `A v = s u`, the product `A' u` shows each triplet's residual, and gains that much."""
    scale = reciprocal(ritz.s[0])
    residuals = abs2(scale * (products - adjoint(ritz.vt) * ritz.s)).sum(axis=0)
    residuals = np.maximum(residuals - (_ROUNDING * epsilon(scale)) ** 2, 0)
    squares = (scale * ritz.s) ** 2 + residuals
    # Each product shrinks a residual by the ratio of the weakest square to the triplet's own.
    to_come = gains_from_residuals(squares, residuals * squares[-1] * reciprocal(squares))
    return float(_SAFETY * (to_come * reciprocal(squares))[:rank].max())
