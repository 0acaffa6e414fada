"""Learning the sketches of `low_rank_two_sided`."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key, check_rank
from lsketch.core.linalg.lapack import noise_level, reciprocal
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.meshes import off_the_mesh
from lsketch.core.products import matmul
from lsketch.learn.data.compression import Compressed, compress_sides
from lsketch.learn.data.training_set import TrainingSet
from lsketch.learn.objectives.losses import at_rank
from lsketch.learn.options import METHODS, Recipe
from lsketch.learn.placement.wide import learn_by_clustering
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.two_sided import TwoSidedSketch, two_sided_sketch
from lsketch.solvers.svd.two_sided import factor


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

    With the others, S is placed as `learn_low_rank` would place it, and R likewise on the
    transposes. The inner sketches have random positions, and `5 * size` rows. Then the values of
    all four are trained together, on the error of the solve itself ("A Framework for Learned
    CountSketch", section 4.2).

    The result has no guarantee on unlike matrices: `mixed_sketch` and `approx_check` add one.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        rank: The rank that will be asked of `low_rank_two_sided`.
        size: The number of rows of S and of R. For "cluster" it may be two numbers, the buckets
            for the rows and for the columns: `(n // 8, d // 4)` is a good choice.
        method: Any method of `learn_low_rank`. With "dense", only the inner values are trained.
        steps: Steps on the values.
        batch_size: Matrices per step on the values.
        **options: Any other option of `learn_low_rank`, except for `loss`.
    """
    check_key(key)
    sizes = _as_sizes(size, method)
    recipe = Recipe(size=min(sizes), steps=steps, batch_size=batch_size, **options)
    recipe.check_method(method, (*METHODS, "cluster"))
    size, rank = recipe.size, check_rank(rank, size=recipe.size)
    compress_key, inner_key, values_key, *side_keys = jax.random.split(key, 5)
    training = TrainingSet(
        matrices, keep_mean=method == "inner_product", one_width=True, progress=recipe.progress
    )
    if method == "cluster":
        return TwoSidedSketch(*learn_by_clustering(key, training, rank, sizes, recipe.effort))
    if method == "random":
        training.check()
        check_rank(rank, size=size, shape=training.shape)
        sides = zip(side_keys, training.shape, strict=True)
        return two_sided_sketch(
            inner_key, *(recipe.random(*side, training.dtype) for side in sides)
        )

    data = compress_sides(compress_key, training, size, sides=2)
    check_rank(rank, size=size, shape=training.shape)
    means: list = [None, None]
    if method == "inner_product":
        means = [side.rows[0] for side in compress_sides(compress_key, [training.mean()], size, 2)]
    left, right = (
        recipe.place_for_low_rank(tuple(jax.random.split(key)), method, side, mean, rank)
        for key, side, mean in zip(side_keys, data, means, strict=True)
    )
    sketches = two_sided_sketch(inner_key, left, right)
    return recipe.train(values_key, sketches, data, at_rank(two_sided_loss, rank))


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


def two_sided_loss(
    sketches: TwoSidedSketch, sides: tuple[Compressed, Compressed], *, rank: int
) -> Float[Array, ""]:
    """`|A - X|_F^2 - |A - A_k|_F^2` for the two-sided solve, run in singular coordinates.

    It is exact if compression lost nothing. Otherwise the random columns of both sides are paired
    into a tail with the right energy in each row and column.
    """
    spectrum, width = sides[0].spectrum, sides[0].rows.shape[1]
    scales = [reciprocal(spectrum, cutoff=noise_level(spectrum))] * 2
    if width > len(spectrum):
        norms = [jnp.linalg.norm(side.rows[:, len(spectrum) :], axis=0) for side in sides]
        scales = [jnp.concatenate([scales[0], reciprocal(norm)]) for norm in norms]
        # Few columns carry the whole tail, which on a flat spectrum would outgrow the signal.
        spectrum = jnp.concatenate([spectrum, jnp.minimum(norms[0], spectrum[len(norms[0])])])
    parts = [
        DenseSketch((part @ side.rows) * scale[None, :])
        for part, side, scale in zip(sketches.parts, 2 * sides, 2 * scales, strict=True)
    ]
    a = jnp.diag(spectrum)
    sa, ra, va = (part.apply(a) for part in parts[:3])
    columns, core, rows = factor(TwoSidedSketch(*parts), ra.T, sa, va, rank)  # a is symmetric
    x = matmul(matmul(columns.vectors, core), rows.vectors.T)
    rest = jnp.where(jnp.arange(width) < rank, 0, spectrum)
    # Expanded about A_k, since a difference of two squared norms would cancel.
    return ((x - jnp.diag(spectrum - rest)) ** 2).sum() - 2 * (rest * jnp.diagonal(x)).sum()
