"""Choosing columns in the l_{p,2} norm, which adds up the p-th powers of the columns' lengths.

The algorithms are those of "An Efficient Protocol for Distributed Column Subset Selection in the
Entrywise l_p Norm". A matrix is made dense here, so these are meant for sketches and coresets.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.columns.lewis import lewis_iteration
from lsketch.core.checks import check_count, check_exponent, check_key, check_number
from lsketch.core.linalg.lapack import reciprocal
from lsketch.core.matrices import Matrix, to_numpy, to_unit_scale
from lsketch.core.products import matmul
from lsketch.sketches.random import sparse_jl_sketch

_CANDIDATES_AT_ONCE = 256
_SPARSITY = 5


def greedy_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, delta: float | None = None
) -> Int[Array, " count"]:
    """Picks distinct columns of `a` (n, d), each time the one that lowers the l_{p,2} error most.

    This is Algorithm 5. With `delta` between 0 and 1 it is the lazier-than-lazy Algorithm 2, which
    looks at only `d log(1 / delta) / count` random columns each time; otherwise the key is unused.
    For p = 1 and enough columns, both come within an additive `epsilon |A|_{1,2}` of the best
    subset (Theorem 7).
    """
    check_key(key)
    check_exponent(p)
    a = to_unit_scale(a, "a")
    count = check_column_count(count, a.shape[1])
    return pick_greedily(key, a, jnp.ones(a.shape[1], bool), count, p, delta)[0]


def regular_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, size: int | None = None
) -> Int[Array, " count"]:
    """Samples distinct columns of `a` (n, d) by the Lewis weights of a sparse embedding of it.

    This is the bi-criteria Algorithm 4: with `count` near `k polylog k`, the l_{p,2} error is
    within a constant factor of the best of rank k (Theorem 5). `size` is that of the embedding, by
    default a third of `count` as in the paper's experiments.
    """
    check_key(key)
    check_exponent(p)
    a = to_unit_scale(a, "a")
    count = check_column_count(count, a.shape[1])
    return pick_by_lewis_weights(key, a, jnp.ones(a.shape[1], bool), count, p, size)


def frobenius_greedy(parts: Sequence[Matrix], *, count: int) -> Int[Array, " count"]:
    """Distributed greedy selection for the Frobenius norm: Algorithm 8, after Altschuler et al.

    Each server picks `count` of its own columns to fit all of A, the coordinator picks among those,
    and the best of these sets wins. It is a baseline, and runs on one machine.

    Args:
        parts: The servers' columns, each of shape (n, d_i). Side by side they are A.
        count: How many distinct columns of A to return.
    """
    key = jax.random.key(0)  # the exact greedy rule draws nothing
    a = to_unit_scale(np.hstack([to_numpy(part, "A part") for part in parts]), "a")
    count, numbers = check_column_count(count, a.shape[1]), np.arange(a.shape[1])
    ends = itertools.accumulate((np.shape(part)[1] for part in parts), initial=0)
    results, offered = [], np.zeros(a.shape[1], bool)
    for start, stop in itertools.pairwise(ends):
        own = (start <= numbers) & (numbers < stop)
        picks, cost = pick_greedily(key, a, own, min(count, stop - start), 2.0, None)
        offered[np.asarray(picks)] = True
        results += [(picks, cost)] if len(picks) == count else []
    results.append(pick_greedily(key, a, offered, count, 2.0, None))
    return min(results, key=lambda result: result[1])[0]


def check_column_count(count: int, width: int) -> int:
    """Returns `count` if a matrix of that width has as many columns."""
    if check_count("count", count) > width:
        raise ValueError(f"count is {count}, but there are only {width} columns to choose from.")
    return check_count("count", count)


def pick_greedily(
    key: PRNGKeyArray,
    a: Array,
    allowed: Array | np.ndarray,
    count: int,
    p: float,
    delta: float | None,
) -> tuple[Int[Array, " count"], Float[Array, ""]]:
    """Greedy among the `allowed` columns, for `a` of moderate entries. Also returns the cost."""
    looks = a.shape[1]
    if delta is not None:
        check_number("delta", delta)
        if not 0 < delta < 1:
            raise ValueError(f"delta must lie between 0 and 1, but is {delta}.")
        looks = min(math.ceil(looks * math.log(1 / delta) / count), looks)
    return _greedy(key, a, allowed, count, p, looks)


@jax.jit(static_argnames=("count", "p", "looks"))
def _greedy(
    key: PRNGKeyArray, a: Array, allowed: Bool[Array, " d"], count: int, p: float, looks: int
) -> tuple[Array, Array]:
    # A column that is explained up to rounding has no direction of its own to add.
    rounding = 64 * jnp.finfo(a.dtype).eps * jnp.linalg.norm(a, axis=0)

    def pick(carry: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple, Array]:
        residual, is_free = carry
        squares = (residual**2).sum(axis=0)
        directions = residual.T * reciprocal(jnp.sqrt(squares), cutoff=rounding)[:, None]

        def gain(column: Array) -> Array:
            left = jnp.maximum(squares - matmul(directions[column], residual) ** 2, 0)
            return (squares ** (p / 2) - left ** (p / 2)).sum()

        candidates = jnp.arange(len(is_free), dtype=jnp.int32)
        if looks < len(is_free):
            candidates = lax.top_k(is_free + jax.random.uniform(key, is_free.shape), looks)[1]
        gains = lax.map(gain, candidates, batch_size=_CANDIDATES_AT_ONCE)
        best = candidates[jnp.where(is_free[candidates], gains, -jnp.inf).argmax()]
        residual -= jnp.outer(directions[best], matmul(directions[best], residual))
        return (residual, is_free.at[best].set(False)), best

    (residual, _), picks = lax.scan(pick, (a, allowed), jax.random.split(key, count))
    return picks, ((residual**2).sum(axis=0) ** (p / 2)).sum()


def pick_by_lewis_weights(
    key: PRNGKeyArray, a: Array, allowed: Array, count: int, p: float, size: int | None = None
) -> Int[Array, " count"]:
    """Algorithm 4 among the `allowed` columns, for `a` of moderate entries."""
    size = -(-count // 3) if size is None else check_count("size", size)
    sketch_key, draw_key = jax.random.split(key)
    sketch = sparse_jl_sketch(sketch_key, size, len(a), nonzeros=min(_SPARSITY, size))
    weights = lewis_iteration(sketch @ a, p)
    # Gumbel noise draws without replacement. The floor lets zero columns fill what is left.
    scores = jnp.log(weights + 1e-30) + jax.random.gumbel(draw_key, weights.shape, weights.dtype)
    return lax.top_k(jnp.where(allowed, scores, -jnp.inf), count)[1]
