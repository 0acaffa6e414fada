"""Subspace iteration (Halko, Martinsson and Tropp, 2011, Algorithm 4.4), with a shift.

The iterate is a `Basis` V for about the top right singular vectors of A. `project` multiplies by A
and extracts the best triplets within V, and `row_basis` multiplies by A' to give the next V.
A start comes from a sketched matrix by `top_directions`, or from an earlier result by
`rough_iterations`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import (
    Factors,
    adjoint,
    epsilon,
    largest,
    matmul,
    noise_level,
    reciprocal,
    top,
)
from lsketch.backend.whitening import Basis
from lsketch.core.checks import is_traced
from lsketch.operators import on_kernels
from lsketch.operators.base import Operator

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_OVERSAMPLING = 8


class Ritz(NamedTuple):
    """The SVD of `A V V'`, whose triplets are the Ritz triplets of the basis V.

    With Gaussian probes G, it also holds `A (I - V V') G`, a random sample of the residual matrix.
    The sample is split into `u @ along + across`. With no probes, those have no columns.
    """

    u: Inexact[Array, "n width"]
    s: Float[Array, " width"]
    vt: Inexact[Array, "width d"]
    along: Inexact[Array, "width probes"]
    """The sample's coordinates along `u`."""
    across: Inexact[Array, "n probes"]
    """The part of the sample that is orthogonal to `u`."""

    def top(self, rank: int) -> Factors:
        """The truncated SVD."""
        return top((self.u, self.s, self.vt), rank)


def row_basis(a: Operator, left: Inexact[Array, "n width"]) -> Basis:
    """An orthonormal basis for the columns of `A' left`."""
    return backend_of(left).product_basis(a.adjoint_times(left))


def project(
    a: Operator,
    basis: Basis,
    probes: Inexact[Array, "d probes"] | None = None,
    rank: int | None = None,
) -> Ritz:
    """The Ritz triplets of a basis, or the top `rank` of them, from one product with A."""
    backend = backend_of(basis.vectors)
    vectors, width = basis.vectors, len(basis.in_span)
    both = vectors if probes is None else backend.xp.concatenate([vectors, probes], axis=1)
    product = a.times(both)
    projected = product[:, :width] * basis.in_span[None, :]
    u, s, rotation = backend.truncated_svd(projected, rank or min(projected.shape))
    vt = matmul(rotation, adjoint(vectors))
    if probes is None:
        return Ritz(u, s, vt, along=vt[:, :0], across=u[:, :0])
    sample = product[:, width:] - matmul(projected, matmul(adjoint(vectors), probes))
    along = matmul(adjoint(u), sample)
    return Ritz(u, s, vt, along, sample - matmul(u, along))


def project_onto(
    a: Operator,
    start: Inexact[Array, "d width"] | Basis,
    rank: int,
    probes: Inexact[Array, "d probes"] | None = None,
    allowance: Float[Array, ""] | float = 0.0,
) -> Ritz:
    """`project` for a basis, or any columns' span: the top `rank` triplets, or with probes all.

    The kernels may round the basis, if that adds at most `allowance` to the top `rank` triplets'
    relative excess.
    """
    if found := a.fused_projection(start, rank, probes, allowance):
        return Ritz(found.u, found.s, found.vt, found.along, found.across)
    basis = start if isinstance(start, Basis) else backend_of(start).column_basis(start)
    return project(a, basis, probes, rank if probes is None else None)


def iterate(a: Operator, basis: Basis, count: int) -> Basis:
    """`count` power iterations, which each multiply the basis by `A' A`. It is differentiable."""
    backend = backend_of(basis.vectors)

    def step(_: object, basis: Basis) -> Basis:
        return row_basis(a, backend.product_basis(a.times(basis.vectors)).vectors)

    if count > 0:
        basis = step(0, basis)  # outside the loop, since it can change the shape of the basis
    if count > 1 and is_traced(basis):
        return backend.fori_loop(1, count, step, basis)
    # JAX's loop would trace the products, and SciPy cannot multiply a traced array.
    for index in range(1, count):
        basis = step(index, basis)
    return basis


def shifted(ritz: Ritz, products: Inexact[Array, "d width"]) -> Inexact[Array, "d width"]:
    """A multiple of `(A'A - c I) v` for each Ritz vector v, given the `products` `A' u`.

    The shift c is half the square of the smallest Ritz value, which speeds up convergence on a flat
    spectrum (dashSVD: Feng et al., 2024). A column whose value is zero is not shifted.
    """
    s = ritz.s * reciprocal(ritz.s[0])
    # `A' u` is `A'A v` over the Ritz value, so the shift is divided by that value too.
    weights = reciprocal(s, cutoff=epsilon(s)) * ritz.s[0]
    return products - adjoint(ritz.vt) * (s[-1] ** 2 / 2 * weights)[None, :]


def top_directions(sketched: Inexact[Array, "size d"], count: int) -> Basis:
    """A basis for approximately the top `count` right singular vectors of a sketched matrix.

    The basis lies in that matrix's row space. A small matrix gets its SVD, and a larger one is
    first reduced by a randomised range finder with one power iteration.
    """
    backend = backend_of(sketched)
    if count >= min(sketched.shape):
        return backend.column_basis(adjoint(sketched))
    width = count + _OVERSAMPLING
    columns = adjoint(sketched)
    if min(sketched.shape) > 2 * width:
        right = backend.small_basis(adjoint(_fold(sketched, width)))
        left = backend.small_basis(matmul(sketched, right))
        columns = rough_iterations(dense_operator(sketched), left, rounds=1)
    vectors, s, _ = backend.truncated_svd(columns, count)
    return Basis(vectors, (s > noise_level(s)).astype(vectors.dtype))


def rough_iterations(
    a: Operator, left: Inexact[Array, "n width"], rounds: Array | int
) -> Inexact[Array, "d width"]:
    """Approximate top right singular vectors, by `rounds` power iterations from `A' left`.

    The columns of `left` are nearly orthonormal. A start need not be accurate, so nothing is
    checked, and only the left side is orthonormalised.
    """
    if (right := a.fused_iterations(left, rounds)) is not None:
        return right
    backend = backend_of(left)

    def step(_: object, right: Array) -> Array:
        # The first vector is the strongest. Without this scale, the next product could overflow.
        scale = backend.stop_gradient(reciprocal(largest(right[:, 0])))
        return a.adjoint_times(backend.small_basis(a.times(scale * right)))

    right = a.adjoint_times(left)
    if isinstance(rounds, int) and rounds <= 1:  # a loop would only take longer to compile
        return step(0, right) if rounds else right
    return backend.fori_loop(0, rounds, step, right)


def dense_operator(x: Array) -> Operator:
    """The operator of a float matrix that the engine has made, on that matrix's own backend."""
    if isinstance(x, np.ndarray):
        return on_kernels(x).astype(x.dtype)
    from lsketch.operators.on_device import on_device

    return on_device(x)


def _fold(x: Inexact[Array, "size d"], height: int) -> Inexact[Array, "height d"]:
    """A fixed CountSketch of x: row i, times a Gaussian weight, is added to row `i % height`."""
    padded = backend_of(x).xp.pad(x, ((0, -len(x) % height), (0, 0)))
    layers = padded.reshape(-1, height, x.shape[1])
    weights = np.random.default_rng(0).normal(size=(len(layers), height, 1)).astype(x.dtype)
    return (layers * weights).sum(axis=0)
