"""Orthonormal bases and truncated SVDs of tall matrices, at the speed of matrix products.

A Householder factorisation of a tall matrix is slow, and wakes BLAS threads that then compete
with XLA's. So columns are whitened through their small Gram matrix. One pass squares the
condition number; repeating it until the Gram matrix is well conditioned removes that loss
(SVQB: Stathopoulos and Wu, 2002). What that cannot serve goes to LAPACK: dependent columns, and
scales whose squares leave the range of the dtype.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from lsketch.core.lapack import (
    Factors,
    finite_or_zero,
    guarded_svd,
    noise_level,
    reciprocal,
    svd_tangents,
    unbatched_on_cpu,
)
from lsketch.core.products import matmul

# Each pass divides the condition number by about eps ** -0.5, and the last one only confirms.
_MAX_PASSES = 3
# A pass leaves columns orthonormal to about eps times the condition number of its Gram matrix.
_MAX_GRAM_CONDITION = 128


class Basis(NamedTuple):
    """A basis for the columns of an (n, m) matrix, with r = min(n, m)."""

    vectors: Float[Array, "n r"]
    """Orthonormal columns, even if the matrix has a lower rank."""
    in_span: Float[Array, " r"]
    """One for a vector in the column space, zero for one that only completes the basis."""


class _Whitened(NamedTuple):
    """`x = (columns @ mixing) @ coordinates`. The caller folds the first product into its own."""

    columns: Float[Array, "n m"]
    mixing: Float[Array, "m m"]
    coordinates: Float[Array, "m m"]
    is_orthonormal: Bool[Array, ""]


@jax.custom_jvp
@jax.jit
@unbatched_on_cpu
def column_basis(x: Float[Array, "n m"]) -> Basis:
    """An orthonormal basis for the columns of `x`, at any scale and rank; NaN if `x` has one."""

    def by_lapack() -> Basis:
        u, s, _ = guarded_svd(x * _column_weights(x))
        return Basis(u, (s > noise_level(s)).astype(x.dtype))

    if x.shape[0] < x.shape[1]:
        return by_lapack()
    white = _whiten(x)
    return lax.cond(
        white.is_orthonormal,
        lambda: Basis(matmul(white.columns, white.mixing), jnp.ones(x.shape[1], x.dtype)),
        by_lapack,
    )


@column_basis.defjvp
def _column_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    # Any basis of the span will do, so take the one that does not turn within the span.
    (x,), (dx,) = primals, tangents
    basis, weights = column_basis(x), _column_weights(x)
    span = basis.vectors * basis.in_span[None, :]
    u, s, vt = guarded_svd(matmul(span.T, x * weights))
    inverse = weights.T * matmul(vt.T * reciprocal(s, cutoff=noise_level(s))[None, :], u.T)
    d_vectors = matmul(dx - matmul(span, matmul(span.T, dx)), inverse)
    return basis, Basis(d_vectors, jnp.zeros_like(basis.in_span))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@jax.jit(static_argnums=1)
def truncated_svd(x: Float[Array, "n m"], rank: int) -> Factors:
    """The top `rank` singular triplets of a tall matrix, about as accurate as LAPACK's."""

    def by_gram(white: _Whitened) -> Factors:
        u, s, vt = _top(guarded_svd(white.coordinates), rank)
        return matmul(white.columns, matmul(white.mixing, u)), s, vt

    @unbatched_on_cpu
    def factor(x: Array) -> Factors:
        if x.shape[0] < x.shape[1]:
            return _top(guarded_svd(x), rank)
        white = _whiten(x)
        return lax.cond(white.is_orthonormal, by_gram, lambda _: _top(guarded_svd(x), rank), white)

    return factor(x)


@truncated_svd.defjvp
def _truncated_svd_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    factors = truncated_svd(x, min(x.shape))
    return _top(factors, rank), _top(svd_tangents(factors, dx), rank)


def _top(factors: Factors, rank: int) -> Factors:
    u, s, vt = factors
    return u[:, :rank], s[:rank], vt[:rank]


def _column_weights(x: Float[Array, "n m"]) -> Float[Array, "1 m"]:
    """Brings all columns to one size, so that a small one is not taken for rounding error."""
    return reciprocal(jnp.abs(x).max(axis=0, keepdims=True))


def _whiten(x: Float[Array, "n m"]) -> _Whitened:
    def again(state: tuple[_Whitened, Array]) -> tuple[_Whitened, Array]:
        before, passes = state
        after = _whiten_once(matmul(before.columns, before.mixing))
        return after._replace(coordinates=matmul(after.coordinates, before.coordinates)), passes + 1

    def is_unfinished(state: tuple[_Whitened, Array]) -> Array:
        return ~state[0].is_orthonormal & (state[1] < _MAX_PASSES)

    return lax.while_loop(is_unfinished, again, (_whiten_once(x), jnp.int32(1)))[0]


def _whiten_once(x: Float[Array, "n m"]) -> _Whitened:
    limits = jnp.finfo(x.dtype)
    gram = matmul(x.T, x)
    norms = jnp.sqrt(jnp.diagonal(gram))[:, None]
    # A column that is zero, or whose squares underflow, spoils this pass and all later ones.
    norms = jnp.where(norms**2 > limits.tiny / limits.eps**2, norms, jnp.nan)
    squares, axes = jnp.linalg.eigh(finite_or_zero(gram / norms / norms.T)[0])
    lengths = jnp.sqrt(jnp.maximum(squares, limits.eps))[None, :]
    is_orthonormal = squares[0] * _MAX_GRAM_CONDITION > squares[-1]
    # The last pass turns back, which keeps the columns sorted by size as the first left them.
    # A product with such a basis has nearly orthogonal columns, and needs only one pass itself.
    turn = jnp.where(is_orthonormal, axes.T, jnp.eye(len(axes), dtype=x.dtype))
    mixing, coordinates = matmul(axes / lengths / norms, turn), matmul(axes * lengths * norms, turn)
    return _Whitened(x, mixing, coordinates.T, is_orthonormal)
