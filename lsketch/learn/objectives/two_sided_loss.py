"""The loss for two-sided low-rank approximation, on one matrix compressed from both sides."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.learn.data.compression import Compressed
from lsketch.sketches.base import Sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.two_sided import TwoSidedSketch
from lsketch.solvers.svd.two_sided import factor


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
    columns, core, rows = factor(small_sketches, ra.T, sa, va, rank)
    x = matmul(matmul(columns.vectors, core), rows.vectors.T)
    beyond_rank = jnp.where(jnp.arange(width) < rank, 0, spectrum)
    # The loss is expanded about A_k, since a difference of two squared norms would cancel.
    best = jnp.diag(spectrum - beyond_rank)
    return ((x - best) ** 2).sum() - 2 * (beyond_rank * jnp.diagonal(x)).sum()


def _in_singular_coordinates(sketch: Sketch, side: Compressed, scale: Array) -> DenseSketch:
    """The sketch times the side's singular vectors: `scale` brings its columns to norm one."""
    return DenseSketch((sketch @ side.rows) * scale[None, :])
