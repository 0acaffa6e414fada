"""Learning the sketches of `low_rank_two_sided`."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.core.checks import check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.learn.compression import Compressed, compress_for_low_rank
from lsketch.learn.losses import at_rank
from lsketch.learn.low_rank import place_for_low_rank
from lsketch.learn.options import METHODS, LearningOptions
from lsketch.learn.training_set import TrainingSet
from lsketch.learn.values import train_values
from lsketch.learn.wide import learn_by_clustering
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.base import DenseSketch, Sketch
from lsketch.sketches.random import draw_sparse_on_host
from lsketch.sketches.two_sided import TwoSidedSketch, two_sided_sketch
from lsketch.solvers.two_sided import fit_between_sketches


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
    loss = at_rank(two_sided_loss, rank)
    return train_values(values_key, sketches, sides, loss, **learning.of_training)


def two_sided_loss(
    sketches: TwoSidedSketch, sides: tuple[Compressed, Compressed], *, rank: int
) -> Float[Array, ""]:
    """`|A - X|_F^2 - |A - A_k|_F^2`, where X is the result of the two-sided solve at `rank`.

    The solve runs in the bases of A's singular vectors, in which A is diagonal. The loss is exact
    if compression lost nothing. Otherwise the random tail columns of the two `sides` are paired up,
    and stand in for the singular vectors that were dropped.
    """
    row_side, column_side = sides
    spectrum = row_side.spectrum
    head = len(spectrum)
    width = row_side.rows.shape[1]
    row_scale = column_scale = reciprocal(spectrum, cutoff=noise_level(spectrum))
    if width > head:
        row_tail = jnp.linalg.norm(row_side.rows[:, head:], axis=0)
        column_tail = jnp.linalg.norm(column_side.rows[:, head:], axis=0)
        row_scale = jnp.concatenate([row_scale, reciprocal(row_tail)])
        column_scale = jnp.concatenate([column_scale, reciprocal(column_tail)])
        # A few columns carry the energy of the whole tail. On a flat spectrum their norms would
        # exceed the top singular values, so they are capped.
        spectrum = jnp.concatenate([spectrum, jnp.minimum(row_tail, spectrum[len(row_tail)])])
    left, right, inner_left, inner_right = sketches.parts
    left = _in_singular_coordinates(left, row_side, row_scale)
    right = _in_singular_coordinates(right, column_side, column_scale)
    inner_left = _in_singular_coordinates(inner_left, row_side, row_scale)
    inner_right = _in_singular_coordinates(inner_right, column_side, column_scale)

    a = jnp.diag(spectrum)
    sa = left.apply(a)
    ra = right.apply(a)  # a is symmetric, so this is the transpose of `A R'`
    va = inner_left.apply(a)
    small_sketches = TwoSidedSketch(left, right, inner_left, inner_right)
    columns, core, rows = fit_between_sketches(small_sketches, ra.T, sa, va, rank)
    x = matmul(matmul(columns.vectors, core), rows.vectors.T)
    beyond_rank = jnp.where(jnp.arange(width) < rank, 0, spectrum)
    # The loss is expanded about A_k, since a difference of two squared norms would cancel.
    best = jnp.diag(spectrum - beyond_rank)
    return ((x - best) ** 2).sum() - 2 * (beyond_rank * jnp.diagonal(x)).sum()


def _in_singular_coordinates(sketch: Sketch, side: Compressed, scale: Array) -> DenseSketch:
    """The sketch times the side's singular vectors: `scale` brings its columns to norm one."""
    return DenseSketch((sketch @ side.rows) * scale[None, :])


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
