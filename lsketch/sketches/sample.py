"""A sketch that picks rows and weights them."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jaxtyping import Array, Float, Inexact, Int

from lsketch.backend.transfer import own_copy, to_float
from lsketch.core.checks import check_count
from lsketch.sketches.base import Sketch


class RowSample(Sketch, struct.PyTreeNode):
    """The sketch whose product with A is `weights[:, None] * A[indices]`. Made by `sample_rows`.

    Attributes:
        indices: Of shape (size,), from 0 to `n - 1`. They may repeat.
        weights: Of shape (size,). A slot that holds no row has the index 0 and the weight 0.
        n: The number of rows of A.
    """

    indices: Int[Array, " size"]
    weights: Float[Array, " size"]
    n: int = struct.field(pytree_node=False)

    def __post_init__(self) -> None:
        # JAX rebuilds pytrees through here, with batches and placeholders that must not change.
        if not isinstance(self.indices, list | np.ndarray):
            return
        indices, n = np.asarray(self.indices), check_count("n", self.n, minimum=0)
        if indices.dtype == jax.dtypes.float0:  # JAX gives the gradient of integers this dtype.
            return
        weights = to_float(self.weights, "weights")
        if indices.dtype.kind not in "iu" or not indices.shape == weights.shape == (indices.size,):
            raise ValueError("indices and weights must be vectors of one length, indices integers.")
        if not indices.size or indices.min() < 0 or indices.max() >= max(n, 1):
            raise ValueError(f"indices must name at least one row, from 0 to n - 1 = {n - 1}.")
        vars(self).update(indices=own_copy(indices, jnp.int32), weights=weights, n=n)

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        return self.indices.shape[-1], self.n

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return self.weights.dtype

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        is_picked = self.indices[:, None] == jnp.arange(self.n, dtype=self.indices.dtype)[None, :]
        return jnp.where(is_picked, self.weights[:, None], 0)

    def columns(self, start: int, stop: int) -> "RowSample":
        """`S[:, start:stop]`, which multiplies those rows of A."""
        is_here = (start <= self.indices) & (self.indices < stop)
        indices = jnp.where(is_here, self.indices - start, 0)
        return RowSample(indices, jnp.where(is_here, self.weights, 0), stop - start)

    def _on_host(self) -> scipy.sparse.csc_array:
        places = np.arange(self.shape[0]), np.asarray(self.indices)
        return scipy.sparse.csc_array((np.asarray(self.weights), places), shape=self.shape)

    def _apply(self, a: Inexact[Array, "n d"]) -> Inexact[Array, "size d"]:
        if not self.n:
            return jnp.zeros((self.shape[0], a.shape[1]), a.dtype)
        rows = jnp.take(a, self.indices, axis=0)  # An unchecked index past the end gives NaN.
        return self.weights.astype(a.dtype)[:, None] * rows

    def _apply_to_transpose(self, a: Inexact[Array, "d n"]) -> Inexact[Array, "size d"]:
        if not self.n:
            return self._apply(a.T)
        return self.weights.astype(a.dtype)[:, None] * jnp.take(a, self.indices, axis=1).T
