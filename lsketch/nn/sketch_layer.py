"""A sparse sketch whose values are a model's parameters."""

from typing import Any

import jax
from flax import nnx
from jaxtyping import Array

from lsketch.core.matrices import as_real
from lsketch.sketches.sparse import SparseSketch


class SketchLayer(nnx.Module):
    """A `SparseSketch` with fixed positions and trainable values, as a flax NNX module.

    Training the values through `low_rank` is the method of Indyk, Vakilian and Yuan,
    ["Learning-Based Low-Rank Approximations"](https://arxiv.org/abs/1910.13984).

    Args:
        sketch: The positions, and the values to start from: a `count_sketch`, or a learned one.

    Attributes:
        values: An `nnx.Param` of shape (non-zeros per column, n).
        positions: An `nnx.Variable` of the same shape, which no optimiser changes.
        size: The number of rows of the result.

    Examples:
        >>> layer = lsketch.nn.SketchLayer(lsketch.count_sketch(key, 4, 30))
        >>> layer(np.ones((8, 30, 5))).shape
        (8, 4, 5)
        >>> lsketch.low_rank(layer.sketch, np.eye(30), rank=2).u.shape
        (30, 2)
    """

    def __init__(self, sketch: SparseSketch) -> None:
        if not isinstance(sketch, SparseSketch):
            raise TypeError(
                f"SketchLayer takes a SparseSketch, not {type(sketch).__name__}: pass "
                "lsketch.count_sketch(key, size, n), or a learned one."
            )
        self.values = nnx.Param(sketch.values)
        self.positions = nnx.Variable(sketch.positions)
        self.size = sketch.size

    @property
    def sketch(self) -> SparseSketch:
        """The sketch with its current values, for any solver or for `lsketch.save`."""
        return SparseSketch(self.positions[...], self.values[...], self.size)

    def __call__(self, a: Any) -> Array:
        """`sketch @ a`. A dense `a` may have leading batch axes: (..., n, d)."""
        sketch = self.sketch

        def times(matrix: Any) -> Array:
            return sketch @ matrix

        batch_axes = getattr(a, "ndim", 2) - 2
        if batch_axes > 0:
            a = as_real(a, "a")
        for _ in range(batch_axes):
            times = jax.vmap(times)
        return times(a)
