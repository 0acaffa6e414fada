"""Heavy rows: those of high leverage, which get buckets of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.matrices import Matrix, as_matrix, check_finite, to_float, working_dtype
from lsketch.core.products import right_product, to_operand
from lsketch.learn.data.systems import Systems
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch

_HEAVY = 5  # times the mean leverage


def find_heavy_rows(data: Systems, *, count: int) -> Int[Array, " count"]:
    """The rows whose leverage is most often five times the mean, from the heaviest down.

    This is the oracle of Li et al., "Learning the Positions in CountSketch", appendix B.1. Ties go
    to the higher mean leverage. `data` comes from `compress_systems`.
    """
    height, width = data.rows.shape[1], data.unused.shape[1]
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
    dtype: jax.typing.DTypeLike = jnp.float32,
) -> SparseSketch:
    """A sketch (size, n) that keeps the distinct `rows`, and hashes the rest into other buckets.

    If `rows` hold all leverage scores above `epsilon / d`, order `d polylog(d / epsilon) /
    epsilon^2` further buckets give a subspace embedding, where a CountSketch needs `d^2 /
    epsilon^2` (Li et al., "Learning the Positions in CountSketch", Theorem 6.1).
    """
    size, n, heavy = check_count("size", size), check_count("n", n), np.asarray(rows)
    if heavy.ndim != 1 or len(np.intersect1d(heavy, np.arange(n))) != len(heavy):
        raise ValueError(f"rows must list distinct row numbers, from 0 to {n - 1}.")
    if len(heavy) >= size:
        raise ValueError(f"{len(heavy)} heavy rows leave no bucket for the rest: raise the size.")
    light, heavy = count_sketch(key, size - len(heavy), n, dtype=dtype), heavy.astype(np.int32)
    own = jnp.arange(len(heavy), dtype=jnp.int32)
    positions = (light.positions + len(heavy)).at[0, heavy].set(own)
    return SparseSketch(positions, light.values.at[0, heavy].set(1), size)


def match_rows(
    key: PRNGKeyArray, reference: Float[Array, "count d"], a: Matrix, *, projections: int = 3
) -> Int[Array, " count"]:
    """Finds known heavy rows in a matrix whose rows come in another order.

    Each row of `reference` in turn takes the nearest row of `a` that is still free, compared along
    a few random directions (Li et al., "Learning the Positions in CountSketch", appendix B.1). It
    reads `a` once. Pass the result to `heavy_row_sketch`.

    Args:
        key: A JAX random key.
        reference: The heavy rows of the mean training matrix, heaviest first, on the scale of `a`.
        a: A dense or sparse matrix of shape (n, d).
        projections: The number of directions.
    """
    check_key(key)
    reference, a = to_float(as_matrix(reference, "reference"), "reference"), as_matrix(a, "a")
    if reference.shape[1] != a.shape[1] or len(reference) > a.shape[0]:
        raise ValueError(
            f"reference, of shape {reference.shape}, must have the columns of a, of shape "
            f"{a.shape}, and no more rows."
        )
    check_finite(a, "a")
    dtype = working_dtype(reference.dtype, a.dtype)
    directions = jax.random.normal(
        key, (a.shape[1], check_count("projections", projections)), dtype
    )
    directions *= reciprocal(jnp.abs(reference).max())  # keeps the squares in range
    operand = to_operand(a, dtype)
    points = right_product(
        jnp.asarray(operand) if isinstance(operand, np.ndarray) else operand, directions
    )
    return _nearest_free(right_product(reference.astype(dtype), directions), points)


@jax.jit
def _nearest_free(wanted: Array, points: Array) -> Array:
    def take(is_free: Array, point: Array) -> tuple[Array, Array]:
        distances = jnp.nan_to_num(((points - point[None, :]) ** 2).sum(axis=1))
        nearest = jnp.where(is_free, distances, jnp.inf).argmin()
        return is_free.at[nearest].set(False), nearest

    return lax.scan(take, jnp.ones(len(points), bool), wanted)[1]
