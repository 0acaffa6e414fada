"""`L A` and `A R'` from one pass over the rows of A, on the host.

L stands for all the sketches of the rows, one under another, and R is the sketch of the columns.
SciPy's products need no compilation for each height of block, and a block is added only to the
buckets that it touches. So a wide sketch costs no more per row than a narrow one.
"""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    as_dense,
    as_real,
    is_column_major,
    is_dask,
    largest_magnitude,
    to_host,
)
from lsketch.runtime.tasks import Parcel, compute, in_a_tree, spans, task
from lsketch.sketches.base import HostSketch

# A dense block is cut into chunks small enough to stay in the cache for both products.
_ENTRIES_PER_CHUNK = 2**18
_LEAST_ROWS_PER_CHUNK = 16


class Sketched(NamedTuple):
    """The results of the pass over A. They are in float64 if A is, whatever JAX's setting."""

    columns: np.ndarray
    """`A R'`."""
    rows: np.ndarray
    """`L A`."""
    magnitude: float
    """The largest absolute entry of A."""


def is_stream(a: Any) -> bool:
    """Whether `a` is meant as an iterable of blocks, and is not one matrix."""
    if isinstance(a, str | bytes | os.PathLike):
        raise TypeError(
            f"a must be a matrix or an iterable of row blocks, not {type(a).__name__}: "
            "open a file with lsketch.io.read_rows."
        )
    if isinstance(a, list | tuple):  # A list of rows is a matrix, and a list of matrices a stream.
        return any(len(getattr(item, "shape", ())) == 2 for item in a)
    return isinstance(a, Iterable) and not hasattr(a, "shape") and not hasattr(a, "__array__")


def is_out_of_memory(a: Any) -> bool:
    """Whether `a` is a Dask array or a memory map."""
    return is_dask(a) or isinstance(a, np.memmap)


def touched_buckets(sketch: HostSketch, start: int, stop: int) -> tuple[np.ndarray, HostSketch]:
    """The buckets that rows `start:stop` of A are added to, and `sketch[buckets, start:stop]`."""
    part = sketch[:, start:stop]
    if isinstance(part, np.ndarray):
        return np.arange(len(part)), part
    buckets, places = np.unique(part.indices, return_inverse=True)
    shape = len(buckets), stop - start
    return buckets, scipy.sparse.csc_array((part.data, places, part.indptr), shape=shape)


def read_once(left: HostSketch, right: HostSketch, a: Any) -> Sketched:
    """`L A` and `A R'`, for a Dask array, a memory map or an iterable of row blocks."""
    if is_dask(a):
        return _read_dask(left, right, a)
    if not isinstance(a, np.memmap):
        return read_blocks(left, right, a)
    if not is_column_major(a):
        return read_blocks(left, right, [a])
    # Each row of a column-major file is spread over the whole file, so read it by columns.
    flipped = read_blocks(right, left, [a.T])
    return Sketched(columns=flipped.rows.T, rows=flipped.columns.T, magnitude=flipped.magnitude)


def read_blocks(left: HostSketch, right: HostSketch, blocks: Iterable) -> Sketched:
    """`L A` and `A R'` from blocks of rows. Each block is used up before the next is requested."""
    n, d = left.shape[1], right.shape[1]
    dtype = np.promote_types(left.dtype, right.dtype)
    columns = np.zeros((n, right.shape[0]), dtype)
    rows = np.zeros((left.shape[0], d), dtype)
    rows_per_chunk = max(_ENTRIES_PER_CHUNK // d, _LEAST_ROWS_PER_CHUNK)
    seen = 0
    magnitude = 0.0
    for index, given in enumerate(blocks):
        block = _as_block(given, f"Block {index} of a", d)
        if seen + block.shape[0] > n:
            raise ValueError(
                f"The sketches take matrices with {n} rows, but a has {seen + block.shape[0]} or "
                "more: cut it there, or use sketches made for its shape."
            )
        if np.promote_types(block.dtype, dtype) != dtype:
            dtype = np.dtype(np.float64)
            columns, rows = columns.astype(dtype, copy=False), rows.astype(dtype, copy=False)
        step = rows_per_chunk if isinstance(block, np.ndarray) else max(block.shape[0], 1)
        for start in range(0, block.shape[0], step):
            # An overflow shows in the result, where the caller reports it with its cause.
            with np.errstate(over="ignore", invalid="ignore"):
                chunk = block[start : start + step].astype(dtype, copy=False)
                magnitude = max(magnitude, largest_magnitude(chunk, "a"))
                stop = seen + chunk.shape[0]
                buckets, part = touched_buckets(left, seen, stop)
                _add_to_buckets(rows, buckets, part @ chunk)
                columns[seen:stop] = as_dense(right @ chunk.T).T
            seen = stop
    if seen < n:
        fix = "use sketches made for its shape" if seen else "an iterator can be read only once"
        raise ValueError(f"The sketches take matrices with {n} rows, but a has {seen}: {fix}.")
    return Sketched(columns, rows, magnitude)


def _as_block(given: Any, name: str, width: int) -> Any:
    if is_traced(given):
        raise TypeError(
            "Blocks are read from Python: call this outside jit, vmap and grad, or join them."
        )
    block = as_real(given, name)
    if block.ndim == 1:  # A vector is one row.
        block = as_real(block.reshape((1, block.shape[0])), name)
    if block.ndim != 2 or block.shape[1] != width:
        raise ValueError(
            f"{name} has shape {block.shape}, but the sketches take rows of {width} entries: "
            f"pass blocks of shape (count, {width}), or use sketches made for these."
        )
    return to_host(block)


def _add_to_buckets(rows: np.ndarray, buckets: np.ndarray, sums: Any) -> None:
    if isinstance(sums, np.ndarray):
        rows[buckets] += sums
    else:  # Add entry by entry, so that the cost is proportional to the non-zeros.
        entries = sums.tocoo()
        np.add.at(rows, (buckets[entries.row], entries.col), entries.data)


class _Partial(NamedTuple):
    """The contribution of a rectangle of blocks to `L A` and `A R'`."""

    buckets: np.ndarray
    """The rows of `L A` that the blocks add to, in ascending order."""
    sketched: Sketched
    """It holds only those rows, since for a wide sketch all rows could outweigh the blocks."""


def _read_dask(left: HostSketch, right: HostSketch, a: Any) -> Sketched:
    """One task sketches each block. A tree joins the results across each stripe, and then down."""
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
