"""Losses for low-rank approximation, on one compressed matrix.

The bound and the exact loss are each the minimum of a least-squares problem, so their gradient is
that of the squared residual with the minimiser held fixed (the envelope theorem). No factorisation
is differentiated, which keeps gradients cheap, and finite at repeated and zero singular values.
Only first derivatives are meaningful.

Row i of `W = S @ rows` is the weighted sum of the rows in bucket i, so W is called the bucket sums.
The least-squares problem is the fit of a target by the rows of W, which the placements also use.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul
from lsketch.backend.on_jax import batched_basis, finite_or_zero, guarded_svd
from lsketch.core.checks import check_rank
from lsketch.learn.compression import Compressed
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operator


@on_any_mesh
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
    buckets = as_operator(sketch, matrix.rows).sketched_by(sketch)
    target = jnp.diag(matrix.spectrum[:rank]).astype(buckets.dtype)
    return _fit_loss(fit_target(span_of(lax.stop_gradient(buckets)), target), buckets)


@on_any_mesh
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
    buckets = as_operator(sketch, matrix.rows).sketched_by(sketch)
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


@functools.cache  # a new function object would be compiled anew
def at_rank(loss: Callable, rank: int) -> Callable:
    """`loss` as a function of a sketch and one example."""
    return functools.partial(loss, rank=rank)


class Span(NamedTuple):
    """The factors Q and R of `[W, ridge * I].T`, for the bucket sums `W = S @ rows`.

    The ridge is as small as the rounding error in W. It gives empty buckets and rank-deficient
    data a well-defined inverse, so that they need no case of their own.
    """

    basis: Float[Array, "size columns"]
    """The transpose of Q, with `width + size` columns. Its rows are orthonormal."""
    inverse: Float[Array, "size size"]
    """The inverse of R."""
    ridge: Float[Array, ""]


class RowSpaceFit(NamedTuple):
    """The least-squares fit `target = coefficients @ W + residual`, and its squared error.

    Under `jax.vmap`, each array gains a leading axis of matrices.
    """

    span: Span
    coefficients: Float[Array, "*count rank size"]
    residual: Float[Array, "*count rank width"]
    loss: Float[Array, " *count"]


def span_of(buckets: Float[Array, "size width"]) -> Span:
    """Factors the bucket sums; the result is NaN if they are not finite."""
    buckets, is_finite = finite_or_zero(buckets)
    identity = jnp.eye(len(buckets), dtype=buckets.dtype)
    largest = jnp.abs(buckets).max()
    ridge = 2 * jnp.finfo(buckets.dtype).eps * jnp.where(largest > 0, largest, 1)
    q = batched_basis(jnp.hstack([buckets, ridge * identity]).T)
    q = jnp.where(is_finite, q, jnp.nan)
    # The last rows of the factorisation say `ridge * I = q @ R`.
    return Span(basis=q.T, inverse=q[-len(buckets) :] / ridge, ridge=ridge)


def fit_target(span: Span, target: Float[Array, "rank head"]) -> RowSpaceFit:
    """Fits a target that is zero beyond its first `head` columns."""
    size, total = span.basis.shape
    head = target.shape[1]
    coordinates = matmul(target, span.basis[:, :head].T)
    residual = jnp.pad(target, ((0, 0), (0, total - head))) - matmul(coordinates, span.basis)
    # Projecting twice removes the rounding error of a large mean, which would swamp the residual.
    residual -= matmul(matmul(residual, span.basis.T), span.basis)
    coefficients = matmul(coordinates, span.inverse.T)
    return RowSpaceFit(span, coefficients, residual[:, :-size], loss=(residual**2).sum())


def _fit_loss(fit: RowSpaceFit, buckets: Float[Array, "size width"]) -> Float[Array, ""]:
    """`fit.loss`, made differentiable with respect to the bucket sums."""
    gradient = -2 * matmul(fit.coefficients.T, fit.residual)
    return with_gradient(fit.loss, gradient, buckets)


def with_gradient(value: Array, gradient: Array, buckets: Array) -> Float[Array, ""]:
    """`value`, with the given derivative with respect to `buckets`."""
    return value + (gradient * (buckets - lax.stop_gradient(buckets))).sum()
