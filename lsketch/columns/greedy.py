"""Greedy selection of columns in the l_{p,2} norm: the l_p norm of the columns' Euclidean lengths.

The algorithms are those of "An Efficient Protocol for Distributed Column Subset Selection in the
Entrywise l_p Norm". A matrix is made dense here, so these are meant for sketches and coresets.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count, check_exponent, check_key, check_number
from lsketch.core.matrices import Matrix, to_numpy

_CANDIDATES_AT_ONCE = 256  # how many columns are scored in one batch, which bounds the memory
_ROUNDING_MARGIN = 64  # a residual below this many eps times its column's norm is rounding error


@jax.jit(static_argnames=("count", "p", "delta"))
def pick_greedily(
    key: PRNGKeyArray,
    a: Float[Array, "n d"],
    allowed: Bool[Array, " d"],
    count: int,
    p: float,
    delta: float | None,
) -> tuple[Int[Array, " count"], Float[Array, ""]]:
    """Algorithm 5, greedy k-CSS_{p,2}, or with `delta` the lazier-than-lazy Algorithm 2.

    Each of r = `count` steps adds to T the column j that leaves the least error. The print solves a
    regression for each j. Here `residual` is A minus its projection on A_T, so j's error takes one
    product. Only `allowed` columns are picked, and `a` must be scaled to moderate entries.

    Returns T, and the p-th power of its l_{p,2} error.
    """
    d = sample_size = a.shape[1]
    if delta is not None:
        sample_size = math.ceil(d * math.log(1 / delta) / count)
    # A column that is explained up to rounding has no direction of its own to add.
    rounding = _ROUNDING_MARGIN * jnp.finfo(a.dtype).eps * jnp.linalg.norm(a, axis=0)

    def pick(carry: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple, Array]:
        residual, is_free = carry
        squares = (residual**2).sum(axis=0)
        directions = residual.T * reciprocal(jnp.sqrt(squares), cutoff=rounding)[:, None]

        def gain(column: Array) -> Array:
            remaining = jnp.maximum(squares - matmul(directions[column], residual) ** 2, 0)
            return (squares ** (p / 2) - remaining ** (p / 2)).sum()

        candidates = jnp.arange(d, dtype=jnp.int32)
        if sample_size < d:
            noise = jax.random.uniform(key, is_free.shape)
            priorities = is_free.astype(noise.dtype) + noise  # free columns come first
            _, candidates = lax.top_k(priorities, sample_size)
        gains = lax.map(gain, candidates, batch_size=_CANDIDATES_AT_ONCE)
        best = candidates[jnp.where(is_free[candidates], gains, -jnp.inf).argmax()]
        residual -= jnp.outer(directions[best], matmul(directions[best], residual))
        return (residual, is_free.at[best].set(False)), best

    (residual, _), picks = lax.scan(pick, (a, allowed), jax.random.split(key, count))
    return picks, ((residual**2).sum(axis=0) ** (p / 2)).sum()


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
    if delta is not None:
        check_number("delta", delta)
        if not 0 < delta < 1:
            raise ValueError(f"delta must lie between 0 and 1, but is {delta}.")
        delta = float(delta)
    picks, _ = pick_greedily(key, a, jnp.ones(a.shape[1], bool), count, p, delta)
    return picks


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
        picks, cost = pick_greedily(key, a, is_own, min(count, part_width), p=2.0, delta=None)
        is_offered[np.asarray(picks)] = True
        if len(picks) == count:
            results.append((picks, cost))
    results.append(pick_greedily(key, a, is_offered, count, p=2.0, delta=None))
    best, _ = min(results, key=lambda picks_and_cost: float(picks_and_cost[1]))
    return best


def check_column_count(count: int, width: int) -> int:
    """Returns `count`, or refuses it if a matrix of that `width` has too few columns."""
    count = check_count("count", count)
    if count > width:
        raise ValueError(f"count is {count}, but there are only {width} columns to choose from.")
    return count
