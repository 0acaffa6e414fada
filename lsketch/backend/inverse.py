"""The pseudo-inverse of a small matrix, and the preconditioner that is made like it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.on_jax import column_basis, guarded_svd, rarely, truncated_svd
from lsketch.backend.whitening import Basis

_VERY_TALL = 2000  # rows, above which products with the Gram matrix are faster than LAPACK


def is_invertible(s: Float[Array, " r"], shape: tuple[int, ...]) -> Bool[Array, " r"]:
    """Which singular values of a matrix of `shape` stand far enough above rounding to divide by."""
    return s > (4 + max(shape) ** 0.5) * jnp.finfo(s.dtype).eps * s[0]


def column_scales(x: Float[Array, "m d"]) -> Float[Array, " d"]:
    """Each column's largest entry. A column of zeros takes that of the matrix, or one."""
    scales = jnp.abs(x).max(axis=0)
    return jnp.where(scales > 0, scales, jnp.where(scales.max() > 0, scales.max(), 1))


def range_basis(x: Float[Array, "m d"]) -> Basis:
    """A basis of the column space, with zero vectors beyond the numerical rank."""
    u, s, _ = guarded_svd(x / column_scales(x)[None, :])
    in_span = is_invertible(s, x.shape).astype(x.dtype)
    return Basis(u * in_span[None, :], in_span)


@jax.jit
def shortest_solution(a: Float[Array, "m d"], b: Array) -> Array:
    """The x of least norm among those that minimise `|a @ x - b|`."""
    inverse = pseudo_inverse(a)
    x = matmul(inverse, b)
    return x + matmul(inverse, b - matmul(a, x))  # one step of iterative refinement


@jax.custom_jvp
def pseudo_inverse(x: Float[Array, "m d"]) -> Float[Array, "d m"]:
    """The Moore-Penrose inverse, or NaNs if `x` is not finite.

    A tall matrix's columns are scaled first, so its numerical rank does not depend on their units.
    """
    is_tall = x.shape[0] >= x.shape[1]
    scales = column_scales(x) if is_tall else jnp.ones(x.shape[1], x.dtype)
    u, s, vt = guarded_svd(x / scales[None, :])
    is_kept = is_invertible(s, x.shape)
    v = vt.T / scales[:, None]
    inverse = matmul(v * jnp.where(is_kept, reciprocal(s), 0)[None, :], u.T)
    if not is_tall:
        return inverse

    def shortest() -> Array:
        # Removing the null space gives the least norm in the user's units, not the scaled ones.
        null = column_basis(jnp.where(is_kept[None, :], 0, v))
        is_null = jnp.arange(len(s)) < jnp.count_nonzero(~is_kept)
        vectors = jnp.where(is_null[None, :], null.vectors, 0)
        return inverse - matmul(vectors, matmul(vectors.T, inverse))

    return rarely(~is_kept.all(), shortest, lambda: inverse)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Golub and Pereyra (1973), which holds while the rank stays the same.
    (x,), (dx,) = primals, tangents
    inverse = pseudo_inverse(x)
    left = matmul(inverse, matmul(inverse.T, dx.T))
    right = matmul(matmul(dx.T, inverse.T), inverse)
    outside = left - matmul(matmul(left, x), inverse) + right - matmul(inverse, matmul(x, right))
    return inverse, outside - matmul(matmul(inverse, dx), inverse)


def whitener(x: Float[Array, "m d"], cutoff: float | None = None) -> Float[Array, "d d"]:
    """A preconditioner: an invertible R for which `x @ R` has orthonormal or zero columns.

    A direction in the null space of `x` is scaled like the weakest of the others. So if `x` is a
    sketched matrix, an iteration still moves along a direction that only the sketch has lost.
    `cutoff` is the relative singular value that counts as zero, in units of eps; by default it is
    as in `is_invertible`.
    """
    scales = column_scales(x)
    square = jnp.pad(x / scales[None, :], ((0, max(x.shape[1] - len(x), 0)), (0, 0)))
    if len(x) > _VERY_TALL:
        _, s, vt = truncated_svd(square, x.shape[1])
    else:
        _, s, vt = guarded_svd(square)
    is_kept = s > cutoff * jnp.finfo(s.dtype).eps * s[0] if cutoff else is_invertible(s, x.shape)
    weakest = jnp.where(is_kept, s, jnp.maximum(s[0], 1)).min()
    return vt.T / jnp.maximum(s, weakest)[None, :] / scales[:, None]
