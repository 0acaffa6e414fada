"""The one-round protocol for column selection, and its variant for a stream.

From "An Efficient Protocol for Distributed Column Subset Selection in the Entrywise l_p Norm".
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.columns.coresets import (
    Coreset,
    join_coresets,
    merge_coresets,
    p_stable_sketch,
    strong_coreset,
)
from lsketch.columns.greedy import check_column_count, pick_greedily
from lsketch.columns.lewis import pick_by_lewis_weights
from lsketch.columns.regression import lp_norms
from lsketch.columns.swaps import swap_columns
from lsketch.core.checks import check_choice, check_count, check_exponent, check_key
from lsketch.core.matrices import (
    Matrix,
    as_columns,
    as_matrix,
    as_real,
    check_lazy_matrix,
    is_dask,
    unwrap_dask,
)
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.tasks import Parcel, compute, spanning, spans, task

METHODS = ("greedy", "lazy_greedy", "regular")
_LAZY_DELTA = 0.1  # the `delta` of the method "lazy_greedy"
_WIDEST_GAP = 1e4  # the largest ratio that `_narrow_gaps` leaves between consecutive sorted norms

# The default sizes, mostly per column to pick: the rows of the p-stable sketch, the candidates that
# all servers send together, and the fewest that each server sends.
_ROWS_PER_PICK = 8
_CANDIDATES_PER_PICK = 20
_LEAST_CANDIDATES = 200
_LEAST_SENT_PER_PICK = 5

# These are folded into the key, so that each use has independent random numbers.
_SKETCHING = 0
_SERVING = 1
_CHOOSING = 2
_MERGING = 3


def run_protocol(key: PRNGKeyArray, parts: Sequence[Matrix], **options: Any) -> Selection:
    """Runs the protocol on one machine, with a server for each of `parts`.

    This is Algorithm 1 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R), whose
    n and d are our d and n. It departs from the print in these ways:

    - The coordinator sends only the key of the sketch S, from which each server draws S.
    - By default k-CSS_{p,2} is greedy, which the paper has only for p = 1. Its Theorem 6 is for
      `method="regular"`. Either way, columns that dwarf the rest are scaled down first.
    - The coordinator improves its choice by swaps, unless `swaps=False`.
    - The last step, the right factor V, is left to `lp_regression`.

    Args:
        key: A JAX random key.
        parts: The servers' columns A_i, each of shape (n, d_i). Side by side they are A.
        **options: `count`, and any others of `select_columns`.

    Returns:
        A `Selection`: the chosen columns, and how many numbers a cluster would have sent.
    """
    check_key(key)
    checked = ProtocolOptions(**options)
    coresets = []
    start = 0
    for part in map(_as_part, parts):
        coresets.append(server_step(key, part, start, len(parts), checked))
        start += part.shape[1]
    return coordinator_step(jax.random.fold_in(key, _CHOOSING), coresets, checked)


def server_step(
    key: PRNGKeyArray, part: Matrix, start: int, servers: int, options: ProtocolOptions
) -> Coreset:
    """Server i in Algorithm 1: draws S, and returns a coreset of `S A_i`, with t = `size` columns.

    `part` is A_i, which begins at column `start` of A. All servers get the same key. In the result,
    `columns` is `A_i D_i`, `weights` is the diagonal of W_i, and `sketched` is `S A_i D_i W_i`.
    """
    rows = options.sketch_size or _ROWS_PER_PICK * options.count
    sketch = p_stable_sketch(jax.random.fold_in(key, _SKETCHING), rows, part.shape[0], p=options.p)
    # The time of the swaps is quadratic in the number of candidates, so the servers share a total.
    candidates = max(_CANDIDATES_PER_PICK * options.count, _LEAST_CANDIDATES)
    size = options.coreset_size or max(candidates // servers, _LEAST_SENT_PER_PICK * options.count)
    own_key = jax.random.fold_in(jax.random.fold_in(key, _SERVING), start)
    return strong_coreset(own_key, sketch, part, size=size, p=options.p, start=start)


def coordinator_step(
    key: PRNGKeyArray, coresets: Sequence[Coreset], options: ProtocolOptions
) -> Selection:
    """The coordinator in Algorithm 1: stacks `S A T`, runs k-CSS_{p,2} on it, and returns A_I.

    The paper's I is `picks`. Unlike in the print, columns that dwarf the rest are scaled down.
    """
    p = options.p
    stacked = join_coresets(coresets)
    is_sent = stacked.indices >= 0  # A coreset's unused slots have the index -1.
    count = check_column_count(options.count, _count_distinct(stacked))
    weighted = stacked.columns * stacked.weights[None, :]
    factors = _narrow_gaps(np.asarray(lp_norms(weighted, p)))[None, :]
    sat = stacked.sketched * factors  # These are weighted already.
    sat *= reciprocal(jnp.abs(sat).max())
    with one_blas_thread():
        if options.method == "regular":
            picks = pick_by_lewis_weights(key, sat, is_sent, count, p)
        else:
            delta = _LAZY_DELTA if options.method == "lazy_greedy" else None
            picks, _ = pick_greedily(key, sat, is_sent, count, p, delta)
        if options.swaps:
            picks = swap_columns(weighted * factors, is_sent, picks, p)
        columns = jax.block_until_ready(stacked.columns[:, picks])
    key_words = jax.random.key_data(key).size
    words = sum(key_words + coreset.words + columns.size for coreset in coresets)
    return Selection(stacked.indices[picks], columns, words)


def select_from_stream(key: PRNGKeyArray, blocks: Iterable[Matrix], **options: Any) -> Selection:
    """Selects columns in one pass, by merge-and-reduce.

    Each block becomes a coreset, and two coresets of equally many blocks are merged into one. So
    the memory grows with the logarithm of the number of blocks: Algorithm 7 and Theorem 9 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).
    It departs from the print in these ways:

    - A leaf of the tree is a coreset of a block of columns, where the print has one column.
    - The coresets that are left at the end are merged too, so any number of blocks will do.
    - The last step is that of `run_protocol`. The print has `method="regular", swaps=False`.

    Args:
        key: A JAX random key.
        blocks: Each is one column (n,) or several (n, d_i). Many at once are much faster.
        **options: `count`, and any others of `select_columns`.
    """
    check_key(key)
    checked = ProtocolOptions(**options)
    merging_key = jax.random.fold_in(key, _MERGING)

    def merged(first: Coreset, second: Coreset, seen: int, number: int) -> Coreset:
        """The merged coreset. `seen` and `number` give each merge a key of its own."""
        own_key = jax.random.fold_in(jax.random.fold_in(merging_key, seen), number)
        return merge_coresets(own_key, first, second, p=checked.p)

    # The paper's list of pairs (L, t), where L is a coreset of `2 ** t` blocks, by falling t.
    stack: dict[int, Coreset] = {}
    seen = 0
    for block in map(_as_part, blocks):
        coreset, t = server_step(key, block, seen, 1, checked), 0
        seen += block.shape[1]
        while t in stack:
            earlier = stack.pop(t)
            coreset, t = merged(earlier, coreset, seen, len(stack)), t + 1
        stack[t] = coreset
    check_column_count(checked.count, seen)

    _, coreset = stack.popitem()
    while stack:
        number = np.iinfo(np.int32).max - len(stack)
        _, earlier = stack.popitem()
        coreset = merged(earlier, coreset, seen, number)
    return coordinator_step(jax.random.fold_in(key, _CHOOSING), [coreset], checked)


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProtocolOptions:
    """The checked options of `select_columns`."""

    count: int
    p: float = 1.0
    method: str = "greedy"
    swaps: bool = True
    sketch_size: int | None = None
    coreset_size: int | None = None

    def __post_init__(self) -> None:
        check_count("count", self.count)
        check_exponent(self.p)
        check_choice("method", self.method, METHODS)
        for name in ("sketch_size", "coreset_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), minimum=self.count)


def select_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, **options: Any
) -> Int[Array, " count"]:
    """Picks distinct columns that rebuild the others with a small entrywise l_p error.

    With p = 1 a few outliers sway the choice far less than they sway an SVD. `lp_regression` gives
    the right factor, and `lp_error` the error. This is Algorithm 1 of [An Efficient Protocol for
    Distributed Column Subset Selection in the Entrywise l_p
    Norm](https://openreview.net/forum?id=n1wPkibo2R), followed by swaps. By its Theorem 6, with the
    method "regular" and `count` near `k polylog k`, the error is within about `k ** (1/p - 1/2)`
    times that of the best k columns.

    Args:
        key: A JAX random key.
        a: A real matrix of shape (n, d): dense, sparse, or a Dask array, whose blocks of columns
            are the servers.
        count: How many columns to pick, at most d.
        p: At least 1, and below 2.
        **options: `method` and `swaps`, as in `coordinate`; `sketch_size`, the number of rows of
            the p-stable sketch, by default `8 * count`; and `coreset_size`, the number of columns
            that each server sends. By default the servers share a total of `max(20 * count, 200)`,
            but each sends at least `5 * count`.

    Returns:
        The columns' indices, of shape (count,).

    Examples:
        >>> a = np.diag(np.float32([1, 1000, 1, 1000]))
        >>> sorted(lsketch.select_columns(key, a, count=2, swaps=False).tolist())
        [1, 3]
    """
    a = unwrap_dask(a)
    if not is_dask(a):
        a = as_matrix(a, "a")
        check_column_count(count, a.shape[1])
        return run_protocol(key, [a], count=count, p=p, **options).indices
    check_key(key)
    check_lazy_matrix(a, "a")
    check_column_count(count, a.shape[1])
    checked = ProtocolOptions(count=count, p=p, **options)
    lazy = spanning(a, axis=0)
    blocks = lazy.to_delayed().ravel()
    coresets = [
        task(server_step, Parcel(key), block, start, len(blocks), checked)
        for block, (start, _) in zip(blocks, spans(lazy.chunks[1]), strict=True)
    ]
    return coordinator_step(jax.random.fold_in(key, _CHOOSING), compute(coresets), checked).indices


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
    options = ProtocolOptions(count=count, p=p, method=method, swaps=swaps)
    return coordinator_step(key, coresets, options)


def _count_distinct(stacked: Coreset) -> int:
    """How many columns the servers have sent. It refuses two with one number."""
    indices = np.asarray(stacked.indices)
    numbers = indices[indices >= 0]
    if len(np.unique(numbers)) < len(numbers):
        raise ValueError("The coresets share column numbers: give each server its own start.")
    return len(numbers)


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


def _as_part(given: Matrix) -> Matrix:
    part = as_columns(as_real(given, "A block of columns"))
    if part.ndim != 2:
        raise ValueError(f"A block of columns must have the shape (n, d), but has {part.shape}.")
    return part
