"""Learning the sketches of `low_rank_two_sided`."""

from collections.abc import Iterable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.learn.data.reuse import compress_for_low_rank
from lsketch.learn.data.training_set import TrainingSet
from lsketch.learn.objectives.losses import at_rank
from lsketch.learn.objectives.two_sided_loss import two_sided_loss
from lsketch.learn.options import METHODS, LearningOptions
from lsketch.learn.placement.for_low_rank import place_for_low_rank
from lsketch.learn.placement.wide import learn_by_clustering
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.random import draw_sparse_on_host
from lsketch.sketches.two_sided import TwoSidedSketch, two_sided_sketch


@off_the_mesh
def learn_two_sided(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    rank: int,
    size: int | tuple[int, int],
    method: str = "search",
    steps: int = 500,
    batch_size: int = 4,
    **options: Any,
) -> TwoSidedSketch:
    """Learns sketches with which `low_rank_two_sided` does well on matrices like the given ones.

    The method "cluster" is the one to use for a matrix that can be read only once. It returns a
    pair of wide sketches, from a clustering of the rows and one of the columns. It needs one to
    eight matrices and no training.

    The other methods return four sketches. S, the sketch of the rows, gets its positions as in
    `learn_low_rank`, and R, the sketch of the columns, gets them in the same way from the
    transposes. The two inner sketches, which shrink the final regression, have random positions and
    up to `5 * size` rows. Then the values of all four are trained together, on the error of the
    solve, as in section 4.2 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    The result has no guarantee on unlike matrices, unless `mixed_sketch` or `approx_check` is used.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        rank: The rank that will be asked of `low_rank_two_sided`.
        size: The number of rows of S and of R. For "cluster" it may be two numbers, the buckets
            for the rows and for the columns: `(n // 8, d // 4)` is a good choice.
        method: Any method of `learn_low_rank`. With "dense", only the inner values are trained.
        steps: The number of gradient steps on the values.
        batch_size: The number of matrices in each of those steps.
        **options: Any other option of `learn_low_rank`, except for `loss` and `mesh`.

    Returns:
        A `TwoSidedSketch` for matrices of shape (n, d).

    Examples:
        >>> matrices = np.random.default_rng(0).normal(size=(4, 40, 6))
        >>> pair = lsketch.learn_two_sided(key, matrices, rank=2, size=(12, 4), method="cluster")
        >>> pair.left.shape, pair.right.shape
        ((12, 40), (4, 6))
    """
    check_key(key)
    sizes = _as_sizes(size, method)
    size = min(sizes)
    learning = LearningOptions(size=size, steps=steps, batch_size=batch_size, **options)
    learning.check_method(method)
    rank = check_rank(rank, size=size)
    compress_key, inner_key, values_key, left_key, right_key = jax.random.split(key, 5)
    training = TrainingSet(matrices, one_width=True, progress=learning.progress)
    if method == "cluster":
        return TwoSidedSketch(*learn_by_clustering(key, training, rank, sizes, learning.effort))
    if method == "random":
        training.check()
        check_rank(rank, size=size, shape=training.shape)
        height, width = training.shape
        left = draw_sparse_on_host(left_key, size, height, training.dtype, learning.nonzeros)
        right = draw_sparse_on_host(right_key, size, width, training.dtype, learning.nonzeros)
        return two_sided_sketch(inner_key, left, right)

    sides, means, shape = compress_for_low_rank(
        compress_key,
        matrices,
        size,
        sides=2,
        with_mean=method == "inner_product",
        progress=learning.progress,
    )
    check_rank(rank, size=size, shape=shape)
    placed = []
    for side_key, side, mean in zip((left_key, right_key), sides, means, strict=True):
        place_key, search_key = jax.random.split(side_key)
        placed.append(place_for_low_rank(place_key, search_key, method, side, mean, rank, learning))
    sketches = two_sided_sketch(inner_key, *placed)
    return learning.train(values_key, sketches, sides, at_rank(two_sided_loss, rank))


def _as_sizes(size: Any, method: str) -> tuple[int, int]:
    sizes = tuple(size) if isinstance(size, tuple | list) else (size, size)
    if len(sizes) != 2:
        raise ValueError(f"size must be one number, or two as (rows, columns), but is {size!r}.")
    rows, columns = (check_count("size", count) for count in sizes)
    if rows != columns and method in METHODS:
        raise ValueError(
            f"Method {method!r} takes one size for both sides, but size is {size!r}: pass one "
            'number, or use method="cluster".'
        )
    return rows, columns
