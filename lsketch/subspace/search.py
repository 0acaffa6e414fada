"""Looking for a singular value that some Ritz triplets have missed.

Small residuals show that triplets are true ones, but not that they are the largest. A start can be
orthogonal to a direction, and a block of b vectors finds at most b copies of a repeated value.

A has no more values above a level than the triplets have, exactly if a certain matrix is positive
definite: the Schur complement of `I - A'A / level^2` on the space outside their right vectors
(Haynsworth's inertia formula). Conjugate gradients test that from a random right-hand side (Royer,
O'Neill and Wright, 2020). While they meet only positive curvature, the residual cannot shrink along
an eigenvector whose eigenvalue is not positive. So a small residual rules one out, unless the
right-hand side was nearly orthogonal to it by chance.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, epsilon, matmul, reciprocal
from lsketch.operators.base import Operator
from lsketch.subspace.lanczos import Triplets

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

_CHANCE = 1e-6  # of overlooking a value
_MOST_STEPS = 2000
_STEEP = 0.01  # the rounding of the top value's square, over the level's


class Search(NamedTuple):
    """The state of conjugate gradients, with a column for each right-hand side."""

    residuals: Inexact[Array, "d probes"]
    directions: Inexact[Array, "d probes"]
    """If `has_found`, adding these to the basis gives one more Ritz value above the level."""
    has_found: Bool[Array, ""]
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
    is_steep = squares[0] * epsilon(squares) > _STEEP
    enough = _least_energy(probes.shape[1])

    def outside(x: Array) -> Array:
        # Rounding along a far larger value's vector would be magnified. A second pass removes it.
        once = x - matmul(found.v, matmul(adjoint(found.v), x))
        return backend.cond(
            is_steep, lambda: once - matmul(found.v, matmul(adjoint(found.v), once)), lambda: once
        )

    couplings = outside(scale * found.residuals())

    def complement_times(x: Array) -> Array:
        coupled = matmul(couplings, weights * matmul(adjoint(couplings), x))
        return outside(x - scale * a.adjoint_times(scale * a.times(x)) - coupled)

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
    """The squares of `count` standard normal numbers add up to less than this only by `_CHANCE`."""
    return 2 * (_CHANCE * math.gamma(count / 2 + 1)) ** (2 / count)
