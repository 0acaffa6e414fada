"""Orthonormal bases and truncated SVDs of tall matrices, at the speed of matrix products.

A Householder factorisation of a tall matrix is slow, and wakes BLAS threads that then compete
with ours. So columns are whitened through their small Gram matrix. One pass squares the
condition number; repeating it until the Gram matrix is well conditioned removes that loss
(SVQB: Stathopoulos and Wu, 2002). The last pass needs only a Cholesky factor. What that cannot
serve goes to LAPACK: dependent columns, and scales whose squares leave the range of the dtype.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import Factors, adjoint, epsilon, matmul, noise_level, reciprocal, top

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# Each pass divides the condition number by about eps ** -0.5, and the last one only polishes.
_MAX_PASSES = 3
# The last pass leaves the columns orthonormal to about eps times the norm of the inverse of their
# Gram matrix, so that norm must be below this.
_MAX_INVERSE = 64


class Basis(NamedTuple):
    """A basis for the columns of an (n, m) matrix, with r = min(n, m)."""

    vectors: Inexact[Array, "n r"]
    """Orthonormal columns, even if the matrix has a lower rank."""
    in_span: Inexact[Array, " r"]
    """One for a vector in the column space, zero for one that only completes the basis.

    It has the type of `vectors`, so that it can multiply them under strict promotion.
    """


class _Pass(NamedTuple):
    """The state after a pass, in which `x = columns @ coordinates`.

    `gram` and `norms` are from `_scaled_gram(columns)`, and `factors` from `_cholesky_and_inverse`.
    """

    columns: Inexact[Array, "n m"]
    coordinates: Inexact[Array, "m m"]
    gram: Inexact[Array, "m m"]
    norms: Inexact[Array, "m 1"]
    factors: Inexact[Array, "2*m m"]
    is_done: Bool[Array, ""]
    number: Array


class _Whitened(NamedTuple):
    """`x = (columns @ mixing) @ coordinates`, where the bracket has orthonormal columns.

    The bracket is not multiplied out, so that a caller can apply a small factor to `mixing` first.
    """

    columns: Inexact[Array, "n m"]
    mixing: Inexact[Array, "m m"]
    coordinates: Inexact[Array, "m m"]
    is_orthonormal: Bool[Array, ""]


def column_basis(x: Inexact[Array, "n m"]) -> Basis:
    """An orthonormal basis for the columns of `x`, at any scale and rank; NaN if `x` has one."""
    backend = backend_of(x)

    def by_lapack() -> Basis:
        u, s, _ = backend.guarded_svd(x * column_weights(x))
        return Basis(u, (s > noise_level(s)).astype(x.dtype))

    def by_gram() -> Basis:
        return Basis(matmul(white.columns, white.mixing), backend.xp.ones(x.shape[1], x.dtype))

    if x.shape[0] < x.shape[1]:
        return by_lapack()
    white = _whiten(x)
    return backend.rarely(~white.is_orthonormal, by_lapack, by_gram)


def truncated_svd(x: Inexact[Array, "n m"], rank: int) -> Factors:
    """The top `rank` singular triplets of a tall matrix, about as accurate as LAPACK's."""
    backend = backend_of(x)

    def by_lapack() -> Factors:
        return top(backend.guarded_svd(x), rank)

    def by_gram() -> Factors:
        u, s, vt = top(backend.guarded_svd(white.coordinates), rank)
        return matmul(white.columns, matmul(white.mixing, u)), s, vt

    if x.shape[0] < x.shape[1]:
        return by_lapack()
    white = _whiten(x)
    return backend.rarely(~white.is_orthonormal, by_lapack, by_gram)


def column_weights(x: Inexact[Array, "n m"]) -> Float[Array, "1 m"]:
    """Factors that give all columns one size, so that a small one is not taken for rounding."""
    sizes = backend_of(x).xp.abs(x)
    return reciprocal(sizes.max(axis=0, keepdims=True), cutoff=np.finfo(x.dtype).tiny)


def _whiten(x: Inexact[Array, "n m"]) -> _Whitened:
    backend = backend_of(x)
    xp, width = backend.xp, x.shape[1]

    def start_pass(columns: Array, coordinates: Array, number: Array) -> _Pass:
        gram, norms = _scaled_gram(columns)
        factors = _cholesky_and_inverse(gram)
        return _Pass(columns, coordinates, gram, norms, factors, xp.isfinite(factors).all(), number)

    def next_pass(last: _Pass) -> _Pass:
        # With the largest eigenvalue first, the basis is near the singular vectors of x. The next
        # product of a subspace iteration then has nearly orthogonal columns already.
        squares, eigenvectors = backend.guarded_eigh(last.gram)
        squares, eigenvectors = squares[::-1], eigenvectors[:, ::-1]
        lengths = xp.sqrt(xp.maximum(squares, epsilon(x)))[None, :]
        coordinates = matmul(adjoint(eigenvectors * lengths * last.norms), last.coordinates)
        columns = matmul(last.columns, eigenvectors / lengths / last.norms)
        return start_pass(columns, coordinates, last.number + 1)

    def goes_on(last: _Pass) -> Array:
        return ~last.is_done & (last.number < _MAX_PASSES)

    first = start_pass(x, xp.eye(width, dtype=x.dtype), xp.int32(1))
    last = backend.while_loop(goes_on, next_pass, first)
    lower, inverse = last.factors[:width], last.factors[width:]
    coordinates = matmul(adjoint(lower * last.norms), last.coordinates)
    return _Whitened(last.columns, inverse / last.norms, coordinates, last.is_done)


def _scaled_gram(x: Inexact[Array, "n m"]) -> tuple[Inexact[Array, "m m"], Float[Array, "m 1"]]:
    """The Gram matrix of the columns at unit length, and their lengths."""
    xp, limits = backend_of(x).xp, np.finfo(x.dtype)
    gram = matmul(adjoint(x), x)
    squares = gram.diagonal().real[:, None]
    # A column that is zero, or whose squares underflow, gives NaN. LAPACK then takes over.
    norms = xp.sqrt(xp.where(squares > limits.tiny / limits.eps**2, squares, np.nan))
    return gram / norms / norms.T, norms


def _cholesky_and_inverse(gram: Inexact[Array, "m m"]) -> Inexact[Array, "2*m m"]:
    """The factor L above the inverse of L', or NaNs unless `gram` is well conditioned.

    Factoring `[[gram, I], [I, c I]]` gives both, and succeeds only if `gram`'s eigenvalues are
    above 1 / c. A triangular solve would wake BLAS threads.
    """
    backend, width = backend_of(gram), len(gram)
    bordered = backend.xp.concatenate([gram, _border(width, gram.dtype)[:width]], axis=1)
    bordered = backend.xp.concatenate([bordered, _border(width, gram.dtype).T])
    return backend.cholesky(bordered)[:, :width]


@functools.lru_cache(maxsize=8)
def _border(width: int, dtype: np.dtype) -> np.ndarray:
    """`[[I], [c I]]`."""
    return np.vstack([np.eye(width), _MAX_INVERSE * np.eye(width)]).astype(dtype)
