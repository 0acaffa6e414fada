"""The factorisations of `whitening.py` for JAX: compiled, and with derivatives that stay finite."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.backend import whitening
from lsketch.backend.arrays import Factors, adjoint, epsilon, matmul, reciprocal, top
from lsketch.backend.lapack import guarded_svd, svd_tangents, unbatched_on_cpu
from lsketch.backend.whitening import Basis, column_weights

_NOISE = 64  # a column below this share of the largest is rounding error, in units of eps


@jax.custom_jvp
@jax.jit
@unbatched_on_cpu
def column_basis(x: Float[Array, "n m"]) -> Basis:
    """`whitening.column_basis`."""
    return whitening.column_basis(x)


@column_basis.defjvp
def _column_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    # Any basis of the span will do, so the tangent has no rotation within the span: it is
    # `(I - V V') dx C`, where C holds the coefficients with `V = x C`.
    (x,), (dx,) = primals, tangents
    basis = column_basis(x)
    weights = column_weights(x)
    span = basis.vectors * basis.in_span[None, :]
    u, s, vt = guarded_svd(matmul(adjoint(span), x * weights))
    inverse_s = reciprocal(s, cutoff=_tangent_cutoff(s))
    inverse = weights.T * matmul(adjoint(vt) * inverse_s[None, :], adjoint(u))
    # If the columns are dependent, C is not unique. Take the one of least norm.
    null = jnp.where(inverse_s[None, :] == 0, weights.T * adjoint(vt), 0)
    null, sizes, _ = guarded_svd(null * reciprocal(jnp.abs(null).max()))
    null = jnp.where(sizes[None, :] > _tangent_cutoff(sizes), null, 0)
    inverse -= matmul(null, matmul(adjoint(null), inverse))
    d_vectors = matmul(dx - matmul(span, matmul(adjoint(span), dx)), inverse)
    return basis, Basis(d_vectors, jnp.zeros_like(basis.in_span))


def _tangent_cutoff(s: Float[Array, " r"]) -> Float[Array, ""]:
    """The singular value below which a derivative treats a direction as absent.

    A basis may keep a direction of rounding error, but its derivative must not divide by one. In
    double precision the cutoff is higher, to allow for rounding that an iteration has magnified.
    """
    return max(_NOISE * epsilon(s), epsilon(s) ** 0.75) * s[0]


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
    """`whitening.truncated_svd`."""
    return unbatched_on_cpu(lambda x: whitening.truncated_svd(x, rank))(x)


@truncated_svd.defjvp
def _truncated_svd_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    factors = truncated_svd(x, min(x.shape))
    return top(factors, rank), top(svd_tangents(factors, dx), rank)


@jax.custom_jvp
def hold_noise_still(x: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Returns `x`, but stops the gradient of each column that is only rounding error.

    Orthonormalising such a column would magnify its gradient enormously.
    """
    return x


@hold_noise_still.defjvp
def _hold_noise_still_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    sizes = jnp.abs(x).max(axis=0, keepdims=True)
    return x, jnp.where(sizes > _NOISE * jnp.finfo(x.dtype).eps * sizes.max(), dx, 0)
