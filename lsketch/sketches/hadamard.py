"""The fast Johnson-Lindenstrauss transform: random signs, a Hadamard transform, a few rows."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from flax import struct
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_count, check_key
from lsketch.sketches.base import Sketch
from lsketch.sketches.sample import RowSample

# Each pass of the transform multiplies by a Hadamard matrix of this order. One such product is
# faster than the five passes over memory that radix 2 would need.
_RADIX = 32


class HadamardSketch(Sketch, struct.PyTreeNode):
    """Rows of Sylvester's Hadamard matrix, with each column scaled. Made by `fast_jl_sketch`.

    Attributes:
        rows: The indices of the rows, of shape (size,). The order of the Hadamard matrix is the
            least power of two that is at least n, and its first n columns are used.
        scales: The factor on each column, of shape (n,).
    """

    rows: Int[Array, " size"]
    scales: Float[Array, " n"]

    def __post_init__(self) -> None:
        # As in RowSample, only arrays from outside JAX are checked.
        if isinstance(self.scales, np.ndarray) and self.scales.dtype != jax.dtypes.float0:
            if self.scales.ndim != 1 or not self.scales.size:
                raise ValueError(f"scales must be a vector, but has shape {self.scales.shape}.")
            rows = np.asarray(self.rows)
            sample = RowSample(rows, np.ones(rows.shape), _order(len(self.scales)))
            vars(self).update(rows=sample.indices, scales=to_float(self.scales, "scales"))

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        return self.rows.shape[-1], self.scales.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return self.scales.dtype

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        shared_bits = self.rows[:, None] & jnp.arange(self.shape[1], dtype=jnp.int32)[None, :]
        return jnp.where(lax.population_count(shared_bits) % 2, -1, 1) * self.scales[None, :]

    def _apply(self, a: Inexact[Array, "n d"]) -> Inexact[Array, "size d"]:
        scaled = self.scales.astype(a.dtype)[:, None] * a
        padded = jnp.pad(scaled, ((0, _order(len(scaled)) - len(scaled)), (0, 0)))
        return _transform(padded)[self.rows]


def fast_jl_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> HadamardSketch:
    """Draws a subsampled randomised Hadamard transform of shape (size, n), for any n.

    It keeps squared norms in expectation, and costs O(n d log n) on a dense matrix (n, d) whatever
    the size. This is the fast JLT of Ailon and Chazelle (2006), as in section 2.2 of
    [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561), with distinct rows in place
    of a sparse Gaussian factor, so that there is no density to tune.

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it takes.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    size, n = check_count("size", size), check_count("n", n)
    rows_key, signs_key = jax.random.split(key)
    rows = jnp.resize(jax.random.permutation(rows_key, _order(n)), (size,)).astype(jnp.int32)
    return HadamardSketch(rows, jax.random.rademacher(signs_key, (n,), dtype) / size**0.5)


def _order(n: int) -> int:
    """The least power of two that is at least n."""
    return 1 << (n - 1).bit_length()


def _transform(x: Inexact[Array, "order d"]) -> Inexact[Array, "order d"]:
    """The Walsh-Hadamard transform, computed as a Kronecker product of small transforms."""
    order, done = len(x), 1
    while done < order:
        radix = min(_RADIX, order // done)
        butterflies = jnp.asarray(scipy.linalg.hadamard(radix), x.dtype)
        x = matmul(butterflies[None], x.reshape(done, radix, -1))
        done *= radix
    return x.reshape(order, -1)
