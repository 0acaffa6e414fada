"""The one-round protocol for column selection, as pure steps: the caller carries the messages.

Algorithm 1 of "An Efficient Protocol for Distributed Column Subset Selection in the Entrywise l_p
Norm". The coordinator sends a p-stable sketch, or only its key. Each server answers with
`strong_coreset`. The coordinator calls `coordinate`, and sends the chosen columns back. Each server
can then find its part of the right factor with `lp_regression`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.columns.greedy import check_column_count, pick_by_lewis_weights, pick_greedily
from lsketch.columns.lewis import lewis_iteration
from lsketch.columns.swaps import swap_columns
from lsketch.core.checks import check_choice, check_count, check_exponent, check_key
from lsketch.core.matrices import Matrix, as_dense, as_real, to_host, working_dtype
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.stream.blocks import each_chunk
from lsketch.stream.reservoirs import draw_varopt

METHODS = ("greedy", "lazy_greedy", "regular")
_LAZY_DELTA = 0.1  # the `delta` of the method "lazy_greedy"
_WIDEST_GAP = 1e4  # the largest ratio that `_narrow_gaps` leaves between consecutive sorted norms


class Coreset(struct.PyTreeNode):
    """A server's message: a few weighted columns that stand in for all of the server's columns.

    Attributes:
        indices: The columns' numbers in the whole matrix; -1 for an unused slot.
        weights: The factor on each column. Its p-th power is the inverse of the probability with
            which the column was drawn.
        columns: The columns themselves, unweighted, of shape (n, size).
        sketched: `sketch @ columns`, times the weights.
    """

    indices: Int[Array, " size"]
    weights: Float[Array, " size"]
    columns: Float[Array, "n size"]
    sketched: Float[Array, "rows size"]

    @property
    def words(self) -> int:
        """How many numbers it takes to send."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))


class Selection(struct.PyTreeNode):
    """The coordinator's answer.

    Attributes:
        indices: The numbers of the chosen columns, all distinct.
        columns: The columns themselves, of shape (n, count).
        words: How many numbers were sent in all: the sketch's key and the columns to each server,
            and each server's coreset.
    """

    indices: Int[Array, " count"]
    columns: Float[Array, "n count"]
    words: int = struct.field(pytree_node=False)


def strong_coreset(
    key: PRNGKeyArray, sketch: Sketch, a: Matrix, *, size: int, p: float = 1.0, start: int = 0
) -> Coreset:
    """The server's step: `size` weighted columns that keep the l_{p,2} cost of every subspace.

    The cost of a subspace is the sum of the p-th powers of the sketched columns' distances from it.
    The coreset's weighted cost is unbiased, and within `1 +- epsilon` for a size of order
    `t log t / epsilon^2`, where the sketch has t rows: Lemma 4 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R). Columns
    are drawn without replacement, in proportion to the sum of their share of the Lewis weights of
    `sketch @ a` and their share of `|a|_p^p`. So a column that dwarfs the others is certain to be
    sent, and a server with at most `size` columns sends them all.

    Args:
        key: A JAX random key, different for each server.
        sketch: From `p_stable_sketch`, the same for all servers.
        a: The server's columns, of shape (n, d), dense or sparse. There may be none.
        size: The number of columns to send.
        p: At least 1, and below 2.
        start: The number of the server's first column in the whole matrix.
    """
    check_key(key)
    check_sketch(sketch)
    check_exponent(p)
    size = check_count("size", size)
    start = check_count("start", start, minimum=0)
    part: Any = to_host(as_real(a, "a"))
    if part.ndim != 2:
        raise ValueError(f"a must be columns of shape (n, d), but has shape {part.shape}.")
    check_height(sketch, part)
    dtype = working_dtype(sketch.dtype, part.dtype)
    height, width = part.shape
    # Padding to a power of two keeps the number of compiled shapes small.
    power_of_two = 2 ** (width - 1).bit_length()
    padded_width = max(power_of_two, size)
    sketched, norms = _measure_in_chunks(sketch, part, padded_width, dtype, p)
    with one_blas_thread():
        places, factors = _draw(key, sketched, norms, np.arange(padded_width) < width, size, p)
        places, factors = np.asarray(places), np.asarray(factors)
    is_used = places < width
    picked = part[:, places[is_used]]
    columns = np.zeros((height, size), dtype)
    columns[:, is_used] = as_dense(picked)
    return Coreset(
        indices=jnp.asarray(np.where(is_used, start + places, -1)),
        weights=jnp.asarray(np.where(is_used, factors, 0)),
        columns=jnp.asarray(columns),
        sketched=jnp.asarray(sketched[:, places] * factors),
    )


def merge_coresets(
    key: PRNGKeyArray, first: Coreset, second: Coreset, *, p: float = 1.0
) -> Coreset:
    """A coreset for the columns behind two coresets, with as many slots as the first.

    This is one step of Algorithm 7 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        first: From `strong_coreset`, or from an earlier merge.
        second: A coreset of other columns, made with the same sketch.
        p: The p with which both coresets were made.
    """
    check_key(key)
    check_exponent(p)
    _check_alike([first, second])
    with one_blas_thread():
        merged = _reduce(key, _join([first, second]), len(first.indices), p)
        return jax.block_until_ready(merged)


def coordinate(
    key: PRNGKeyArray,
    coresets: Sequence[Coreset],
    *,
    count: int,
    p: float = 1.0,
    method: str = "greedy",
    swaps: bool = True,
) -> Selection:
    """The coordinator's step: chooses `count` of the columns that the servers sent.

    It ends Algorithm 1 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        coresets: One from each server.
        count: How many columns to choose, at most the number in the coresets.
        p: The p with which the coresets were made.
        method: How to choose on the sketches: "greedy" (`greedy_columns`), "lazy_greedy" (the same
            with a `delta` of 0.1) or "regular" (`regular_columns`).
        swaps: Whether to go on by swapping columns, as long as that lowers the true l_p cost of
            the weighted coresets. This is lsketch's own, and needs no more communication.
    """
    check_key(key)
    check_exponent(p)
    check_choice("method", method, METHODS)
    _check_alike(coresets)
    joined = _join(coresets)
    allowed = joined.indices >= 0
    numbers = np.asarray(joined.indices)[np.asarray(allowed)]
    if len(np.unique(numbers)) < len(numbers):
        raise ValueError("The coresets share column numbers: give each server its own start.")
    count = check_column_count(count, len(numbers))
    weighted = joined.columns * joined.weights[None, :]
    factors = _narrow_gaps(np.asarray(_column_norms(weighted, p)))[None, :]
    sketched = joined.sketched * factors
    sketched *= reciprocal(jnp.abs(sketched).max())
    with one_blas_thread():
        if method == "regular":
            picks = pick_by_lewis_weights(key, sketched, allowed, count, p)
        else:
            delta = _LAZY_DELTA if method == "lazy_greedy" else None
            picks = pick_greedily(key, sketched, allowed, count, p, delta).picks
        if swaps:
            picks = swap_columns(weighted * factors, allowed, picks, p)
        columns = jax.block_until_ready(joined.columns[:, picks])
    key_words = jax.random.key_data(key).size
    words = sum(key_words + coreset.words + columns.size for coreset in coresets)
    return Selection(joined.indices[picks], columns, words)


def _narrow_gaps(norms: np.ndarray) -> np.ndarray:
    """Factors that scale columns down until no gap in the sorted `norms` exceeds `_WIDEST_GAP`.

    A column with outliers then still dominates, but the smaller columns are not lost in its
    rounding error.
    """
    factors = np.ones_like(norms)
    if not norms.any():
        return factors
    order = np.argsort(norms)
    least_positive = norms[norms > 0].min(initial=np.inf)
    logs = np.log(np.maximum(norms[order], least_positive, dtype=float))
    log_cuts = np.maximum(np.diff(logs) - np.log(_WIDEST_GAP), 0)
    factors[order[1:]] = np.exp(-np.cumsum(log_cuts))
    return factors


def _check_alike(coresets: Sequence[Coreset]) -> None:
    if not coresets or not all(isinstance(coreset, Coreset) for coreset in coresets):
        raise TypeError("Expected one or more results of strong_coreset.")
    if len({(len(coreset.columns), len(coreset.sketched)) for coreset in coresets}) > 1:
        raise ValueError(
            "The coresets differ in shape: all servers need one height and one sketch."
        )


def _join(coresets: Sequence[Coreset]) -> Coreset:
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *coresets)


def _measure_in_chunks(
    sketch: Sketch, part: Any, padded_width: int, dtype: np.dtype, p: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sketch and the l_p norm of each column, and then zeros up to `padded_width`."""
    sketched = np.zeros((sketch.shape[0], padded_width), dtype)
    norms = np.zeros(padded_width, dtype)
    done = 0
    for chunk, count in each_chunk(as_real(part.T, "a"), dtype, "a"):
        chunk_sketched, chunk_norms = _measure(sketch, chunk, p)
        sketched[:, done : done + count] = np.asarray(chunk_sketched)[:, :count]
        norms[done : done + count] = np.asarray(chunk_norms)[:count]
        done += count
    if not np.isfinite(sketched).all():
        raise ValueError(f"The sketch of a leaves the range of {dtype}: rescale a.")
    return sketched, norms


@jax.jit(static_argnames="p")
def _measure(sketch: Sketch, rows: Float[Array, "d n"], p: float) -> tuple[Array, Array]:
    return matmul(sketch.to_dense().astype(rows.dtype), rows.T), _column_norms(rows.T, p)


def _column_norms(columns: Float[Array, "n d"], p: float) -> Float[Array, " d"]:
    """The l_p norm of each column, computed without overflow."""
    scales = jnp.abs(columns).max(axis=0)
    return scales * jnp.linalg.norm(columns * reciprocal(scales)[None, :], p, axis=0)


@jax.jit(static_argnames=("size", "p"))
def _draw(
    key: PRNGKeyArray, sketched: Array, norms: Array, is_used: Array, size: int, p: float
) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
    """The indices of `size` columns drawn without replacement, and the weight of each."""
    lewis = lewis_iteration(sketched * reciprocal(jnp.abs(sketched).max()), p)
    costs = (norms * reciprocal(norms.max())) ** p
    shares = sum(scores * reciprocal(scores.sum()) for scores in (lewis, costs))
    # The floor lets zero columns fill free slots, as the coordinator may need them for `count`.
    weights = jnp.where(is_used, shares + jnp.finfo(lewis.dtype).eps ** 2, 0)
    places, threshold = draw_varopt(key, weights, size)
    return places, jnp.maximum(threshold * reciprocal(weights[places]), 1) ** (1 / p)


@jax.jit(static_argnames=("size", "p"))
def _reduce(key: PRNGKeyArray, joined: Coreset, size: int, p: float) -> Coreset:
    """Samples `joined` down to `size` columns, and multiplies the old weights by the new."""
    norms = joined.weights * _column_norms(joined.columns, p)
    places, factors = _draw(key, joined.sketched, norms, joined.indices >= 0, size, p)
    kept = jax.tree.map(lambda field: field[..., places], joined)
    return kept.replace(weights=kept.weights * factors, sketched=kept.sketched * factors[None, :])
