"""Heavy rows: those of high leverage, which get buckets of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_matrix, check_finite, working_dtype
from lsketch.learn.systems import Systems, width_of
from lsketch.operators.on_device import on_device
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch

_HEAVY = 5  # a row is heavy in a system if its leverage is at least this many times the mean


def isolate_rows(
    key: PRNGKeyArray, heavy: Int[Array | np.ndarray, " count"], size: int, n: int, dtype: DTypeLike
) -> SparseSketch:
    """Equation 6.1 of Li et al.: the identity on the `heavy` rows, and a CountSketch on the others.

    The paper's set I is `heavy`, its S' is `light`, and its m is `size - len(heavy)`. The print
    permutes the heavy rows to the top, while here all rows stay where they are.
    """
    light = count_sketch(key, size - len(heavy), n, dtype=dtype)
    own_buckets = jnp.arange(len(heavy), dtype=jnp.int32)
    positions = (light.positions + len(heavy)).at[0, heavy].set(own_buckets)
    return SparseSketch(positions, light.values.at[0, heavy].set(1), size)


def find_heavy_rows(data: Systems, *, count: int) -> Int[Array, " count"]:
    """The rows whose leverage is most often at least five times the mean, the heaviest first.

    This is the oracle in appendix B.1 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). Ties
    go to the higher mean leverage.

    Args:
        data: The training systems, from `compress_systems`.
        count: How many rows to find, at most n.

    Returns:
        Row numbers, of shape (count,).
    """
    height = data.rows.shape[1]
    width = width_of(data)
    if check_count("count", count, minimum=0) > height:
        raise ValueError(f"count is {count}, but the matrices have only {height} rows.")

    def leverage(rows: Array) -> Array:
        squares = rows[:, :width] ** 2
        return (squares * reciprocal(squares.sum(axis=0, keepdims=True))).sum(axis=1)

    scores = lax.map(leverage, data.rows)
    is_heavy = (scores >= _HEAVY * scores.mean(axis=1, keepdims=True)) & (scores > 0)
    return jnp.lexsort((-scores.sum(axis=0), -is_heavy.sum(axis=0)))[:count]


def heavy_row_sketch(
    key: PRNGKeyArray,
    rows: ArrayLike,
    *,
    size: int,
    n: int,
    dtype: DTypeLike = jnp.float32,
) -> SparseSketch:
    """A sketch (size, n) that gives each of `rows` its own bucket, and hashes all other rows.

    If `rows` hold all leverage scores above `epsilon / d`, then order
    `d polylog(d / epsilon) / epsilon^2` further buckets give a subspace embedding, where a
    CountSketch needs `d^2 / epsilon^2`: Theorem 6.1 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611).

    Args:
        key: A JAX random key.
        rows: Fewer than `size` distinct row numbers, as from `find_heavy_rows`.
        size: The number of buckets, including those of the heavy rows.
        n: The number of rows of the matrices.
        dtype: The type of the values.
    """
    size = check_count("size", size)
    n = check_count("n", n)
    heavy = np.asarray(rows)
    if heavy.ndim != 1 or len(np.intersect1d(heavy, np.arange(n))) != len(heavy):
        raise ValueError(f"rows must list distinct row numbers, from 0 to {n - 1}.")
    if len(heavy) >= size:
        raise ValueError(f"{len(heavy)} heavy rows leave no bucket for the rest: raise the size.")
    return isolate_rows(key, heavy.astype(np.int32), size, n, dtype)


def match_rows(
    key: PRNGKeyArray, reference: Float[Array, "count d"], a: Matrix, *, projections: int = 3
) -> Int[Array, " count"]:
    """Finds known heavy rows in a matrix whose rows come in another order.

    Each row of `reference` in turn takes the nearest row of `a` that is still free, compared along
    a few random directions, as in appendix B.1 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). It reads `a` once.

    Args:
        key: A JAX random key.
        reference: The heavy rows of the mean training matrix, heaviest first, on the scale of `a`.
            Of shape (count, d).
        a: A dense or sparse matrix of shape (n, d).
        projections: The number of directions.

    Returns:
        Row numbers of `a`, of shape (count,), for `heavy_row_sketch`.
    """
    check_key(key)
    reference = to_float(as_matrix(reference, "reference"), "reference")
    a = as_matrix(a, "a")
    if reference.shape[1] != a.shape[1] or len(reference) > a.shape[0]:
        raise ValueError(
            f"reference, of shape {reference.shape}, must have the columns of a, of shape "
            f"{a.shape}, and no more rows."
        )
    check_finite(a, "a")
    dtype = working_dtype(reference.dtype, a.dtype)
    projections = check_count("projections", projections)
    directions = jax.random.normal(key, (a.shape[1], projections), dtype)
    directions *= reciprocal(jnp.abs(reference).max())  # keeps the squares in range
    points = on_device(a, dtype).times(directions)
    return _nearest_free(matmul(reference.astype(dtype), directions), points)


@jax.jit
def _nearest_free(wanted: Array, points: Array) -> Array:
    """For each of `wanted` in turn, the index of the nearest of `points` not yet taken."""

    def take(is_free: Array, point: Array) -> tuple[Array, Array]:
        distances = jnp.nan_to_num(((points - point[None, :]) ** 2).sum(axis=1))
        nearest = jnp.where(is_free, distances, jnp.inf).argmin()
        return is_free.at[nearest].set(False), nearest

    _, matches = lax.scan(take, jnp.ones(len(points), bool), wanted)
    return matches
