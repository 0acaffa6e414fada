"""Orthonormal bases and truncated SVDs of tall matrices, at the speed of matrix products.

A Householder factorisation of a tall matrix is slow, and wakes BLAS threads that then compete
with XLA's. So columns are whitened through their small Gram matrix. One pass squares the
condition number; repeating it until the Gram matrix is well conditioned removes that loss
(SVQB: Stathopoulos and Wu, 2002). Matrices on which that fails go to LAPACK.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.core.lapack import (
    Factors,
    finite_or_zero,
    guarded_svd,
    noise_level,
    reciprocal,
    unbatched_on_cpu,
)
from lsketch.core.products import matmul

# Each pass divides the condition number by about eps ** -0.5, and the last one only confirms.
_MAX_PASSES = 3
# A pass leaves columns orthonormal to about eps times the condition number of its Gram matrix.
_MAX_GRAM_CONDITION = 16


class Basis(NamedTuple):
    """`x = vectors @ coordinates`, for `x` of shape (n, m) and r = min(n, m)."""

    vectors: Float[Array, "n r"]
    """Orthonormal columns, even if `x` has a lower rank."""
    coordinates: Float[Array, "r m"]
    in_span: Float[Array, " r"]
    """One for a vector in the column space of `x`, zero for one that only completes the basis."""


@jax.jit
def column_basis(x: Float[Array, "n m"]) -> Basis:
    """An orthonormal basis for the columns of `x`, at any scale and rank; NaNs if `x` has any."""
    x, is_finite = finite_or_zero(x)
    scale = lax.stop_gradient(jnp.abs(x).max(axis=0))
    scale = jnp.where(scale > 0, scale, 1)[None, :]
    vectors, coordinates, in_span = _orthonormalise(x / scale)
    poison = jnp.where(is_finite, 1, jnp.nan).astype(x.dtype)
    return Basis(vectors * poison, coordinates * scale * poison, in_span)


@jax.jit(static_argnames="rank")
def truncated_svd(x: Float[Array, "n m"], rank: int) -> Factors:
    """The top `rank` singular triplets of a tall matrix, as accurate as LAPACK's."""
    basis = column_basis(x)
    u, s, vt = guarded_svd(basis.coordinates)
    return matmul(basis.vectors, u[:, :rank]), s[:rank], vt[:rank]


def _whiten(x: Float[Array, "n m"]) -> tuple[Array, Array, Array]:
    """Returns `q` and `r` with `x = q @ r`, and whether `q` is orthonormal to rounding error."""
    gram = matmul(x.T, x)
    norms = jnp.sqrt(jnp.diagonal(gram))
    norms = jnp.where(norms > 0, norms, 1)[:, None]
    squares, axes = jnp.linalg.eigh(gram / norms / norms.T)
    lengths = jnp.sqrt(jnp.maximum(squares, jnp.finfo(x.dtype).eps))[None, :]
    is_orthonormal = squares[0] * _MAX_GRAM_CONDITION > squares[-1]
    return matmul(x, axes / lengths / norms), (axes * lengths * norms).T, is_orthonormal


def _basis_by_svd(x: Float[Array, "n m"]) -> Basis:
    u, s, vt = guarded_svd(x)
    return Basis(u, s[:, None] * vt, (s > noise_level(s)).astype(x.dtype))


@jax.custom_jvp
@unbatched_on_cpu
def _orthonormalise(x: Float[Array, "n m"]) -> Basis:
    height, width = x.shape
    if height < width:
        return _basis_by_svd(x)

    def whiten_again(state: tuple) -> tuple:
        basis, _, passes = state
        vectors, step, is_done = _whiten(basis.vectors)
        return Basis(vectors, matmul(step, basis.coordinates), basis.in_span), is_done, passes + 1

    start = Basis(x, jnp.eye(width, dtype=x.dtype), jnp.ones(width, x.dtype))
    basis, is_done, _ = lax.while_loop(
        lambda state: ~state[1] & (state[2] < _MAX_PASSES), whiten_again, (start, jnp.bool(0), 0)
    )
    return lax.cond(is_done, lambda: basis, lambda: _basis_by_svd(x))


@_orthonormalise.defjvp
def _orthonormalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    # Any basis of the span will do, so take the one that does not turn within the span.
    basis = _orthonormalise(*primals)
    (dx,) = tangents
    span = basis.vectors * basis.in_span[None, :]
    inside = matmul(span.T, dx)
    u, s, vt = guarded_svd(basis.coordinates)
    inverse = matmul(vt.T * reciprocal(s, cutoff=noise_level(s))[None, :], u.T)
    d_vectors = matmul(dx - matmul(span, inside), inverse)
    return basis, Basis(d_vectors, inside, jnp.zeros_like(basis.in_span))
