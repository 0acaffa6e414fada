"""Losses for low-rank approximation, on one compressed matrix.

The bound and the exact loss are each the minimum of a least-squares problem, so their gradient is
that of the squared residual with the minimiser held fixed (the envelope theorem). No factorisation
is differentiated, which keeps gradients cheap, and finite at repeated and zero singular values.
Only first derivatives are meaningful.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.backend.lapack import guarded_svd
from lsketch.core.checks import check_rank
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.fit import Fit, fit_target, span_of
from lsketch.sketches.base import Sketch


def bound_loss(sketch: Sketch, matrix: Compressed, *, rank: int) -> Float[Array, ""]:
    """`|A_k - A_k P|_F^2`, where P projects on the row space of `sketch @ A` and k is `rank`.

    `A_k` is the best rank-k approximation of A. `A_k P` is one rank-k matrix in that row space, so
    this is an upper bound on `exact_loss`. It is cheaper than `exact_loss`, and is the objective of
    the position search.

    Args:
        sketch: Of shape (size, n).
        matrix: One matrix from `compress`, with rows of shape (n, width).
        rank: At most the size.
    """
    rank = check_rank(rank, size=sketch.shape[0])
    buckets = sketch @ matrix.rows
    target = jnp.diag(matrix.spectrum[:rank]).astype(buckets.dtype)
    return _fit_loss(fit_target(span_of(lax.stop_gradient(buckets)), target), buckets)


def exact_loss(sketch: Sketch, matrix: Compressed, *, rank: int) -> Float[Array, ""]:
    """`|A - X|_F^2 - |A - A_k|_F^2`, where X is what `low_rank` returns and k is `rank`.

    Up to a constant, this is the loss of Indyk, Vakilian and Yuan (2019), and of section 4 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). It is exact if compression lost nothing,
    and an estimate otherwise.

    Args:
        sketch: Of shape (size, n).
        matrix: One matrix from `compress`, with rows of shape (n, width).
        rank: At most the size.
    """
    rank = check_rank(rank, size=sketch.shape[0])
    buckets = sketch @ matrix.rows
    span = span_of(lax.stop_gradient(buckets))
    spectrum = matrix.spectrum.astype(buckets.dtype)
    # The left singular vectors of X, in the coordinates of those of A.
    u, _, _ = guarded_svd(spectrum[:, None] * span.basis[:, : len(spectrum)].T)
    left = u[:, :rank]
    fit = fit_target(span, left.T * spectrum[None, :])
    # `lost - regained` is the squared error that projecting A on these vectors adds to that of A_k.
    # It is summed from residuals, since a difference of two norms would cancel.
    missed = jnp.eye(left.shape[1], len(left), dtype=left.dtype) - matmul(left[:rank], left.T)
    lost = ((spectrum[:rank, None] * missed) ** 2).sum()
    regained = ((spectrum[rank:, None] * left[rank:]) ** 2).sum()
    return _fit_loss(fit, buckets) + lost - regained


def few_shot_loss(
    sketch: Sketch, matrix: Compressed, *, rank: int, best_scale: bool = False
) -> Float[Array, ""]:
    """`|U_k^T S^T S U - [I 0]|_F^2`: the loss of FewShotSGD (Indyk, Wagner and Woodruff, 2021).

    U holds the left singular vectors that compression kept, and `U_k` the first `rank` of them. The
    loss is cheap, since it needs no factorisation, but it is only a surrogate for the error.

    Args:
        sketch: Of shape (size, n).
        matrix: One matrix from `compress`, with rows of shape (n, width).
        rank: At most the size.
        best_scale: Whether S, the sketch, is first multiplied by the scalar that minimises the
            loss. The result of `low_rank` does not depend on the scale of S.
    """
    rank = check_rank(rank, size=sketch.shape[0])
    inverse = reciprocal(matrix.spectrum, cutoff=noise_level(matrix.spectrum))
    sketched = (sketch @ matrix.rows)[:, : len(inverse)] * inverse[None, :]
    product = matmul(sketched[:, :rank].T, sketched)
    if best_scale:
        product *= lax.stop_gradient(jnp.trace(product) * reciprocal((product**2).sum()))
    return ((product - jnp.diag(inverse > 0)[:rank]) ** 2).sum()


@functools.cache  # a new function object would be compiled anew
def at_rank(loss: Callable, rank: int) -> Callable:
    """`loss` as a function of a sketch and one example."""
    return functools.partial(loss, rank=rank)


def _fit_loss(fit: Fit, buckets: Float[Array, "size width"]) -> Float[Array, ""]:
    """`fit.loss`, made differentiable with respect to the bucket sums."""
    gradient = -2 * matmul(fit.coefficients.T, fit.residual)
    return with_gradient(fit.loss, gradient, buckets)


def with_gradient(value: Array, gradient: Array, buckets: Array) -> Float[Array, ""]:
    """`value`, with the given derivative with respect to `buckets`."""
    return value + (gradient * (buckets - lax.stop_gradient(buckets))).sum()
