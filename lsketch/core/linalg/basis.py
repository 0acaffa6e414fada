"""Orthonormal bases and truncated SVDs of tall matrices, at the speed of matrix products.

A Householder factorisation of a tall matrix is slow, and wakes BLAS threads that then compete
with XLA's. So columns are whitened through their small Gram matrix. One pass squares the
condition number; repeating it until the Gram matrix is well conditioned removes that loss
(SVQB: Stathopoulos and Wu, 2002). The last pass needs only a Cholesky factor. What that cannot
serve goes to LAPACK: dependent columns, and scales whose squares leave the range of the dtype.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from lsketch.core.linalg.lapack import (
    Factors,
    finite_or_zero,
    guarded_svd,
    noise_level,
    reciprocal,
    svd_tangents,
    unbatched_on_cpu,
)
from lsketch.core.parallel.control import cond, while_loop
from lsketch.core.products import matmul

# Each pass divides the condition number by about eps ** -0.5, and the last one only polishes.
_MAX_PASSES = 3
# The last leaves columns orthonormal to about eps over the least eigenvalue of its Gram matrix.
_MAX_INVERSE = 64
# A basis may keep a direction of rounding error, but its derivative must not divide by one.
_TANGENT_MARGIN = 32


class Basis(NamedTuple):
    """A basis for the columns of an (n, m) matrix, with r = min(n, m)."""

    vectors: Float[Array, "n r"]
    """Orthonormal columns, even if the matrix has a lower rank."""
    in_span: Float[Array, " r"]
    """One for a vector in the column space, zero for one that only completes the basis."""


class _Pass(NamedTuple):
    """`x = columns @ coordinates`, with the results of `_scaled_gram` and its factorisation."""

    columns: Float[Array, "n m"]
    coordinates: Float[Array, "m m"]
    gram: Float[Array, "m m"]
    norms: Float[Array, "m 1"]
    factors: Float[Array, "2m m"]
    number: Array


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
    return cond(
        white.is_orthonormal,
        lambda: Basis(matmul(white.columns, white.mixing), jnp.ones(x.shape[1], x.dtype)),
        by_lapack,
    )


@column_basis.defjvp
def _column_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    # Any basis of the span will do, so take the one that does not turn within the span.
    (x,), (dx,) = primals, tangents
    basis = column_basis(x)
    weights = _column_weights(x)
    span = basis.vectors * basis.in_span[None, :]
    u, s, vt = guarded_svd(matmul(span.T, x * weights))
    inverse_s = reciprocal(s, cutoff=_TANGENT_MARGIN * noise_level(s))
    inverse = weights.T * matmul(vt.T * inverse_s[None, :], u.T)
    # Of all combinations of dependent columns, take the shortest in their own units.
    null = jnp.where(inverse_s[None, :] == 0, weights.T * vt.T, 0)
    null, sizes, _ = guarded_svd(null * reciprocal(jnp.abs(null).max()))
    null = jnp.where(sizes[None, :] > _TANGENT_MARGIN * noise_level(sizes), null, 0)
    inverse -= matmul(null, matmul(null.T, inverse))
    d_vectors = matmul(dx - matmul(span, matmul(span.T, dx)), inverse)
    return basis, Basis(d_vectors, jnp.zeros_like(basis.in_span))


@jax.custom_jvp
@unbatched_on_cpu
def small_basis(x: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The vectors of `column_basis` by LAPACK's QR, which is faster for a few hundred rows."""
    return jnp.linalg.qr(x)[0]


@small_basis.defjvp
def _small_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis, d_basis = _column_basis_jvp(primals, tangents)
    return basis.vectors, d_basis.vectors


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
        return cond(white.is_orthonormal, by_gram, lambda _: _top(guarded_svd(x), rank), white)

    return factor(x)


@truncated_svd.defjvp
def _truncated_svd_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    factors = truncated_svd(x, min(x.shape))
    return _top(factors, rank), _top(svd_tangents(factors, dx), rank)


def with_fixed_signs(factors: Factors) -> Factors:
    """Makes the largest entry of each row of `vt` positive, as scikit-learn does."""
    u, s, vt = factors
    largest = jnp.take_along_axis(vt, jnp.abs(vt).argmax(axis=1, keepdims=True), axis=1)
    signs = jnp.where(largest < 0, -1, 1).astype(vt.dtype)
    return u * signs.T, s, vt * signs


def _top(factors: Factors, rank: int) -> Factors:
    u, s, vt = factors
    return u[:, :rank], s[:rank], vt[:rank]


def _column_weights(x: Float[Array, "n m"]) -> Float[Array, "1 m"]:
    """Brings all columns to one size, so that a small one is not taken for rounding error."""
    return reciprocal(jnp.abs(x).max(axis=0, keepdims=True))


def _whiten(x: Float[Array, "n m"]) -> _Whitened:
    def start_pass(columns: Array, coordinates: Array, number: Array) -> _Pass:
        gram, norms = _scaled_gram(columns)
        return _Pass(columns, coordinates, gram, norms, _cholesky_and_inverse(gram), number)

    def turn(last: _Pass) -> _Pass:
        # Longest first: a product with such a basis has nearly orthogonal columns itself.
        gram, _ = finite_or_zero(last.gram)
        squares, axes = jnp.linalg.eigh(gram)
        squares, axes = squares[::-1], axes[:, ::-1]
        lengths = jnp.sqrt(jnp.maximum(squares, jnp.finfo(x.dtype).eps))[None, :]
        coordinates = matmul((axes * lengths * last.norms).T, last.coordinates)
        columns = matmul(last.columns, axes / lengths / last.norms)
        return start_pass(columns, coordinates, last.number + 1)

    def is_done(last: _Pass) -> Array:
        return jnp.isfinite(last.factors).all()

    first = start_pass(x, jnp.eye(x.shape[1], dtype=x.dtype), jnp.int32(1))
    last = while_loop(lambda last: ~is_done(last) & (last.number < _MAX_PASSES), turn, first)
    lower, inverse = jnp.split(last.factors, 2)
    coordinates = matmul((lower * last.norms).T, last.coordinates)
    return _Whitened(last.columns, inverse / last.norms, coordinates, is_done(last))


def _scaled_gram(x: Float[Array, "n m"]) -> tuple[Float[Array, "m m"], Float[Array, "m 1"]]:
    """The Gram matrix of the columns at unit length, and their lengths."""
    limits = jnp.finfo(x.dtype)
    gram = matmul(x.T, x)
    norms = jnp.sqrt(jnp.diagonal(gram))[:, None]
    # A column that is zero, or whose squares underflow, spoils this pass and all later ones.
    norms = jnp.where(norms**2 > limits.tiny / limits.eps**2, norms, jnp.nan)
    return gram / norms / norms.T, norms


def _cholesky_and_inverse(gram: Float[Array, "m m"]) -> Float[Array, "2m m"]:
    """The factor L above the inverse of L', or NaNs unless `gram` is well conditioned.

    Factoring `[[gram, I], [I, c I]]` gives both, and succeeds only if `gram`'s eigenvalues are
    above 1 / c. A triangular solve would wake BLAS threads.
    """
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    bordered = jnp.block([[gram, identity], [identity, _MAX_INVERSE * identity]])
    return lax.linalg.cholesky(bordered, symmetrize_input=False)[:, : len(gram)]
