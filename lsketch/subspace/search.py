"""Looking for a singular value that some Ritz triplets have missed.

Small residuals show that triplets are true ones, but not that they are the largest. A start can be
orthogonal to a direction, and a block of b vectors finds at most b copies of a repeated value.

Let M be the Schur complement of `I - A'A / level^2` on the orthogonal complement of the right Ritz
vectors. By Haynsworth's inertia formula, A has no more singular values above `level` than there are
such Ritz values exactly if M is positive definite.

Conjugate gradients on M test this, from random right-hand sides (Royer, O'Neill and Wright, 2020).
A direction of negative curvature proves that a value was missed. Until one is met, the residual
cannot shrink along an eigenvector of M whose eigenvalue is not positive. So a small residual rules
out such an eigenvector, unless the right-hand sides were nearly orthogonal to it by chance.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, epsilon, matmul, reciprocal
from lsketch.core.checks import is_traced
from lsketch.operators.base import Operator
from lsketch.subspace.lanczos import Triplets

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

_CHANCE = 1e-6  # of overlooking a value
_MOST_STEPS = 2000
_STEEP = 0.01  # a spectrum is steep if `eps * (s[0] / level) ** 2` is above this


class Search(NamedTuple):
    """The state of conjugate gradients, with a column for each right-hand side."""

    residuals: Inexact[Array, "d probes"]
    directions: Inexact[Array, "d probes"]
    """If `has_found`, adding these to the basis gives one more Ritz value above the level."""
    has_found: Bool[Array, ""]
    """Whether a direction of negative curvature was met."""
    is_clear: Bool[Array, ""]
    """Whether nothing was missed. If neither flag is set, the steps ran out."""
    steps: Int[Array, ""]


def search(
    a: Operator, found: Triplets, level: Float[Array, ""], probes: Inexact[Array, "d probes"]
) -> Search:
    """Tests whether A has more values above `level` than `found`. `probes` are standard normal."""
    backend, dtype = backend_of(probes), probes.dtype
    xp, scale = backend.xp, reciprocal(level)
    squares = (scale * found.s) ** 2
    gaps = xp.where(abs(1 - squares) > epsilon(squares), 1 - squares, -epsilon(squares))
    weights, scale = (squares / gaps).astype(dtype)[:, None], scale.astype(dtype)
    is_steep = is_traced(squares) or squares[0] * epsilon(squares) > _STEEP
    enough = _least_energy(probes.shape[1])

    def outside(x: Array) -> Array:
        # Rounding along a far larger value's vector would be magnified. A second pass removes it.
        for _ in range(2 if is_steep else 1):
            x = x - matmul(found.v, matmul(adjoint(found.v), x))
        return x

    couplings = outside(scale * found.residuals())

    def complement_times(x: Array) -> Array:
        coupled = matmul(couplings, weights * matmul(adjoint(couplings), x))
        size, _, product = a.normal_times(x, keeps_image=False)
        return outside(x - (scale * size) * (scale * product) - coupled)

    def step(now: Search) -> Search:
        product = complement_times(now.directions)
        curvatures = (now.directions.conj() * product).real.sum(axis=0, keepdims=True)
        energies = abs2(now.residuals).sum(axis=0, keepdims=True)
        is_open = energies > enough * epsilon(energies)  # the other columns are solved
        has_found = (is_open & (curvatures <= 0)).any()
        lengths = xp.where(is_open, energies * reciprocal(curvatures), 0)
        residuals = outside(now.residuals - lengths.astype(dtype) * product)
        left = abs2(residuals).sum(axis=0, keepdims=True)
        directions = residuals + (left * reciprocal(energies)).astype(dtype) * now.directions
        directions = xp.where(has_found, now.directions, directions)
        is_clear = ~has_found & (left.sum() < enough)
        return Search(residuals, directions, has_found, is_clear, now.steps + 1)

    def goes_on(now: Search) -> Array:
        is_sound = xp.isfinite(now.residuals[0]).all()
        return ~now.has_found & ~now.is_clear & is_sound & (now.steps < _MOST_STEPS)

    start, no = outside(probes), xp.bool_(False)
    return backend.while_loop(goes_on, step, Search(start, start, no, no, xp.int32(0)))


def _least_energy(count: int) -> float:
    """The `_CHANCE` quantile, from below, of a sum of `count` squared standard normal numbers."""
    return 2 * (_CHANCE * math.gamma(count / 2 + 1)) ** (2 / count)
