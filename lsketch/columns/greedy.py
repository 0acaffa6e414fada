"""Choosing columns in the l_{p,2} norm: the l_p norm of the columns' Euclidean lengths.

The algorithms are those of "An Efficient Protocol for Distributed Column Subset Selection in the
Entrywise l_p Norm". A matrix is made dense here, so these are meant for sketches and coresets.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.transfer import to_unit_scale
from lsketch.columns.lewis import lewis_iteration
from lsketch.core.checks import check_count, check_exponent, check_key, check_number
from lsketch.core.matrices import Matrix, to_numpy
from lsketch.sketches.random import sparse_jl_sketch

_CANDIDATES_AT_ONCE = 256  # how many columns are scored in one batch, which bounds the memory
_SPARSITY = 5  # non-zeros per column of the embedding in `regular_columns`
_ROUNDING_MARGIN = 64  # a residual below this many eps times its column's norm is rounding error


class GreedyResult(NamedTuple):
    """The chosen columns, and the p-th power of the l_{p,2} error that they leave."""

    picks: Int[Array, " count"]
    cost: Float[Array, ""]


def greedy_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, delta: float | None = None
) -> Int[Array, " count"]:
    """Picks distinct columns of `a` (n, d), each time the one that lowers the l_{p,2} error most.

    This is Algorithm 5 of [the paper on distributed column
    selection](https://openreview.net/forum?id=n1wPkibo2R), or with `delta` its lazier-than-lazy
    Algorithm 2. For p = 1 and enough columns, both come within an additive `epsilon |A|_{1,2}` of
    the best subset, by its Theorem 7.

    Args:
        key: A JAX random key. It is used only with `delta`.
        a: A real matrix of shape (n, d). It is made dense.
        count: How many columns to pick, at most d.
        p: At least 1, and below 2.
        delta: Between 0 and 1. If given, each step looks at only `d log(1 / delta) / count` random
            columns.

    Returns:
        The columns' indices, of shape (count,).
    """
    check_key(key)
    check_exponent(p)
    a = to_unit_scale(a, "a")
    count = check_column_count(count, a.shape[1])
    return pick_greedily(key, a, jnp.ones(a.shape[1], bool), count, p, delta).picks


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
    return pick_by_lewis_weights(key, a, jnp.ones(a.shape[1], bool), count, p, size)


def frobenius_greedy(parts: Sequence[Matrix], *, count: int) -> Int[Array, " count"]:
    """Distributed greedy selection for the Frobenius norm, after Altschuler et al. (2016).

    Each server picks `count` of its own columns to fit all of A, the coordinator picks among those,
    and the best of these sets wins. It is a baseline, and runs on one machine: Algorithm 8 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        parts: The servers' columns, each of shape (n, d_i). Side by side they are A.
        count: How many distinct columns of A to return.

    Returns:
        The columns' indices in A, of shape (count,).
    """
    key = jax.random.key(0)  # the exact greedy rule draws nothing
    a = to_unit_scale(np.hstack([to_numpy(part, "A part") for part in parts]), "a")
    width = a.shape[1]
    count = check_column_count(count, width)
    results = []
    is_offered = np.zeros(width, bool)
    start = 0
    for part in parts:
        part_width = np.shape(part)[1]
        is_own = np.zeros(width, bool)
        is_own[start : start + part_width] = True
        start += part_width
        result = pick_greedily(key, a, is_own, min(count, part_width), p=2.0, delta=None)
        is_offered[np.asarray(result.picks)] = True
        if len(result.picks) == count:
            results.append(result)
    results.append(pick_greedily(key, a, is_offered, count, p=2.0, delta=None))
    return min(results, key=lambda result: float(result.cost)).picks


def check_column_count(count: int, width: int) -> int:
    """Returns `count`, or refuses it if a matrix of that `width` has too few columns."""
    count = check_count("count", count)
    if count > width:
        raise ValueError(f"count is {count}, but there are only {width} columns to choose from.")
    return count


def pick_greedily(
    key: PRNGKeyArray,
    a: Array,
    allowed: Array | np.ndarray,
    count: int,
    p: float,
    delta: float | None,
) -> GreedyResult:
    """`greedy_columns` among the `allowed` columns, for an `a` that is already scaled."""
    width = a.shape[1]
    sample_size = width
    if delta is not None:
        check_number("delta", delta)
        if not 0 < delta < 1:
            raise ValueError(f"delta must lie between 0 and 1, but is {delta}.")
        sample_size = min(math.ceil(width * math.log(1 / delta) / count), width)
    return _greedy(key, a, allowed, count, p, sample_size)


@jax.jit(static_argnames=("count", "p", "sample_size"))
def _greedy(
    key: PRNGKeyArray, a: Array, allowed: Bool[Array, " d"], count: int, p: float, sample_size: int
) -> GreedyResult:
    """Each step picks the best of `sample_size` random columns."""
    # A column that is explained up to rounding has no direction of its own to add.
    rounding = _ROUNDING_MARGIN * jnp.finfo(a.dtype).eps * jnp.linalg.norm(a, axis=0)

    def pick(carry: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple, Array]:
        residual, is_free = carry
        squares = (residual**2).sum(axis=0)
        directions = residual.T * reciprocal(jnp.sqrt(squares), cutoff=rounding)[:, None]

        def gain(column: Array) -> Array:
            remaining = jnp.maximum(squares - matmul(directions[column], residual) ** 2, 0)
            return (squares ** (p / 2) - remaining ** (p / 2)).sum()

        candidates = jnp.arange(len(is_free), dtype=jnp.int32)
        if sample_size < len(is_free):
            noise = jax.random.uniform(key, is_free.shape)
            priorities = is_free.astype(noise.dtype) + noise  # free columns come first
            _, candidates = lax.top_k(priorities, sample_size)
        gains = lax.map(gain, candidates, batch_size=_CANDIDATES_AT_ONCE)
        best = candidates[jnp.where(is_free[candidates], gains, -jnp.inf).argmax()]
        residual -= jnp.outer(directions[best], matmul(directions[best], residual))
        return (residual, is_free.at[best].set(False)), best

    (residual, _), picks = lax.scan(pick, (a, allowed), jax.random.split(key, count))
    return GreedyResult(picks, cost=((residual**2).sum(axis=0) ** (p / 2)).sum())


def pick_by_lewis_weights(
    key: PRNGKeyArray, a: Array, allowed: Array, count: int, p: float, size: int | None = None
) -> Int[Array, " count"]:
    """`regular_columns` among the `allowed` columns, for an `a` that is already scaled."""
    size = math.ceil(count / 3) if size is None else check_count("size", size)
    sketch_key, draw_key = jax.random.split(key)
    sketch = sparse_jl_sketch(sketch_key, size, len(a), nonzeros=min(_SPARSITY, size))
    weights = lewis_iteration(sketch @ a, p)
    # Adding Gumbel noise to the log-weights, and taking the largest, draws without replacement. The
    # floor lets columns of zeros be drawn once no others are left.
    scores = jnp.log(weights + 1e-30) + jax.random.gumbel(draw_key, weights.shape, weights.dtype)
    _, picks = lax.top_k(jnp.where(allowed, scores, -jnp.inf), count)
    return picks
