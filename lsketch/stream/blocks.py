"""Cutting a stream of rows into chunks of one shape.

A block is a run of rows as the user passes it, of any length. A chunk is a piece of a block, padded
to a fixed length, so that nothing is compiled twice and no large block is loaded whole.
"""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    Matrix,
    aligned_empty,
    as_dense,
    as_real,
    check_known_shape,
    largest_magnitude,
    to_host,
    unwrap_dask,
)

# A dense chunk has about this many entries, within the two limits on its rows.
_ENTRIES_PER_CHUNK = 2**20
_MOST_ROWS = 2048
_LEAST_ROWS = 16


def as_block(given: Any, name: str) -> Matrix:
    """Returns rows as an array with two axes, without reading it. A vector is one row."""
    given = unwrap_dask(given)
    if _is_lazy(given):
        check_known_shape(given, "rows")
        return given
    block = as_real(given, name)
    if block.shape == (0,):  # such as an empty list, which shows no width
        return np.zeros((0, 0), np.float32)
    if block.ndim == 1:
        return as_real(block.reshape((1, block.shape[0])), name)
    if block.ndim != 2:
        raise ValueError(
            f"{name} must be rows of shape (count, width), but has shape {block.shape}."
        )
    return block


def each_block(rows: Matrix | Iterable[Matrix]) -> Iterator[Matrix]:
    """The blocks of an iterable, or a matrix as its one block."""
    if len(getattr(rows, "shape", ())) in (1, 2):
        yield as_block(rows, "rows")
        return
    if isinstance(rows, str | bytes | os.PathLike) or not isinstance(rows, Iterable):
        raise TypeError(
            f"rows must be a matrix or an iterable of row blocks, not {type(rows).__name__}: "
            'open a .npy file with numpy.load(path, mmap_mode="r").'
        )
    for index, block in enumerate(rows):
        yield as_block(block, f"Block {index}")


def each_chunk(
    block: Matrix, dtype: np.dtype, name: str, keep_sparse: bool = False
) -> Iterator[tuple[Matrix, int]]:
    """Yields each checked chunk, padded with rows of zeros, and its length before padding."""
    if is_traced(block):  # a traced block is in memory, and has a fixed shape already
        dense = block.todense() if isinstance(block, BCOO) else block
        yield jnp.asarray(dense, dtype), block.shape[0]
        return
    keep_sparse = keep_sparse and (scipy.sparse.issparse(block) or isinstance(block, BCOO))
    length = _MOST_ROWS if keep_sparse else chunk_length(block.shape[1])
    for part in _each_part(block, length, dtype, name):
        if keep_sparse:
            chunk = part.astype(dtype)
            chunk.resize((length, block.shape[1]))
        else:
            chunk = _padded(part, length, dtype)
        yield chunk, part.shape[0]


def each_chunk_with_origin(
    block: Matrix, dtype: np.dtype, name: str
) -> Iterator[tuple[Matrix, int, np.ndarray]]:
    """Like `each_chunk`, and also yields an origin: a row that was subtracted from the chunk.

    If the cast to `dtype` would lose digits, the origin is the chunk's first row, so that a large
    mean is removed before the cast. Otherwise the origin is zero.
    """
    if is_traced(block) or np.promote_types(block.dtype, dtype) == dtype:
        for chunk, count in each_chunk(block, dtype, name):
            yield chunk, count, np.zeros(block.shape[1], dtype)
        return
    length = chunk_length(block.shape[1])
    for part in _each_part(block, length, dtype, name):
        dense = as_dense(part)
        origin = dense[0].astype(dtype)
        yield _padded(dense - origin, length, dtype), len(dense), origin


def chunk_length(width: int) -> int:
    """The number of rows in a dense chunk."""
    return min(max(_ENTRIES_PER_CHUNK // width, _LEAST_ROWS), _MOST_ROWS)


def _each_part(block: Matrix, length: int, dtype: np.dtype, name: str) -> Iterator[Any]:
    """Reads `length` rows at a time, and refuses those that `dtype` cannot hold."""
    block = to_host(block) if isinstance(block, jax.Array | BCOO) else block
    limits = np.finfo(dtype)
    largest = 0.0
    for start in range(0, block.shape[0], length):
        part = as_real(block[start : start + length], name)
        # Room is left for sums of rows, and for the reciprocals of their norms.
        largest = max(largest, largest_magnitude(part, name))
        if largest > float(limits.max * limits.eps):
            raise _out_of_range(name, "large", dtype)
        yield part
    if 0 < largest < float(limits.tiny / limits.eps):
        raise _out_of_range(name, "small", dtype)


def _padded(part: Any, length: int, dtype: np.dtype) -> np.ndarray:
    count, width = part.shape
    chunk = aligned_empty((length, width), dtype)
    chunk[:count] = as_dense(part)
    chunk[count:] = 0
    return chunk


def _out_of_range(name: str, how: str, dtype: np.dtype) -> ValueError:
    return ValueError(
        f"{name} has entries too {how} for {dtype}: rescale the data, or use float64 with "
        "jax_enable_x64 on."
    )


def _is_lazy(given: Any) -> bool:
    """Whether it is a matrix on disk, such as an HDF5 data set, that NumPy would load whole."""
    is_known = isinstance(given, np.ndarray | jax.Array) or hasattr(given, "todense")
    is_sliceable = len(getattr(given, "shape", ())) == 2 and hasattr(given, "__getitem__")
    return not is_known and is_sliceable and isinstance(getattr(given, "dtype", None), np.dtype)
