"""The l_p counterparts of a Gaussian sketch and of leverage: p-stable sketches, Lewis weights."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import fori_loop
from lsketch.backend.inverse import range_basis
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count, check_exponent, check_key
from lsketch.core.matrices import Matrix
from lsketch.sketches.dense import DenseSketch

_STEPS = 20  # of the fixed-point iteration; each at least halves the error in the log-weights


def p_stable_sketch(
    key: PRNGKeyArray, size: int, n: int, *, p: float = 1.0, dtype: DTypeLike = jnp.float32
) -> DenseSketch:
    """Draws a sketch (size, n) of p-stable entries (Cauchy for p = 1), over `size ** (1 / p)`.

    Each entry of `sketch @ x` is distributed as `|x|_p` times one entry of the sketch. So the
    sketch keeps entrywise l_p costs up to logarithmic factors: Lemmas 2 and 3 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it is applied to.
        p: At least 1, and below 2.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    check_exponent(p)
    shape = check_count("size", size), check_count("n", n)
    eps = jnp.finfo(dtype).eps
    first, second = jax.random.uniform(key, (2, *shape), dtype, minval=eps, maxval=1 - eps)
    # The method of Chambers, Mallows and Stuck (1976).
    angle = jnp.pi * (first - 0.5)
    exponential = -jnp.log(second)
    tail = (jnp.cos((1 - p) * angle) / exponential) ** ((1 - p) / p)
    return DenseSketch(jnp.sin(p * angle) * tail / (size * jnp.cos(angle)) ** (1 / p))


def lewis_weights(a: Matrix, *, p: float = 1.0) -> Float[Array, " d"]:
    """The l_p Lewis weight of each column of `a`.

    The weights solve `w_j ** (2 / p) = a_j' (A W^(1 - 2 / p) A')^+ a_j`, where `W = diag(w)` and
    `a_j` is column j. They lie between 0 and 1, and add up to the rank. Sampling columns by them
    approximately keeps `|x' A|_p` for all x (Cohen and Peng, 2015).

    Args:
        a: A real matrix of shape (n, d), where n should be small. It is made dense.
        p: At least 1, and below 2.

    Returns:
        The weights, of shape (d,).
    """
    check_exponent(p)
    return lewis_iteration(to_unit_scale(a, "a"), p)


@jax.jit(static_argnames="p")
def lewis_iteration(a: Float[Array, "n d"], p: float) -> Float[Array, " d"]:
    """`lewis_weights` without its checks."""
    # The weights depend only on the row space. An orthonormal basis makes every step well posed.
    span = range_basis(a.T)
    rows = jnp.where((a != 0).any(axis=0)[:, None], span.vectors, 0)

    def step(_: Array, weights: Array) -> Array:
        scaled = rows * reciprocal(weights ** (1 / p - 0.5))[:, None]
        lower = jnp.linalg.cholesky(matmul(scaled.T, scaled) + jnp.diag(1 - span.in_span))
        whitened = lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)
        return (whitened**2).sum(axis=1) ** (p / 2)

    return fori_loop(0, _STEPS, step, (rows**2).sum(axis=1))
