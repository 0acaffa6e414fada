"""Column selection in one call: the protocol on one machine, or on a stream of columns."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from lsketch.columns.greedy import check_column_count
from lsketch.columns.lewis import p_stable_sketch
from lsketch.columns.protocol import (
    METHODS,
    Coreset,
    Selection,
    coordinate,
    merge_coresets,
    strong_coreset,
)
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
from lsketch.runtime.tasks import Parcel, compute, spanning, spans, task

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


class _Node(NamedTuple):
    """A node of the merge-and-reduce tree: a coreset of `2 ** level` blocks."""

    level: int
    coreset: Coreset


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked options of `select_columns`, and the protocol's two steps with them."""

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

    def serve(self, key: PRNGKeyArray, part: Matrix, start: int, servers: int = 1) -> Coreset:
        """A server's step. All servers get the same key, and make the sketch from it."""
        rows = self.sketch_size or _ROWS_PER_PICK * self.count
        sketch = p_stable_sketch(jax.random.fold_in(key, _SKETCHING), rows, part.shape[0], p=self.p)
        # The time of the swaps is quadratic in the number of candidates, so the servers share a
        # fixed total.
        candidates = max(_CANDIDATES_PER_PICK * self.count, _LEAST_CANDIDATES)
        size = self.coreset_size or max(candidates // servers, _LEAST_SENT_PER_PICK * self.count)
        own_key = jax.random.fold_in(jax.random.fold_in(key, _SERVING), start)
        return strong_coreset(own_key, sketch, part, size=size, p=self.p, start=start)

    def choose(self, key: PRNGKeyArray, coresets: Sequence[Coreset]) -> Selection:
        """The coordinator's step."""
        own_key = jax.random.fold_in(key, _CHOOSING)
        return coordinate(
            own_key, coresets, count=self.count, p=self.p, method=self.method, swaps=self.swaps
        )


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
    if is_dask(a):
        return _select_from_blocks(key, a, count=count, p=p, **options)
    a = as_matrix(a, "a")
    check_column_count(count, a.shape[1])
    return run_protocol(key, [a], count=count, p=p, **options).indices


def _select_from_blocks(key: PRNGKeyArray, a: Any, **options: Any) -> Int[Array, " count"]:
    """The protocol on a Dask array, with a server for each block of columns."""
    check_key(key)
    check_lazy_matrix(a, "a")
    check_column_count(options["count"], a.shape[1])
    plan = Plan(**options)
    a = spanning(a, axis=0)
    blocks = a.to_delayed().ravel()
    coresets = [
        task(plan.serve, Parcel(key), block, start, len(blocks))
        for block, (start, _) in zip(blocks, spans(a.chunks[1]), strict=True)
    ]
    return plan.choose(key, compute(coresets)).indices


def run_protocol(key: PRNGKeyArray, parts: Sequence[Matrix], **options: Any) -> Selection:
    """Runs the protocol on one machine, with a server for each of `parts`.

    This is Algorithm 1 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        parts: The servers' columns, each of shape (n, d_i). Side by side they are A.
        **options: `count`, and any others of `select_columns`.

    Returns:
        A `Selection`: the chosen columns, and how many numbers a cluster would have sent.
    """
    check_key(key)
    plan = Plan(**options)
    coresets = []
    start = 0
    for given in parts:
        part = _as_part(given)
        coresets.append(plan.serve(key, part, start, len(parts)))
        start += part.shape[1]
    return plan.choose(key, coresets)


def select_from_stream(key: PRNGKeyArray, blocks: Iterable[Matrix], **options: Any) -> Selection:
    """Selects columns in one pass, by merge-and-reduce.

    Each block becomes a coreset, and two coresets of equally many blocks are merged into one. So
    the memory grows with the logarithm of the number of blocks: Algorithm 7 and Theorem 9 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        blocks: Each is one column (n,) or several (n, d_i). Many at once are much faster.
        **options: `count`, and any others of `select_columns`.
    """
    check_key(key)
    plan = Plan(**options)
    merging_key = jax.random.fold_in(key, _MERGING)

    def merged(first: Coreset, second: Coreset, seen: int, number: int) -> Coreset:
        """The merged coreset. `seen` and `number` give each merge a key of its own."""
        own_key = jax.random.fold_in(jax.random.fold_in(merging_key, seen), number)
        return merge_coresets(own_key, first, second, p=plan.p)

    stack: list[_Node] = []  # the highest level first
    seen = 0
    for given in blocks:
        block = _as_part(given)
        coreset = plan.serve(key, block, start=seen)
        seen += block.shape[1]
        level = 0
        while stack and stack[-1].level == level:
            earlier = stack.pop().coreset
            coreset = merged(earlier, coreset, seen, number=len(stack))
            level += 1
        stack.append(_Node(level, coreset))
    check_column_count(plan.count, seen)

    coreset = stack.pop().coreset
    while stack:
        number = jnp.iinfo(jnp.int32).max - len(stack)
        coreset = merged(stack.pop().coreset, coreset, seen, number)
    return plan.choose(key, [coreset])


def _as_part(given: Matrix) -> Matrix:
    part = as_columns(as_real(given, "A block of columns"))
    if part.ndim != 2:
        raise ValueError(f"A block of columns must have the shape (n, d), but has {part.shape}.")
    return part
