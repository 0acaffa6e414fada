"""Products of a sparse sketch with a matrix, by SciPy, for the cases where XLA is slower.

They run only outside `jit`, and read the matrix in place and in order, a range of rows on each
core. XLA has three weaknesses here: it copies a NumPy array first, it gathers short rows from main
memory slowly, and it compiles anew for each count of non-zeros in a sparse matrix.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

from lsketch.core.checks import is_traced
from lsketch.operators.sparse import as_csc
from lsketch.runtime.threads import cores, over_pieces

_BYTES_PER_NONZERO = 16  # This measures the work, and includes the temporary arrays.
# A JAX array goes to SciPy if its rows are this short, and it has the bytes of `_TALL` such rows.
_SHORT_ROW_BYTES = 2**10
_TALL = 2**14
_WORTH_SAVING_A_COPY = 2**21  # A NumPy array goes to SciPy if it has this many bytes.


def suits_the_host(a: Any) -> bool:
    """Whether `dense_product` is faster than XLA for this matrix."""
    if isinstance(a, np.ndarray):
        is_plain = a.ndim == 2 and a.flags.c_contiguous and not np.ma.is_masked(a)
        return is_plain and a.nbytes >= _WORTH_SAVING_A_COPY
    if not isinstance(a, jax.Array) or a.ndim != 2 or a.shape[0] < _TALL or is_traced(a):
        return False
    is_large = a.nbytes >= _TALL * _SHORT_ROW_BYTES
    has_short_rows = a.nbytes <= len(a) * _SHORT_ROW_BYTES
    is_on_one_cpu = [device.platform for device in a.devices()] == ["cpu"]
    return is_large and has_short_rows and is_on_one_cpu


@np.errstate(all="ignore")  # As in XLA, a NaN or an overflow gives no warning.
def dense_product(size: int, positions: np.ndarray, values: np.ndarray, a: np.ndarray) -> Any:
    """`S @ a` for a row-major `a`, where S has the fields of a `SparseSketch`."""

    def add_rows(rows: slice) -> np.ndarray:
        return as_csc(size, positions[:, rows], values[:, rows]) @ a[rows]

    return _sum_of(over_pieces(add_rows, len(a), a.nbytes // 2, cores()))


@np.errstate(all="ignore")
def sparse_product(size: int, positions: np.ndarray, values: np.ndarray, a: Any) -> Any:
    """`S @ a` for a CSR `a`. The result is dense, so its entries are added with no sorting."""

    def add_rows(span: slice) -> np.ndarray:
        start, stop = span.start, span.stop
        entries = slice(a.indptr[start], a.indptr[stop])
        # Find each entry's row. `numpy.repeat` would take longer than the product itself.
        rows = np.bincount(a.indptr[start + 1 : stop + 1] - entries.start)[:-1].cumsum()
        buckets = positions[:, span].take(rows, axis=1)
        weights = values[:, span].take(rows, axis=1)
        columns = np.broadcast_to(a.indices[entries], buckets.shape)
        moved = (weights * a.data[entries]).ravel(), (buckets.ravel(), columns.ravel())
        return scipy.sparse.coo_array(moved, shape=(size, a.shape[1])).toarray()

    return _sum_of(over_pieces(add_rows, a.shape[0], _BYTES_PER_NONZERO * a.nnz // 2, cores()))


def _sum_of(parts: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add, parts)
