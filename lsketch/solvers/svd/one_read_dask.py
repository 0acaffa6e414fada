"""The products `L A` and `A R'` of `one_read.py`, for a Dask array.

One task sketches each block. The results are joined in a tree: first across each stripe of rows,
and then down the stripes.
"""

from typing import Any, NamedTuple

import numpy as np

from lsketch.runtime.tasks import Parcel, compute, in_a_tree, spans, task
from lsketch.sketches.base import HostSketch
from lsketch.solvers.svd.one_read import Sketched, read_blocks, touched_buckets


class _Partial(NamedTuple):
    """The contribution of a rectangle of blocks to `L A` and `A R'`."""

    buckets: np.ndarray
    """The rows of `L A` that the blocks add to, in ascending order."""
    sketched: Sketched
    """It holds only those rows, since for a wide sketch all rows could outweigh the blocks."""


def read_dask_once(left: HostSketch, right: HostSketch, a: Any) -> Sketched:
    """`read_once` for a Dask array."""
    right_parts = {
        j: Parcel(right[:, start:stop])
        for j, (start, stop) in enumerate(spans(a.chunks[1]))
        if start < stop
    }
    stripes = []
    for blocks, (start, stop) in zip(a.to_delayed(), spans(a.chunks[0]), strict=True):
        if start < stop:
            left_part = Parcel(touched_buckets(left, start, stop))
            partials = [task(_read, left_part, part, blocks[j]) for j, part in right_parts.items()]
            stripes.append(in_a_tree(_side_by_side, partials))
    (whole,) = compute([in_a_tree(_one_under_another, stripes)])
    rows = np.zeros((left.shape[0], a.shape[1]), whole.sketched.rows.dtype)
    rows[whole.buckets] = whole.sketched.rows
    return whole.sketched._replace(rows=rows)


def _read(left_part: tuple[np.ndarray, HostSketch], right: HostSketch, block: Any) -> _Partial:
    buckets, left = left_part
    return _Partial(buckets, read_blocks(left, right, [block]))


@np.errstate(over="ignore", invalid="ignore")  # The solver reports an overflow, with its cause.
def _side_by_side(first: _Partial, second: _Partial) -> _Partial:
    one, other = first.sketched, second.sketched
    columns = one.columns + other.columns
    rows = np.hstack([one.rows, other.rows])
    return _Partial(first.buckets, Sketched(columns, rows, max(one.magnitude, other.magnitude)))


@np.errstate(over="ignore", invalid="ignore")
def _one_under_another(first: _Partial, second: _Partial) -> _Partial:
    one, other = first.sketched, second.sketched
    buckets = np.union1d(first.buckets, second.buckets)
    rows = np.zeros((len(buckets), one.rows.shape[1]), np.result_type(one.rows, other.rows))
    rows[np.searchsorted(buckets, first.buckets)] = one.rows
    rows[np.searchsorted(buckets, second.buckets)] += other.rows
    columns = np.vstack([one.columns, other.columns])
    return _Partial(buckets, Sketched(columns, rows, max(one.magnitude, other.magnitude)))
