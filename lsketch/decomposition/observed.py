"""The known entries of a matrix with gaps."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy

from lsketch.core.matrices import as_concrete_matrix, is_scipy_sparse, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense, spans, tile_height
from lsketch.operators.sparse import Sparse
from lsketch.runtime.threads import over_pieces

_DENSE_SHARE = 0.04  # with this share of the entries, dense products are the faster ones
_SAMPLED_ENTRIES = 10_000
_LEAST_SPREAD = 1e-7  # of the largest entry
_GATHERED_ENTRIES = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class Observed:
    """The observed entries of a matrix, as coordinates and values in row-major order."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    has_free_means: bool = False
    """Whether a fit may add any constant to each column. Then only centred entries count."""

    def some(self, is_taken: np.ndarray) -> Observed:
        """The entries that a mask picks."""
        parts = (x[is_taken] for x in (self.rows, self.columns, self.values))
        return dataclasses.replace(
            self, **dict(zip(("rows", "columns", "values"), parts, strict=True))
        )

    def with_values(self, values: np.ndarray) -> Observed:
        """Other values in the same places."""
        return dataclasses.replace(self, values=values)

    def sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of these values in each row, and in each column."""
        a = self._as_csr(values)
        return a @ np.ones(self.shape[1]), np.ones(self.shape[0]) @ a

    def column_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of these values in each column; zero in an empty one."""
        return np.ones(self.shape[0]) @ self._as_csr(values) / np.maximum(self._in_columns, 1)

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many entries each row has, and each column."""
        return np.diff(self._starts), self._in_columns

    def means(self, values: np.ndarray) -> np.ndarray:
        """The best constant for each column of these values: zero unless the means are free."""
        if not self.has_free_means:
            return np.zeros(self.shape[1], values.dtype)
        return self.column_means(values)

    def centered(self, values: np.ndarray) -> np.ndarray:
        """The values without their `means`."""
        return values - self.means(values)[self.columns] if self.has_free_means else values

    @functools.cached_property
    def spread(self) -> float:
        """A robust scale: the median difference of entries, unmoved by a mean or outliers."""
        sample = self.values[:: len(self.values) // _SAMPLED_ENTRIES + 1]
        differences = abs(sample - np.roll(sample, len(sample) // 3 + 1))
        typical = np.median(differences[differences > 0]) if differences.any() else 0
        return float(max(typical, _LEAST_SPREAD * abs(sample).max()))

    def operator(self, values: np.ndarray) -> Operator:
        """The matrix with `values` in these places, and zeros elsewhere."""
        a = self._as_csr(values)
        is_mostly_known = len(values) > self.shape[0] * self.shape[1] / 3
        return Dense(a.toarray(), a.dtype) if is_mostly_known else Sparse(a, a.dtype)

    def entries_of(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The entries of `left @ right` at the observed places."""
        n, d = self.shape
        if len(self.values) < _DENSE_SHARE * n * d:
            return entries_at(left, right, self.rows, self.columns)

        def of_tile(span: slice) -> np.ndarray:
            entries = slice(self._starts[span.start], self._starts[span.stop])
            return (left[span] @ right)[self.rows[entries] - span.start, self.columns[entries]]

        def of_rows(rows: slice) -> np.ndarray:
            return np.concatenate([of_tile(span) for span in spans(rows, n, tile_height(d))])

        return np.concatenate(over_pieces(of_rows, n, n * d * left.itemsize))

    @functools.cached_property
    def _in_columns(self) -> np.ndarray:
        return np.bincount(self.columns, minlength=self.shape[1])

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        """Where each row's entries begin, as in the index pointer of CSR."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        return starts.astype(scipy.sparse.get_index_dtype(maxval=len(self.rows)))

    def _as_csr(self, values: np.ndarray) -> Any:
        a = scipy.sparse.csr_array((values, self.columns, self._starts), shape=self.shape)
        a.has_canonical_format = True
        return a


def observed_in(given: Any) -> Observed:
    """The entries that are stored, and neither NaN nor masked.

    Raises:
        ValueError: If there is none, or one is infinite.
    """
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(working_dtype(given.dtype, x64=True)), np.nan)
    if is_scipy_sparse(given) and given.format not in ("coo", "csr", "csc", "dok"):
        raise TypeError(
            f"a is a sparse matrix in the format {given.format}, which cannot tell a zero from a "
            "gap: build it as a coo_array or a csr_array."
        )
    a = as_concrete_matrix(given, "complete")
    if isinstance(a, np.ndarray):
        rows, columns = np.nonzero(~np.isnan(a))
        values = a[rows, columns]
    else:
        entries = a.tocoo()
        if not a.has_canonical_format:
            entries.sum_duplicates()
        if is_scipy_sparse(given) and entries.nnz < given.nnz:
            raise ValueError(
                "a has several entries for one place, which SciPy would add up: keep one of them, "
                "or their mean."
            )
        is_known = ~np.isnan(entries.data)
        rows, columns, values = (x[is_known] for x in (entries.row, entries.col, entries.data))
    if not len(values):
        raise ValueError("a has no observed entry: all are NaN, masked or not stored.")
    if np.isinf(values).any():
        raise ValueError("a contains infinity: mark such entries as missing, with NaN.")
    index = scipy.sparse.get_index_dtype(maxval=max(*a.shape, len(values)))
    return Observed(a.shape, rows.astype(index), columns.astype(index), values)


def entries_at(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`(left @ right)[rows, columns]`, without that product."""
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right.T)
    result, rank = np.empty(len(rows), np.result_type(left, right)), left.shape[1]

    def fill(some: slice) -> None:
        for span in spans(some, len(rows), _GATHERED_ENTRIES // (rank + 1) + 1):
            factors = left.take(rows[span], axis=0), right.take(columns[span], axis=0)
            np.einsum("ij,ij->i", *factors, out=result[span])

    over_pieces(fill, len(rows), result.nbytes * rank)
    return result
