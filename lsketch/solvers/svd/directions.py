"""The top directions of a sketched matrix, so that the dense product can be narrow."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsketch.core.basis import Basis, column_basis, truncated_svd
from lsketch.core.lapack import noise_level
from lsketch.core.products import matmul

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
        rows = _fold(sketched, width)
        for _ in range(_ROUNDS):
            left = column_basis(matmul(sketched, column_basis(rows.T).vectors)).vectors
            rows = matmul(left.T, sketched)
    vectors, s, _ = truncated_svd(rows.T, count)
    return Basis(vectors, (s > noise_level(s)).astype(s.dtype))


def _fold(x: Float[Array, "size d"], height: int) -> Float[Array, "height d"]:
    """Adds row i, with a fixed random weight, to row `i % height`. This start needs no product."""
    padded = jnp.pad(x, ((0, -len(x) % height), (0, 0)))
    layers = padded.reshape(-1, height, x.shape[1])
    weights = np.random.default_rng(0).normal(size=(len(layers), height, 1))
    return (weights.astype(x.dtype) * layers).sum(axis=0)
