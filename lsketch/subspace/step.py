"""Subspace iteration (Halko, Martinsson and Tropp, 2011, Algorithm 4.4), with a shift.

The iterate is a `Basis` V for about the top right singular vectors of A. `project` multiplies by A
and extracts the best triplets within V, and `row_basis` multiplies by A' to give the next V.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import Factors, adjoint, epsilon, matmul, reciprocal, top
from lsketch.backend.whitening import Basis
from lsketch.core.checks import is_traced
from lsketch.operators.base import Operator

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact


class Ritz(NamedTuple):
    """The SVD of `A V V'`, whose triplets are the Ritz triplets of the basis V.

    With probes G, it also has `A (I - V V') G`, a sample of what the projection leaves of A.
    """

    u: Inexact[Array, "n width"]
    s: Float[Array, " width"]
    vt: Inexact[Array, "width d"]
    along: Inexact[Array, "width probes"] = None
    """The sample's coordinates along `u`."""
    across: Inexact[Array, "n probes"] = None
    """The rest of the sample."""

    def top(self, rank: int) -> Factors:
        """The truncated SVD."""
        return top((self.u, self.s, self.vt), rank)


def row_basis(a: Operator, left: Inexact[Array, "n width"]) -> Basis:
    """A basis for the combinations of A's rows that the columns of `left` give."""
    backend = backend_of(left)
    return backend.column_basis(backend.hold_noise_still(a.adjoint_times(left)))


def project(
    a: Operator, basis: Basis, probes: Inexact[Array, "d probes"] = None, rank: int | None = None
) -> Ritz:
    """The Ritz triplets, or the top `rank` of them, from one product. `probes` are Gaussian."""
    backend = backend_of(basis.vectors)
    vectors, width = basis.vectors, len(basis.in_span)
    both = vectors if probes is None else backend.xp.concatenate([vectors, probes], axis=1)
    product = a.times(both)
    projected = product[:, :width] * basis.in_span[None, :]
    u, s, rotation = backend.truncated_svd(projected, rank or min(projected.shape))
    vt = matmul(rotation, adjoint(vectors))
    if probes is None:
        return Ritz(u, s, vt)
    sample = product[:, width:] - matmul(projected, matmul(adjoint(vectors), probes))
    along = matmul(adjoint(u), sample)
    return Ritz(u, s, vt, along, sample - matmul(u, along))


def iterate(a: Operator, basis: Basis, count: int) -> Basis:
    """Multiplies the basis by `A' A`, `count` times. It has a derivative, unlike a checked stop."""
    backend = backend_of(basis.vectors)

    def step(_: Array, basis: Basis) -> Basis:
        columns = backend.column_basis(backend.hold_noise_still(a.times(basis.vectors)))
        return row_basis(a, columns.vectors)

    if count > 0:
        basis = step(0, basis)  # outside the loop, since it can change the shape of the basis
    if count > 1 and is_traced(basis):
        return backend.fori_loop(1, count, step, basis)
    for index in range(1, count):  # JAX's loop would trace the products, which SciPy may be making
        basis = step(index, basis)
    return basis


def shifted(ritz: Ritz, products: Inexact[Array, "d width"]) -> Inexact[Array, "d width"]:
    """The next iterate, given the `products` `A' u`: a multiple of `(A'A - c) v` for each v.

    The shift c is half of the weakest Ritz value's square, which speeds up a flat spectrum
    (dashSVD: Feng et al., 2024). A column whose value is zero is not shifted.
    """
    s = ritz.s * reciprocal(ritz.s[0])
    # With A in units of its top value, and each v divided by its own, the first term is `A' u`.
    weights = reciprocal(s, cutoff=epsilon(s)) * ritz.s[0]
    return products - adjoint(ritz.vt) * (s[-1] ** 2 / 2 * weights)[None, :]
