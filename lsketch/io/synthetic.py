"""The random matrices on which the papers prove or show their claims."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.backend.on_jax import column_basis
from lsketch.core.checks import check_choice, check_count, check_key, check_number


def spiked_covariance(
    key: PRNGKeyArray, count: int, n: int, d: int, *, heavy: int, norm: float
) -> Float[Array, "count n d"]:
    """Matrices whose rows are random unit vectors, except for `heavy` rows of length `norm`.

    The heavy rows stand at random places, the same in every matrix. From appendix C.1 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        key: A JAX random key.
        count: The number of matrices.
        n: The rows of each.
        d: The columns of each.
        heavy: The number of heavy rows, at most n.
        norm: Their length.

    Returns:
        The matrices, of shape (count, n, d).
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
    """Matrices with random orthogonal rows, whose squared lengths follow a power law.

    For i = 1, 2, ..., there are `2 ** (i + 1)` rows of length `n / 2 ** i`, until there are n. They
    stand in a random order, the same in every matrix. From appendix C.2 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        key: A JAX random key.
        count: The number of matrices.
        n: The rows of each.
        d: The columns of each, at least n.

    Returns:
        The matrices, of shape (count, n, d).
    """
    check_key(key)
    count, n = check_count("count", count), check_count("n", n)
    if check_count("d", d) < n:
        raise ValueError(f"{n} orthogonal rows need at least as many columns, but d is {d}.")
    order_key, rows_key = jax.random.split(key)
    noise = jax.random.normal(rows_key, (count, d, n), jnp.float32)
    rows = lax.map(lambda x: column_basis(x).vectors.T, noise)
    levels = np.floor(np.log2(np.arange(n) + 4)) - 1  # each row's i: four 1s, eight 2s, ...
    return _with_norms(order_key, rows, n / 2**levels)


def random_noisy(
    key: PRNGKeyArray, n: int = 10_000, d: int = 500, *, signal: int = 30, noise: float = 0.1
) -> Float[Array, "n d"]:
    """Gaussian rows in a random subspace of dimension `signal`, plus Gaussian noise everywhere.

    The signal's standard deviations fall from 1 in steps of `1 / signal`. From section 4 of
    [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561). The paper's text gives the
    step as `1 / d`, but the numeric ranks in its table fit `1 / signal`.

    Args:
        key: A JAX random key.
        n: The number of rows.
        d: The number of columns.
        signal: The dimension of the subspace, at most d.
        noise: The standard deviation of the noise.

    Returns:
        A matrix of shape (n, d).
    """
    check_number("noise", noise)
    _check_subspace(key, n, d, check_count("signal", signal))
    basis_key, signal_key, noise_key = jax.random.split(key, 3)
    strengths = 1 - jnp.arange(signal, dtype=jnp.float32)[None, :] / signal
    rows = jax.random.normal(signal_key, (n, signal), jnp.float32) * strengths
    rows = matmul(rows, _random_basis(basis_key, signal, d))
    return rows + noise * jax.random.normal(noise_key, (n, d), jnp.float32)


def adversarial(
    key: PRNGKeyArray,
    n: int = 10_000,
    d: int = 500,
    *,
    first: int = 400,
    second: int = 4,
    first_share: float = 0.5,
    entries: str = "normal",
) -> Float[Array, "n d"]:
    """A stream of random unit rows that moves abruptly from one subspace to an orthogonal one.

    It defeats the incremental SVD (iSVD). The few directions of the second part have large singular
    values, but each single row is weaker than the directions that iSVD holds, and is discarded.

    From section 4 of [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561), which gives
    neither the distribution of the rows nor the sizes of the parts. The paper's numeric rank
    `|A|_F^2 / |A|_2^2` of 1.69 needs rows with a common direction: `entries="uniform"` and
    `first_share=0.79` reproduce it. The defaults give about 7.8.

    Args:
        key: A JAX random key.
        n: The number of rows.
        d: The number of columns, at least `first + second`.
        first: The dimension of the first part's subspace.
        second: The dimension of the second part's subspace.
        first_share: The share of the rows that are in the first part, from 0 to 1.
        entries: How a row's coordinates in its subspace are drawn: "normal", or "uniform" from 0
            to 1.

    Returns:
        A matrix of shape (n, d).
    """
    dimension = check_count("first", first) + check_count("second", second)
    _check_subspace(key, n, d, dimension)
    check_number("first_share", first_share)
    if first_share > 1:
        raise ValueError(f"first_share must be from 0 to 1, but is {first_share}.")
    check_choice("entries", entries, ("normal", "uniform"))
    basis_key, rows_key, _ = jax.random.split(key, 3)
    is_first_part = np.arange(n) < int(first_share * n)
    is_first_subspace = np.arange(dimension) < first
    is_in_part = is_first_part[:, None] == is_first_subspace[None, :]
    if entries == "normal":
        rows = jax.random.normal(rows_key, (n, dimension), jnp.float32)
    else:  # subtracting from one rules out a row of zeros
        rows = 1 - jax.random.uniform(rows_key, (n, dimension), jnp.float32)
    rows *= is_in_part
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    return matmul(rows, _random_basis(basis_key, dimension, d))


def spikes_and_ones(
    key: PRNGKeyArray, n: int = 1000, *, spikes: int = 10, noise: float = 0.01
) -> Float[Array, "order order"]:
    """A block-diagonal matrix plus noise, on which the SVD has a large l1 error.

    The blocks are `n ** 1.5` times an identity of order `spikes`, and a matrix of ones of order n.
    An SVD of rank `spikes` takes the spikes and misses the ones, which are most of the l1 norm.
    From section 6 of [An Efficient Protocol for Distributed Column Subset Selection in the
    Entrywise l_p Norm](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        n: The order of the block of ones.
        spikes: The order of the identity.
        noise: The standard deviation of the Gaussian noise on every entry.

    Returns:
        A matrix of shape (n + spikes, n + spikes).
    """
    check_key(key)
    check_number("noise", noise)
    n, spikes = check_count("n", n), check_count("spikes", spikes)
    blocks = scipy.linalg.block_diag(n**1.5 * np.eye(spikes), np.ones((n, n))).astype(np.float32)
    return blocks + noise * jax.random.normal(key, blocks.shape, jnp.float32)


def _check_subspace(key: PRNGKeyArray, n: int, d: int, dimension: int) -> None:
    check_key(key)
    check_count("n", n)
    if check_count("d", d) < dimension:
        raise ValueError(f"{dimension} orthogonal directions need as many columns, but d is {d}.")


def _random_basis(key: PRNGKeyArray, dimension: int, d: int) -> Float[Array, "dimension d"]:
    return column_basis(jax.random.normal(key, (d, dimension), jnp.float32)).vectors.T


def _with_norms(key: PRNGKeyArray, rows: Array, norms: np.ndarray) -> Array:
    """Scales unit rows to the lengths `norms`, in one random order for all matrices."""
    return rows * jax.random.permutation(key, norms.astype(rows.dtype))[None, :, None]
