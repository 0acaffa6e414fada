"""The least-squares fit of a target by the rows of a sketched matrix.

Row i of `W = S @ rows` is the weighted sum of the rows in bucket i, so W is called the bucket sums.
The low-rank losses and the position search are all computed from this fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul
from lsketch.backend.lapack import finite_or_zero, unbatched_on_cpu


class Span(NamedTuple):
    """The QR factors of `[W, ridge * I].T`, for the bucket sums `W = S @ rows`.

    The ridge is as small as the rounding error in W. It gives empty buckets and rank-deficient
    data a well-defined inverse, so that they need no case of their own.
    """

    basis: Float[Array, "size width+size"]
    """The transpose of Q, so its rows are orthonormal."""
    inverse: Float[Array, "size size"]
    """The inverse of R."""
    ridge: Float[Array, ""]


class Fit(NamedTuple):
    """The least-squares fit `target = coefficients @ W + residual`, and its squared error."""

    coefficients: Float[Array, "rank size"]
    residual: Float[Array, "rank width"]
    loss: Float[Array, ""]


@unbatched_on_cpu
def span_of(buckets: Float[Array, "size width"]) -> Span:
    """Factors the bucket sums; the result is NaN if they are not finite."""
    buckets, is_finite = finite_or_zero(buckets)
    identity = jnp.eye(len(buckets), dtype=buckets.dtype)
    largest = jnp.abs(buckets).max()
    ridge = 2 * jnp.finfo(buckets.dtype).eps * jnp.where(largest > 0, largest, 1)
    q, _ = jnp.linalg.qr(jnp.hstack([buckets, ridge * identity]).T)
    q = jnp.where(is_finite, q, jnp.nan)
    # The last rows of the factorisation say `ridge * I = q @ R`.
    return Span(basis=q.T, inverse=q[-len(buckets) :] / ridge, ridge=ridge)


def fit_target(span: Span, target: Float[Array, "rank head"]) -> Fit:
    """Fits a target that is zero beyond its first `head` columns."""
    size, total = span.basis.shape
    head = target.shape[1]
    coordinates = matmul(target, span.basis[:, :head].T)
    residual = jnp.pad(target, ((0, 0), (0, total - head))) - matmul(coordinates, span.basis)
    # Projecting twice removes the rounding error of a large mean, which would swamp the residual.
    residual -= matmul(matmul(residual, span.basis.T), span.basis)
    coefficients = matmul(coordinates, span.inverse.T)
    return Fit(coefficients, residual[:, :-size], loss=(residual**2).sum())
