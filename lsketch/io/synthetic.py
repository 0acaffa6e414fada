"""The random matrices on which the papers prove or show their claims."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.basis import column_basis
from lsketch.core.checks import check_count, check_key, check_number


def spiked_covariance(
    key: PRNGKeyArray, count: int, n: int, d: int, *, heavy: int, norm: float
) -> Float[Array, "count n d"]:
    """Matrices whose rows are random unit vectors, except for `heavy` rows of length `norm`.

    The heavy rows stand at random places, the same in every matrix. From "A Framework for Learned
    CountSketch", appendix C.1.
    """
    check_key(key)
    shape = check_count("count", count), check_count("n", n), check_count("d", d)
    if check_count("heavy", heavy, minimum=0) > n:
        raise ValueError(f"heavy is {heavy}, but a matrix has only n = {n} rows.")
    check_number("norm", norm)
    order_key, rows_key = jax.random.split(key)
    rows = jax.random.normal(rows_key, shape, jnp.float32)
    rows /= jnp.linalg.norm(rows, axis=2, keepdims=True)
    return _with_norms(order_key, rows, np.where(np.arange(n) < heavy, norm, 1))


def zipfian(key: PRNGKeyArray, count: int, n: int, d: int) -> Float[Array, "count n d"]:
    """Matrices with random orthogonal rows: `2 ** (i + 1)` of length `n / 2 ** i`, for i from 1.

    Each row has the same length in every matrix, and d must be at least n. From "A Framework for
    Learned CountSketch", appendix C.2.
    """
    check_key(key)
    count, n = check_count("count", count), check_count("n", n)
    if check_count("d", d) < n:
        raise ValueError(f"{n} orthogonal rows need at least as many columns, but d is {d}.")
    order_key, rows_key = jax.random.split(key)
    noise = jax.random.normal(rows_key, (count, d, n), jnp.float32)
    rows = lax.map(lambda x: column_basis(x).vectors.T, noise)
    levels = np.floor(np.log2(np.arange(n) + 4)) - 1
    return _with_norms(order_key, rows, n / 2**levels)


def _with_norms(key: PRNGKeyArray, rows: Array, norms: np.ndarray) -> Array:
    return rows * jax.random.permutation(key, norms.astype(rows.dtype))[None, :, None]
