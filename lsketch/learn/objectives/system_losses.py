"""Losses for regression and for subspace embedding, on one compressed system.

The gradient in the bucket sums is written out, so that no factorisation is differentiated. Only
first derivatives are meaningful.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.products import matmul
from lsketch.learn.data.systems import Systems
from lsketch.learn.objectives.losses import with_gradient
from lsketch.learn.objectives.system_scores import Solved, solve_system
from lsketch.sketches.base import Sketch


def regression_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """The excess squared residual of `regress`, as a share of the least squared residual.

    Up to a constant and a factor, it is the loss of "A Framework for Learned CountSketch", section
    4.1. For a sketch with fewer rows than A has columns it is an estimate; see `compress_systems`.

    Args:
        sketch: Of shape (size, n).
        system: One system from `compress_systems`.
    """
    if not system.target.size:
        raise ValueError("The system has no right-hand side: pass b_matrices to compress_systems.")
    buckets = sketch @ system.rows
    fit = solve_system(lax.stop_gradient(buckets), system)
    in_w, in_f = _gradients(fit)
    return with_gradient(fit.loss, jnp.hstack([in_w, in_f]), buckets)


def embedding_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """`|(A R)^T A R - I|_F`, where `S A = Q R^-1` is a QR factorisation and S the sketch.

    A loss below epsilon makes S a subspace embedding with that error (Li et al., "Learning the
    Positions in CountSketch", Lemma 6.2). `system` comes from `compress_systems` with no B.
    """
    if system.target.size:
        raise ValueError("An embedding takes no right-hand side: leave out b_matrices.")
    buckets = sketch @ system.rows
    fit = solve_system(lax.stop_gradient(buckets), system)
    loss = jnp.sqrt(fit.loss)
    return with_gradient(loss, _gradients(fit)[0] * reciprocal(2 * loss), buckets)


def _gradients(fit: Solved) -> tuple[Array, Array]:
    """Of the squared loss in W and in F. The change in x is `J (dF - dW x) + P dW' G`."""
    in_x = 2 * matmul(fit.metric.T, fit.error)
    in_f = matmul(fit.inverse.T, in_x)
    through_p = matmul(fit.root.T, matmul(fit.root, in_x))
    return matmul(fit.dual, through_p.T) - matmul(in_f, fit.x.T), in_f
