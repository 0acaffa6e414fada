"""Lewis weights, the l_p counterpart of leverage scores, and the selection of columns by them."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.inverse import range_basis
from lsketch.backend.on_jax import fori_loop
from lsketch.backend.transfer import to_unit_scale
from lsketch.columns.greedy import check_column_count
from lsketch.core.checks import check_count, check_exponent, check_key
from lsketch.core.matrices import Matrix
from lsketch.sketches.random import sparse_jl_sketch

_STEPS = 20  # of the fixed-point iteration; each at least halves the error in the log-weights
_SPARSITY = 5  # non-zeros per column of the embedding in `regular_columns`


@jax.jit(static_argnames="p")
def lewis_iteration(a: Float[Array, "n d"], p: float) -> Float[Array, " d"]:
    """The Lewis weights of the columns of `a`, by the iteration of Cohen and Peng (2015).

    A step sets `w_j = (a_j' (A W^(1 - 2 / p) A')^+ a_j) ** (p / 2)`, where `W = diag(w)`. It starts
    from the leverage scores, and takes a fixed number of steps.
    """
    # The weights depend only on the row space. An orthonormal basis makes every step well posed.
    span = range_basis(a.T)
    rows = jnp.where((a != 0).any(axis=0)[:, None], span.vectors, 0)

    def step(_: Array, weights: Array) -> Array:
        scaled = rows * reciprocal(weights ** (1 / p - 0.5))[:, None]
        lower = jnp.linalg.cholesky(matmul(scaled.T, scaled) + jnp.diag(1 - span.in_span))
        whitened = lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)
        return (whitened**2).sum(axis=1) ** (p / 2)

    return fori_loop(0, _STEPS, step, (rows**2).sum(axis=1))


def pick_by_lewis_weights(
    key: PRNGKeyArray,
    a: Float[Array, "n d"],
    allowed: Bool[Array, " d"],
    count: int,
    p: float,
    size: int | None = None,
) -> Int[Array, " count"]:
    """Algorithm 4 of the paper on distributed column selection, its "regular" k-CSS_{p,2}.

    The sparse embedding S has `size` rows, and the sampling matrix S' is returned as `count`
    indices of `allowed` columns. Unlike in the print, they are distinct, and V is not computed.
    """
    size = math.ceil(count / 3) if size is None else size
    sketch_key, draw_key = jax.random.split(key)
    sketch = sparse_jl_sketch(sketch_key, size, len(a), nonzeros=min(_SPARSITY, size))
    weights = lewis_iteration(sketch @ a, p)
    # Adding Gumbel noise to the log-weights, and taking the largest, draws without replacement. The
    # floor lets columns of zeros be drawn once no others are left.
    scores = jnp.log(weights + 1e-30) + jax.random.gumbel(draw_key, weights.shape, weights.dtype)
    _, picks = lax.top_k(jnp.where(allowed, scores, -jnp.inf), count)
    return picks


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


def regular_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, size: int | None = None
) -> Int[Array, " count"]:
    """Samples distinct columns of `a` (n, d) by the Lewis weights of a sparse embedding of it.

    This is Algorithm 4 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R). It is a
    bi-criteria method: by the paper's Theorem 5, with `count` near `k polylog k` the l_{p,2} error
    is within a constant factor of the best approximation of the smaller rank k.

    Args:
        key: A JAX random key.
        a: A real matrix of shape (n, d). It is made dense.
        count: How many columns to pick, at most d.
        p: At least 1, and below 2.
        size: The number of rows of the embedding; by default a third of `count`, as in the paper's
            experiments.

    Returns:
        The columns' indices, of shape (count,).
    """
    check_key(key)
    check_exponent(p)
    a = to_unit_scale(a, "a")
    count = check_column_count(count, a.shape[1])
    size = None if size is None else check_count("size", size)
    return pick_by_lewis_weights(key, a, jnp.ones(a.shape[1], bool), count, p, size)
