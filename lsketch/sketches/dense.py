"""A sketch stored as an explicit matrix."""

import jax
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lsketch.backend.transfer import to_float
from lsketch.core.matrices import as_real, working_dtype
from lsketch.operators.products import Operand, left_product
from lsketch.sketches.base import Sketch


class DenseSketch(Sketch, struct.PyTreeNode):
    """Any matrix as a sketch. Applying it costs `size` operations per entry of the input.

    Attributes:
        matrix: The entries, of shape (size, n).
    """

    matrix: Float[Array, "size n"]

    def __post_init__(self) -> None:
        # JAX rebuilds pytrees through here, with batches and placeholders that must not change.
        if isinstance(self.matrix, list) or (
            isinstance(self.matrix, np.ndarray) and self.matrix.dtype != jax.dtypes.float0
        ):
            object.__setattr__(self, "matrix", to_float(self.matrix, "The sketch"))

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        if self.matrix.ndim != 2:
            raise ValueError(
                f"A DenseSketch holds one matrix, but this one has shape {self.matrix.shape}: "
                "reshape it to (size, n), or use jax.vmap for a batch of sketches."
            )
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return working_dtype(as_real(self.matrix, "The sketch").dtype)

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        return self.matrix.astype(self.dtype)

    def _on_host(self) -> np.ndarray:
        return np.asarray(self.matrix, self.dtype)

    def _apply(self, a: Operand) -> Float[Array, "size d"]:
        return left_product(self.matrix.astype(a.dtype), a)
