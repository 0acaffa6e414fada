"""Column selection in one call: the protocol on one machine, or on a stream of columns."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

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
from lsketch.core.parallel.tasks import Parcel, compute, spanning, spans, task

_ROWS_PER_PICK = 8
_CANDIDATES_PER_PICK = 20
_LEAST_CANDIDATES = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The options of `select_columns`, checked, and the two steps that follow from them."""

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
        sketch = p_stable_sketch(jax.random.fold_in(key, 0), rows, part.shape[0], p=self.p)
        # Swaps take time in the square of all candidates, so many servers each send fewer.
        candidates = max(_CANDIDATES_PER_PICK * self.count, _LEAST_CANDIDATES)
        size = self.coreset_size or max(candidates // servers, 5 * self.count)
        own_key = jax.random.fold_in(jax.random.fold_in(key, 1), start)
        return strong_coreset(own_key, sketch, part, size=size, p=self.p, start=start)

    def choose(self, key: PRNGKeyArray, coresets: Sequence[Coreset]) -> Selection:
        """The coordinator's step."""
        options: dict = {name: getattr(self, name) for name in ("count", "p", "method", "swaps")}
        return coordinate(jax.random.fold_in(key, 2), coresets, **options)


def select_columns(
    key: PRNGKeyArray, a: Matrix, *, count: int, p: float = 1.0, **options: Any
) -> Int[Array, " count"]:
    """Picks distinct columns that rebuild the others with a small entrywise l_p error.

    With p = 1 a few wild entries sway the choice far less than they sway an SVD. `lp_regression`
    gives the right factor, and `lp_error` the error. This is Algorithm 1 of "An Efficient Protocol
    for Distributed Column Subset Selection in the Entrywise l_p Norm", followed by swaps. With the
    method "regular" and `count` near `k polylog k`, the error is within about `k ** (1/p - 1/2)`
    times that of the best k columns (Theorem 6).

    Args:
        key: A JAX random key.
        a: A real matrix of shape (n, d): dense, sparse, or a Dask array, whose blocks of columns
            are the servers.
        count: At most d.
        p: At least 1, and below 2.
        **options: `method` and `swaps`, as in `coordinate`; `sketch_size`, by default `8 * count`;
            and `coreset_size`, the columns that each server sends. By default that is `20 * count`
            and at least 200 in all, and at least `5 * count` for each.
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
    plan, a = Plan(**options), spanning(a, axis=0)
    blocks = a.to_delayed().ravel()
    coresets = [
        task(plan.serve, Parcel(key), block, start, len(blocks))
        for block, (start, _) in zip(blocks, spans(a.chunks[1]), strict=True)
    ]
    return plan.choose(key, compute(coresets)).indices


def run_protocol(key: PRNGKeyArray, parts: Sequence[Matrix], **options: Any) -> Selection:
    """Plays the protocol on one machine, with a server for each of `parts`, and counts the words.

    The parts have the shapes (n, d_i), and stand side by side. The options are those of
    `select_columns`, with `count`.
    """
    check_key(key)
    plan, coresets, start = Plan(**options), [], 0
    for given in parts:
        part = _as_part(given)
        coresets.append(plan.serve(key, part, start, len(parts)))
        start += part.shape[1]
    return plan.choose(key, coresets)


def select_from_stream(key: PRNGKeyArray, blocks: Iterable[Matrix], **options: Any) -> Selection:
    """Selects columns in one pass, by merge-and-reduce (Algorithm 7 and Theorem 9).

    It holds one coreset for each doubling of the number of blocks. A block is a column (n,) or
    several (n, d_i); many at once are much faster. The options are those of `select_columns`, with
    `count`.
    """
    check_key(key)
    plan, start = Plan(**options), 0
    levels: list[tuple[int, Coreset]] = []

    def merged(first: Coreset, second: Coreset, number: int) -> Coreset:
        own_key = jax.random.fold_in(jax.random.fold_in(jax.random.fold_in(key, 3), start), number)
        return merge_coresets(own_key, first, second, p=plan.p)

    for given in blocks:
        block = _as_part(given)
        level, coreset = 0, plan.serve(key, block, start)
        start += block.shape[1]
        while levels and levels[-1][0] == level:
            level, coreset = level + 1, merged(levels.pop()[1], coreset, len(levels))
        levels.append((level, coreset))
    check_column_count(plan.count, start)
    while len(levels) > 1:
        last = levels.pop()[1]
        levels[-1] = 0, merged(levels[-1][1], last, jnp.iinfo(jnp.int32).max - len(levels))
    return plan.choose(key, [levels[0][1]])


def _as_part(given: Matrix) -> Matrix:
    part = as_columns(as_real(given, "A block of columns"))
    if part.ndim != 2:
        raise ValueError(f"A block of columns must have the shape (n, d), but has {part.shape}.")
    return part
