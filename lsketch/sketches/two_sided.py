"""The sketches that compress both sides of a matrix."""

from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_key
from lsketch.core.matrices import working_dtype
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import embedding
from lsketch.sketches.sparse import SparseSketch

_INNER_PER_BUCKET = 5  # An inner sketch has this many times the rows of the larger outer one.


class TwoSidedSketch(struct.PyTreeNode):
    """Sketches of both the rows and the columns of (n, d) matrices, for `low_rank_two_sided`.

    It is a pytree. Without the inner sketches it is a *pair*, as
    `learn_two_sided(method="cluster")` returns. S and R must then be CountSketches, and should
    have several times as many rows as the rank.

    Attributes:
        left: S, of shape (rows, n). With inner sketches, the rows of the approximation lie in the
            row space of `S @ a`.
        right: R, of shape (columns, d). With inner sketches, the columns of the approximation lie
            in the column space of `a @ R.T`.
        inner_left: V, of shape (inner size, n). The approximation X is chosen within those spaces
            to minimise `|V (a - X) W^T|_F`, which is a small problem.
        inner_right: W, of shape (inner size, d).
    """

    left: Sketch
    right: Sketch
    inner_left: Sketch | None = None
    inner_right: Sketch | None = None

    @property
    def is_pair(self) -> bool:
        """Whether it has no inner sketches."""
        return self.inner_left is None and self.inner_right is None

    @property
    def parts(self) -> tuple[Sketch, Sketch, Sketch, Sketch]:
        """S, R, V and W. In a pair, S and R are their own inner sketches."""
        inner_left = self.left if self.inner_left is None else self.inner_left
        inner_right = self.right if self.inner_right is None else self.inner_right
        return self.left, self.right, inner_left, inner_right

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.left.shape[1], self.right.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The widest type among the entries: float32 or float64."""
        return working_dtype(*(part.dtype for part in self.parts))


def two_sided_sketch(key: PRNGKeyArray, left: Sketch, right: Sketch) -> TwoSidedSketch:
    """A `TwoSidedSketch` of the given S and R, with two random CountSketches as inner sketches.

    These have five times the rows of the larger of S and R, as in appendix G.1 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). An inner sketch that would not shrink its
    side of the matrix is the identity instead.

    Args:
        key: A JAX random key.
        left: S, of shape (size, n), for the rows.
        right: R, of shape (size, d), for the columns.
    """
    check_key(key)
    check_sketch(left)
    check_sketch(right)
    size = _INNER_PER_BUCKET * max(left.shape[0], right.shape[0])
    left_key, right_key = jax.random.split(key)
    inner_left = embedding(left_key, size, left.shape[1], left.dtype)
    inner_right = embedding(right_key, size, right.shape[1], right.dtype)
    return TwoSidedSketch(left, right, inner_left, inner_right)


def from_parts(
    left: Sketch, right: Sketch, inner_left: Sketch, inner_right: Sketch
) -> TwoSidedSketch:
    """The inverse of `TwoSidedSketch.parts`. CountSketches with V = S and W = R make a pair."""
    if _is_repeated(left, inner_left) and _is_repeated(right, inner_right):
        return TwoSidedSketch(left, right)
    return TwoSidedSketch(left, right, inner_left, inner_right)


def _is_count_sketch(sketch: Sketch) -> bool:
    return isinstance(sketch, SparseSketch) and sketch.positions.shape[-2] == 1


def _is_repeated(outer: Any, inner: Any) -> bool:
    return (
        _is_count_sketch(outer)
        and _is_count_sketch(inner)
        and outer.size == inner.size
        and np.array_equal(outer.positions, inner.positions)
        and np.array_equal(outer.values, inner.values)
    )


def check_two_sided(sketches: Any) -> None:
    """Refuses anything but a `TwoSidedSketch` whose parts fit each other."""
    if not isinstance(sketches, TwoSidedSketch):
        raise TypeError(
            f"Expected a TwoSidedSketch, but got {type(sketches).__name__}: make one with "
            "learn_two_sided, or use low_rank for a single sketch."
        )
    for part in sketches.parts:
        check_sketch(part)
    if (sketches.inner_left is None) != (sketches.inner_right is None):
        raise ValueError("Only one inner sketch is given: pass both, or neither.")
    if sketches.is_pair and not all(map(_is_count_sketch, sketches.parts)):
        raise ValueError(
            "Without inner sketches, left and right must be sparse, with one non-zero per column: "
            "add inner ones with sketches.two_sided_sketch(key, left, right)."
        )
    inner_shape = tuple(part.shape[1] for part in sketches.parts[2:])
    if inner_shape != sketches.matrix_shape:
        raise ValueError(
            f"left and right take matrices of shape {sketches.matrix_shape}, but the inner "
            f"sketches take {inner_shape}: pass them as left, right, inner_left, inner_right."
        )
