"""The memory order of NumPy arrays, and buffers that JAX can take without a copy."""

import math

import numpy as np
from numpy.typing import DTypeLike

# XLA's CPU runtime reads a host buffer in place if it starts on a multiple of this many bytes.
ALIGNMENT = 64


def aligned_empty(
    shape: tuple[int, ...], dtype: DTypeLike, like: np.ndarray | None = None
) -> np.ndarray:
    """Like `numpy.empty`, with a buffer that JAX's CPU backend takes without a copy.

    The array is column-major if `like` is, and otherwise row-major.
    """
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(length + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    flat = buffer[start : start + length].view(dtype)
    if like is not None and is_column_major(like):
        return flat.reshape(shape, order="F")
    return flat.reshape(shape)


def aligned_copy(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy of `a` in `dtype` and in the same memory order, which JAX need not copy again."""
    copy = aligned_empty(a.shape, dtype, like=a)
    np.copyto(copy, a, casting="unsafe")  # more than twice as fast as JAX's own copy
    return copy


def is_column_major(a: np.ndarray) -> bool:
    """Whether `a` is a matrix with a smaller stride down its columns than along its rows."""
    return a.ndim == 2 and abs(a.strides[0]) < abs(a.strides[1])


def aligned_rows(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`a` as an aligned, row-major array of `dtype`. It is copied only if it is not one yet."""
    if a.dtype == dtype and a.flags.c_contiguous and a.ctypes.data % ALIGNMENT == 0:
        return a
    rows = aligned_empty(a.shape, dtype)
    np.copyto(rows, a, casting="unsafe")
    return rows
