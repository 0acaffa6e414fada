"""Learning a subspace embedding, for `ihs` and for preconditioning."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.core.matrices import Matrix
from lsketch.learn.losses import with_gradient
from lsketch.learn.options import LearningOptions
from lsketch.learn.regression import learn_from_systems
from lsketch.learn.system_scores import loss_gradients, solve_system
from lsketch.learn.systems import Systems
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.base import Sketch
from lsketch.sketches.sparse import SparseSketch


def embedding_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """`|(A R)^T A R - I|_F`, where `S A = Q R^-1` is a QR factorisation and S the sketch.

    This is one matrix's term of the loss in section 6 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). By their Lemma 6.2, a loss below epsilon
    makes S a subspace embedding with that error.

    The loss depends only on the range of A, so an orthonormal basis stands in for A. It is then
    `|R^T R - I|_F`, which equals `|R R^T - I|_F`. The gradient is written out, so only first
    derivatives are meaningful.

    Args:
        sketch: Of shape (size, n).
        system: One system from `compress_systems` with no B, with rows of shape (n, width).
    """
    if system.target.size:
        raise ValueError("An embedding takes no right-hand side: leave out b_matrices.")
    buckets = sketch @ system.rows  # S A
    fit = solve_system(lax.stop_gradient(buckets), system)  # `fit.error` is R R^T - I
    loss = jnp.sqrt((fit.error**2).sum())
    grad_w, _ = loss_gradients(fit)
    return with_gradient(loss, grad_w * reciprocal(2 * loss), buckets)


@off_the_mesh
def learn_embedding(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    size: int,
    method: str = "auto",
    heavy_share: float = 0.3,
    steps: int = 1000,
    batch_size: int = 20,
    **options: Any,
) -> SparseSketch:
    """Learns a sketch that keeps the length of `a @ x` for all x, on matrices like the given ones.

    Such a subspace embedding serves `ihs` and `least_squares`. It has no guarantee on unlike
    matrices, but both solvers still converge, and `ihs` has a guard. The sketch's values are
    trained on `embedding_loss`; with the method "heavy_rows" this is section 6 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611).

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        size: The number of rows of the sketch, at least d: 6 d to 10 d is a good choice.
        method: As in `learn_regression`. Here "auto" is "greedy".
        heavy_share: The share of the buckets that "heavy_rows" gives to rows of high leverage, from
            0 to below 1.
        steps: The number of gradient steps on the values.
        batch_size: The number of matrices in each of those steps.
        **options: As in `learn_regression`.

    Returns:
        A sketch of shape (size, n), with one non-zero per column.

    Examples:
        >>> matrices = np.random.default_rng(0).normal(size=(4, 40, 6))
        >>> sketch = lsketch.learn_embedding(key, matrices, size=12, method="heavy_rows", steps=10)
        >>> sketch.shape
        (12, 40)
    """
    learning = LearningOptions(size=size, steps=steps, batch_size=batch_size, **options)
    return learn_from_systems(key, matrices, None, embedding_loss, method, heavy_share, learning)
