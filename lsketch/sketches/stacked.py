"""Several sketches, one under another."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact

from lsketch.core.matrices import working_dtype
from lsketch.sketches.base import DenseSketch, HostSketch, Sketch, check_sketch, host_matrix
from lsketch.sketches.sparse import SparseSketch, concatenate


class StackedSketch(Sketch, struct.PyTreeNode):
    """Sketches of different kinds, each applied in its own way. Made by `stack`."""

    parts: tuple[Sketch, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return working_dtype(*(part.dtype for part in self.parts))

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        return jnp.concatenate([part.to_dense().astype(self.dtype) for part in self.parts])

    def columns(self, start: int, stop: int) -> Sketch:
        """`S[:, start:stop]`, which multiplies those rows of A."""
        parts = [part.columns(start, stop) for part in self.parts]
        return stack(*(part if isinstance(part, Sketch) else DenseSketch(part) for part in parts))

    def _on_host(self) -> HostSketch:
        return host_matrix(*self.parts)

    def _apply(self, a: Inexact[Array, "n d"]) -> Inexact[Array, "size d"]:
        return jnp.concatenate([part._apply(a) for part in self.parts])

    def _apply_to_transpose(self, a: Inexact[Array, "d n"]) -> Inexact[Array, "size d"]:
        return jnp.concatenate([part._apply_to_transpose(a) for part in self.parts])

    def _apply_to_sparse(self, a: BCOO) -> Inexact[Array, "size d"]:
        return jnp.concatenate([part._apply_to_sparse(a) for part in self.parts])


def parts_of(sketch: Sketch) -> tuple[Sketch, ...]:
    """The parts of a `StackedSketch`. Any other sketch is its own only part."""
    check_sketch(sketch)
    return sketch.parts if isinstance(sketch, StackedSketch) else (sketch,)


def stack(*sketches: Sketch) -> Sketch:
    """Stacks sketches of shapes (size_i, n) into one of shape (sum of size_i, n).

    The row space of the stacked product contains that of each part, so `low_rank` without
    `oversample` does at least as well with the stack as with any part. A random part thus gives a
    learned sketch its worst-case guarantee (appendix D of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611)).

    Args:
        *sketches: From top to bottom.

    Returns:
        A `SparseSketch` if all the parts are sparse, and a `DenseSketch` if all are dense. In a
        mixed stack the sparse parts stay sparse.

    Examples:
        >>> lsketch.stack(lsketch.count_sketch(key, 4, 30), lsketch.DenseSketch(np.eye(30))).shape
        (34, 30)
    """
    parts = [part for sketch in sketches for part in parts_of(sketch)]
    if not parts:
        raise ValueError("stack needs at least one sketch.")
    if len({part.shape[1] for part in parts}) > 1:
        raise ValueError(
            "Stacked sketches must take the same number of rows, but their shapes are "
            f"{[part.shape for part in parts]}."
        )
    sparse = [part for part in parts if isinstance(part, SparseSketch)]
    if len(sparse) == len(parts):
        return concatenate(sparse)
    stacked = StackedSketch(tuple(parts))
    is_dense = all(isinstance(part, DenseSketch) for part in parts)
    return DenseSketch(stacked.to_dense()) if is_dense else stacked
