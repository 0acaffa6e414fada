"""Sketches drawn without looking at any data."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.sparse import SparseSketch


def count_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> SparseSketch:
    """Draws a CountSketch of shape (size, n): each row goes to a random bucket, with a random sign.

    It keeps squared norms in expectation. With `size` of order k^2 + k / epsilon, `low_rank` comes
    within a factor 1 + epsilon of the best rank-k error, with constant probability, on any one
    matrix (Clarkson and Woodruff, 2017).
    """
    check_key(key)
    return _draw_count_sketch(key, check_count("size", size), check_count("n", n), dtype)


@jax.jit(static_argnums=(1, 2, 3))
def _draw_count_sketch(key: PRNGKeyArray, size: int, n: int, dtype: DTypeLike) -> SparseSketch:
    # One draw gives both: its lowest bit is the sign.
    draws = jax.random.randint(key, (1, n), 0, 2 * size, jnp.int32)
    return SparseSketch(draws // 2, (1 - 2 * (draws % 2)).astype(dtype), size)


def gaussian_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> DenseSketch:
    """Draws a sketch of shape (size, n) with independent normal entries of variance 1 / size.

    It keeps squared norms in expectation. For `size` above k + 1, the row space of the product
    holds a matrix whose expected squared error is at most 1 + k / (size - k - 1) times that of the
    best rank-k matrix (Halko, Martinsson and Tropp, 2011).
    """
    check_key(key)
    size, n = check_count("size", size), check_count("n", n)
    return DenseSketch(jax.random.normal(key, (size, n), dtype) / size**0.5)
