"""The product of a large NumPy matrix with a few columns, in the way that BLAS does fastest.

BLAS first copies both factors into a layout of its own. With few columns, that takes as long as the
arithmetic. OpenBLAS on AVX-512 skips the copy for a small product, so there the matrix is
multiplied in strips of a few rows.
"""

import functools
import math

import numpy as np

from lsketch.core.matrices import is_column_major
from lsketch.runtime.blas_threads import blas_kernels

_KERNELS_WITH_NO_COPY = ("SkylakeX", "Cooperlake", "SapphireRapids")
_SMALL_PRODUCT = 10**6  # up to this many multiply-adds, those kernels skip the copy
_STRIP_ROWS = 12  # those kernels take six at a time
_VECTOR_BYTES = 64
_MOST_COLUMNS = 64
_TILE_ROWS, _TILE_COLUMNS, _TILES_AT_ONCE = 384, 128, 16


def thin_product(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`a @ x`, for an x with few columns."""
    if is_column_major(a):
        return _by_columns(a, x)
    (n, d), width = a.shape, x.shape[1]
    is_thin = 1 < width <= _MOST_COLUMNS and a.size * width > _SMALL_PRODUCT and n >= _STRIP_ROWS
    if not (is_thin and a.dtype == x.dtype and a.dtype.kind == "f" and _skips_the_copy()):
        return a @ x
    per_register = _VECTOR_BYTES // a.itemsize
    padded = np.zeros((d, per_register * math.ceil(width / per_register)), x.dtype)
    padded[:, :width] = x
    height, product = n - n % _STRIP_ROWS, np.empty((n, padded.shape[1]), x.dtype)
    strips = a[:height].reshape(-1, _STRIP_ROWS, d)
    out = product[:height].reshape(len(strips), _STRIP_ROWS, -1)
    step = math.ceil(d / math.ceil(padded.size * _STRIP_ROWS / (0.99 * _SMALL_PRODUCT)))
    np.matmul(strips[:, :, :step], padded[:step], out=out)
    for start in range(step, d, step):
        out += strips[:, :, start : start + step] @ padded[start : start + step]
    np.matmul(a[height:], padded, out=product[height:])
    return product[:, :width]


def _by_columns(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`a @ x` for a column-major `a`. Tiles gain only if a row of x fills one vector register."""
    (n, d), width = a.shape, x.shape[1]
    is_thin = a.dtype == x.dtype == np.float32 and width * x.itemsize == _VECTOR_BYTES
    if not (is_thin and a.size > _SMALL_PRODUCT and d >= _TILE_COLUMNS and _skips_the_copy()):
        return (x.T @ a.T).T  # BLAS is up to twice as fast if the large factor is row-major
    length = d - d % _TILE_COLUMNS
    tiles = a[:, :length].reshape(n, -1, _TILE_COLUMNS).swapaxes(0, 1)
    factors = np.ascontiguousarray(x[:length]).reshape(-1, _TILE_COLUMNS, width)
    product = a[:, length:] @ x[length:]
    for start in range(0, n, _TILE_ROWS):
        rows = slice(start, start + _TILE_ROWS)
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            some = slice(first, first + _TILES_AT_ONCE)
            product[rows] += (tiles[some, rows] @ factors[some]).sum(axis=0)
    return product


@functools.cache
def _skips_the_copy() -> bool:
    return any(name in _KERNELS_WITH_NO_COPY for name in blas_kernels())
