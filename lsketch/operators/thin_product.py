"""The product of a large NumPy matrix with a few columns, in the way that BLAS does fastest.

BLAS first copies both factors into a layout of its own. With few columns, that takes as long as the
arithmetic. OpenBLAS on AVX-512 skips the copy for a small product, so there the matrix is
multiplied in strips of a few rows.
"""

import functools
import math

import numpy as np

from lsketch.core.memory import is_column_major
from lsketch.runtime.blas_threads import blas_kernels

_KERNELS_WITH_NO_COPY = ("SkylakeX", "Cooperlake", "SapphireRapids")
_SMALL_PRODUCT = 10**6  # multiply-adds, up to which they skip it
_STRIP_ROWS = 12  # those kernels take six at a time
_VECTOR_BYTES = 64
_MOST_COLUMNS = 64


def thin_product(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`a @ x`."""
    if is_column_major(a):  # BLAS is up to twice as fast if the large factor is row-major
        return (x.T @ a.T).T
    (n, d), width = a.shape, x.shape[1]
    is_thin = 1 < width <= _MOST_COLUMNS and a.size * width > _SMALL_PRODUCT and n >= _STRIP_ROWS
    if not (is_thin and a.dtype == x.dtype and a.dtype.kind == "f" and _skips_the_copy()):
        return a @ x
    lanes = _VECTOR_BYTES // a.itemsize
    padded = np.zeros((d, lanes * math.ceil(width / lanes)), x.dtype)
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


@functools.cache
def _skips_the_copy() -> bool:
    return any(name in _KERNELS_WITH_NO_COPY for name in blas_kernels())
