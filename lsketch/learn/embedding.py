"""Learning a subspace embedding, for `ihs` and for preconditioning."""

from collections.abc import Iterable
from typing import Any

from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice
from lsketch.core.matrices import Matrix
from lsketch.learn.options import LearningOptions
from lsketch.learn.placement.for_systems import learn_from_systems
from lsketch.learn.regression import METHODS
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch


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
    check_choice("method", method, METHODS)
    learning = LearningOptions(size=size, steps=steps, batch_size=batch_size, **options)
    return learn_from_systems(key, matrices, None, method, heavy_share, learning)
