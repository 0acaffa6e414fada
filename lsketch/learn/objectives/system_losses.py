"""Losses for regression and for subspace embedding, on one compressed system.

The gradient with respect to the bucket sums is written out, so that no factorisation is
differentiated. Only first derivatives are meaningful.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.learn.data.systems import Systems
from lsketch.learn.objectives.losses import with_gradient
from lsketch.learn.objectives.system_scores import Solved, solve_system
from lsketch.sketches.base import Sketch


def regression_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """`|A x - B|_F^2 / |A x_best - B|_F^2 - 1`, where x is what `regress` returns.

    This is the relative excess of the squared residual over that of the least-squares solution
    `x_best`. Up to a constant and a factor, it is the loss in section 4.1 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).
    For a sketch with fewer rows than A has columns it is an estimate; see `compress_systems`.

    Args:
        sketch: Of shape (size, n).
        system: One system from `compress_systems`, with rows of shape (n, width + responses).
    """
    if not system.target.size:
        raise ValueError("The system has no right-hand side: pass b_matrices to compress_systems.")
    buckets = sketch @ system.rows
    fit = solve_system(lax.stop_gradient(buckets), system)
    grad_w, grad_f = _gradients(fit)
    return with_gradient(fit.loss, jnp.hstack([grad_w, grad_f]), buckets)


def embedding_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """`|(A R)^T A R - I|_F`, where `S A = Q R^-1` is a QR factorisation and S the sketch.

    A loss below epsilon makes S a subspace embedding with that error, by Lemma 6.2 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611).

    Args:
        sketch: Of shape (size, n).
        system: One system from `compress_systems` with no B, with rows of shape (n, width).
    """
    if system.target.size:
        raise ValueError("An embedding takes no right-hand side: leave out b_matrices.")
    buckets = sketch @ system.rows
    fit = solve_system(lax.stop_gradient(buckets), system)
    loss = jnp.sqrt(fit.loss)
    grad_w, _ = _gradients(fit)
    return with_gradient(loss, grad_w * reciprocal(2 * loss), buckets)


def _gradients(fit: Solved) -> tuple[Array, Array]:
    """The gradients of `fit.loss` with respect to W and F, for the sketched system `W x = F`.

    The change in x is `J (dF - dW x) + P dW' G`, with J and G from `Solved`, and `P = root' root`.
    """
    grad_x = 2 * matmul(fit.metric.T, fit.error)
    grad_f = matmul(fit.inverse.T, grad_x)
    through_p = matmul(fit.root.T, matmul(fit.root, grad_x))
    return matmul(fit.dual, through_p.T) - matmul(grad_f, fit.x.T), grad_f
