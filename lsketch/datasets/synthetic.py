"""The random matrices on which the papers prove or show their claims."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key, check_number
from lsketch.core.linalg.basis import column_basis
from lsketch.core.products import matmul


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


def random_noisy(
    key: PRNGKeyArray, n: int = 10_000, d: int = 500, *, signal: int = 30, noise: float = 0.1
) -> Float[Array, "n d"]:
    """Gaussian rows in a random subspace of dimension `signal`, plus Gaussian noise everywhere.

    The signal's standard deviations fall from 1 in steps of `1 / signal`. From "Improved Practical
    Matrix Sketching with Guarantees", section 4, whose table of ranks fits that step, where its
    text says `1 / d`.
    """
    check_number("noise", noise)
    basis_key, signal_key, noise_key = _split_for(key, n, d, check_count("signal", signal))
    strengths = 1 - jnp.arange(signal, dtype=jnp.float32)[None, :] / signal
    rows = jax.random.normal(signal_key, (n, signal), jnp.float32) * strengths
    rows = matmul(rows, _random_basis(basis_key, signal, d))
    return rows + noise * jax.random.normal(noise_key, (n, d), jnp.float32)


def adversarial(
    key: PRNGKeyArray, n: int = 10_000, d: int = 500, *, first: int = 400, second: int = 4
) -> Float[Array, "n d"]:
    """Random unit rows: half in a subspace of dimension `first`, then half in an orthogonal one.

    The few directions of the second half are the strongest, but each of its rows is weaker than
    what iSVD already holds. From "Improved Practical Matrix Sketching with Guarantees", section 4.
    """
    dimension = check_count("first", first) + check_count("second", second)
    basis_key, rows_key, _ = _split_for(key, n, d, dimension)
    is_in_part = (np.arange(n) < n // 2)[:, None] == (np.arange(dimension) < first)[None, :]
    rows = jax.random.normal(rows_key, (n, dimension), jnp.float32) * is_in_part
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    return matmul(rows, _random_basis(basis_key, dimension, d))


def spikes_and_ones(
    key: PRNGKeyArray, n: int = 1000, *, spikes: int = 10, noise: float = 0.01
) -> Float[Array, "n+spikes n+spikes"]:
    """`n ** 1.5` times an identity of order `spikes`, then a block of ones of order n, plus noise.

    An SVD of rank `spikes` takes the spikes and misses the ones, which are most of the l1 norm.
    From "An Efficient Protocol for Distributed Column Subset Selection in the Entrywise l_p Norm",
    section 6.
    """
    check_key(key)
    check_number("noise", noise)
    n, spikes = check_count("n", n), check_count("spikes", spikes)
    blocks = scipy.linalg.block_diag(n**1.5 * np.eye(spikes), np.ones((n, n))).astype(np.float32)
    return blocks + noise * jax.random.normal(key, blocks.shape, jnp.float32)


def _split_for(key: PRNGKeyArray, n: int, d: int, dimension: int) -> PRNGKeyArray:
    check_key(key)
    check_count("n", n)
    if check_count("d", d) < dimension:
        raise ValueError(f"{dimension} orthogonal directions need as many columns, but d is {d}.")
    return jax.random.split(key, 3)


def _random_basis(key: PRNGKeyArray, dimension: int, d: int) -> Float[Array, "dimension d"]:
    return column_basis(jax.random.normal(key, (d, dimension), jnp.float32)).vectors.T


def _with_norms(key: PRNGKeyArray, rows: Array, norms: np.ndarray) -> Array:
    return rows * jax.random.permutation(key, norms.astype(rows.dtype))[None, :, None]
