"""Sketches drawn without looking at any data."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.runtime.compiling import generator_of, jit_quickly
from lsketch.sketches.base import DenseSketch
from lsketch.sketches.sparse import SparseSketch, concatenate


def count_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> SparseSketch:
    """Draws a CountSketch of shape (size, n): each row goes to a random bucket, with a random sign.

    It keeps squared norms in expectation. With `size` of order k^2 + k / epsilon, `low_rank` comes
    within a factor 1 + epsilon of the best rank-k error, with constant probability, on any one
    matrix (Clarkson and Woodruff, 2017).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it takes.
        dtype: float32, or float64 if x64 is on.

    Examples:
        >>> sketch = lsketch.count_sketch(key, 4, 30)
        >>> (sketch @ np.ones((30, 5))).shape
        (4, 5)
    """
    check_key(key)
    positions, signs = _draw(key, check_count("size", size), check_count("n", n), dtype)
    return SparseSketch(positions, signs, size)


@jax.jit(static_argnums=(1, 2, 3))
def _draw(key: PRNGKeyArray, size: int, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    # One draw gives both: its lowest bit is the sign.
    draws = jax.random.randint(key, (1, n), 0, 2 * size, jnp.int32)
    return draws // 2, (1 - 2 * (draws % 2)).astype(dtype)


def sparse_jl_sketch(
    key: PRNGKeyArray, size: int, n: int, *, nonzeros: int = 4, dtype: DTypeLike = jnp.float32
) -> SparseSketch:
    """Draws a sparse JL sketch, also called OSNAP, of shape (size, n).

    It stacks `nonzeros` CountSketches, scaled to keep squared norms in expectation. That brings the
    size of a subspace embedding from d^2 towards d (Nelson and Nguyen, 2013).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it takes.
        nonzeros: How many buckets each row is added to.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    stacked = in_layers(key, functools.partial(count_sketch, n=n, dtype=dtype), size, nonzeros)
    return stacked.replace(values=stacked.values / nonzeros**0.5)


def draw_sparse_on_host(
    key: PRNGKeyArray, size: int, n: int, dtype: DTypeLike, nonzeros: int = 1
) -> SparseSketch:
    """A stack of `nonzeros` CountSketches with `size` rows in all, drawn by NumPy's generator.

    Learning starts from this sketch, because drawing it needs no compilation. Unlike `count_sketch`
    it cannot run under `jit`, and the two give different sketches for one key.
    """
    positions, signs = draw_nonzeros_on_host(generator_of(key), size, n, dtype, nonzeros)
    return jit_quickly(SparseSketch, "size")(positions, signs, size=size)


def draw_nonzeros_on_host(
    random: np.random.Generator, size: int, n: int, dtype: DTypeLike, nonzeros: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the signs for `draw_sparse_on_host`, each of shape (nonzeros, n)."""
    sizes = np.array(layer_sizes(size, nonzeros))
    last_buckets = sizes.cumsum() - 1
    offsets = random.integers(sizes[:, None], size=(len(sizes), n))
    positions = last_buckets[:, None] - offsets
    signs = random.choice(np.array([-1, 1], dtype), positions.shape)
    return positions.astype(np.int32), signs


def in_layers(
    key: PRNGKeyArray, make: Callable[..., SparseSketch], size: int, nonzeros: int
) -> SparseSketch:
    """A stack of `nonzeros` sketches from `make(key, size=)`, with `size` rows in all.

    Each of these *layers* has its own buckets, so a column's non-zeros never share a bucket.
    """
    sizes = layer_sizes(size, nonzeros)
    layers = zip(jax.random.split(key, nonzeros), sizes, strict=True)
    return concatenate([make(key, size=size) for key, size in layers])


def layer_sizes(size: int, nonzeros: int) -> list[int]:
    """The number of buckets in each of `nonzeros` layers, which share `size` evenly."""
    if check_count("nonzeros", nonzeros) > check_count("size", size):
        raise ValueError(f"nonzeros is {nonzeros}, but a column has only size = {size} entries.")
    return [(size + layer) // nonzeros for layer in range(nonzeros)]


def gaussian_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> DenseSketch:
    """Draws a sketch of shape (size, n) with independent normal entries of variance 1 / size.

    It keeps squared norms in expectation. For `size` above k + 1, the row space of the product
    holds a matrix whose expected squared error is at most 1 + k / (size - k - 1) times that of the
    best rank-k matrix (Halko, Martinsson and Tropp, 2011).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it takes.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    size, n = check_count("size", size), check_count("n", n)
    return DenseSketch(jax.random.normal(key, (size, n), dtype) / size**0.5)


def sign_sketch(
    key: PRNGKeyArray, size: int, n: int, *, dtype: DTypeLike = jnp.float32
) -> DenseSketch:
    """Draws a sketch of shape (size, n) whose entries are `size ** -0.5` with random signs.

    It keeps squared norms in expectation, and with order `d / epsilon^2` rows embeds any d columns
    (section 2.2 of [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561)).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it takes.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    size, n = check_count("size", size), check_count("n", n)
    return DenseSketch(jax.random.rademacher(key, (size, n), dtype) / size**0.5)


def identity_sketch(size: int, n: int, dtype: DTypeLike, nonzeros: int = 1) -> SparseSketch:
    """The identity on n rows, padded with zero rows to `size`, which must be at least n."""
    positions = jnp.broadcast_to(jnp.arange(n), (nonzeros, n))
    return SparseSketch(positions, jnp.full((nonzeros, n), 1 / nonzeros, dtype), size)


def embedding(key: PRNGKeyArray, size: int, n: int, dtype: DTypeLike) -> SparseSketch:
    """A CountSketch of `size` rows, or the identity if n is at most `size`."""
    return identity_sketch(n, n, dtype) if n <= size else count_sketch(key, size, n, dtype=dtype)
