"""The top directions of a sketched matrix, so that the dense product can be narrow."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lsketch.core.linalg.basis import Basis, column_basis, small_basis, truncated_svd
from lsketch.core.linalg.lapack import noise_level, reciprocal
from lsketch.core.products import matmul, transposed_product

_SPARE_VECTORS = 8
_ROUNDS = 2


def top_directions(sketched: Float[Array, "size d"], count: int) -> Basis:
    """A basis for about the top `count` right singular vectors. It lies in the row space.

    A small matrix gets its SVD. A larger one gets subspace iteration with a few spare vectors
    (Halko, Martinsson and Tropp, 2011, Algorithm 4.4), which never forms its Gram matrix.
    """
    if count >= min(sketched.shape):
        return column_basis(sketched.T)
    width = count + _SPARE_VECTORS
    rows = sketched
    if min(sketched.shape) > 2 * width:
        right = small_basis(_fold(sketched, width).T)
        for _ in range(_ROUNDS):
            rows = transposed_product(small_basis(matmul(sketched, right)), sketched)
            # Each basis starts with its strongest direction, so these need only scaling.
            right = rows.T * lax.stop_gradient(reciprocal(jnp.abs(rows[0]).max()))
    vectors, s, _ = truncated_svd(rows.T, count)
    return Basis(vectors, (s > noise_level(s)).astype(s.dtype))


def _fold(x: Float[Array, "size d"], height: int) -> Float[Array, "height d"]:
    """Adds row i, with a fixed random weight, to row `i % height`. This start needs no product."""
    padded = jnp.pad(x, ((0, -len(x) % height), (0, 0)))
    layers = padded.reshape(-1, height, x.shape[1])
    weights = np.random.default_rng(0).normal(size=(len(layers), height, 1)).astype(x.dtype)

    def add(total: Array, pair: tuple) -> tuple[Array, None]:
        weight, layer = pair
        return total + weight * layer, None

    # Unrolled, the sum is one pass.
    folded, _ = lax.scan(add, jnp.zeros_like(layers[0]), (weights, layers), unroll=16)
    return folded
