"""The four sketches that compress both sides of a matrix."""

from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_key
from lsketch.core.matrices import working_dtype
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import embedding

_INNER_PER_BUCKET = 5


class TwoSidedSketch(struct.PyTreeNode):
    """What `low_rank_two_sided` needs for matrices of shape (n, d). A pytree.

    Attributes:
        left: S, of shape (size, n). The rows of the answer lie in the row space of `S @ a`.
        right: R, of shape (size, d). Its columns lie in the column space of `a @ R.T`.
        inner_left: V, of shape (inner size, n). With W, it shrinks the problem that remains.
        inner_right: W, of shape (inner size, d).
    """

    left: Sketch
    right: Sketch
    inner_left: Sketch
    inner_right: Sketch

    @property
    def parts(self) -> tuple[Sketch, Sketch, Sketch, Sketch]:
        """S, R, V and W."""
        return self.left, self.right, self.inner_left, self.inner_right

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.left.shape[1], self.right.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The widest type among the entries: float32 or float64."""
        return working_dtype(*(part.dtype for part in self.parts))


def two_sided_sketch(key: PRNGKeyArray, left: Sketch, right: Sketch) -> TwoSidedSketch:
    """Completes S, of shape (size, n), and R, of shape (size, d), with two inner CountSketches.

    These have five times the rows of the larger of S and R, as in Li et al., "Learning the
    Positions in CountSketch", appendix G.1. Where that is no saving, they are identities.
    """
    check_key(key)
    check_sketch(left)
    check_sketch(right)
    size = _INNER_PER_BUCKET * max(left.shape[0], right.shape[0])
    inner_left, inner_right = (
        embedding(key, size, outer.shape[1], outer.dtype)
        for key, outer in zip(jax.random.split(key), (left, right), strict=True)
    )
    return TwoSidedSketch(left, right, inner_left, inner_right)


def check_two_sided(sketches: Any) -> None:
    """Refuses anything but a `TwoSidedSketch` whose parts fit each other."""
    if not isinstance(sketches, TwoSidedSketch):
        raise TypeError(
            f"Expected a TwoSidedSketch, but got {type(sketches).__name__}: make one with "
            "learn_two_sided, or use low_rank for a single sketch."
        )
    for part in sketches.parts:
        check_sketch(part)
    inner_shape = sketches.inner_left.shape[1], sketches.inner_right.shape[1]
    if inner_shape != sketches.matrix_shape:
        raise ValueError(
            f"left and right take matrices of shape {sketches.matrix_shape}, but the inner "
            f"sketches take {inner_shape}: pass them as left, right, inner_left, inner_right."
        )
