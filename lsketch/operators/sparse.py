"""A SciPy sparse matrix, which is never made dense."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from lsketch.backend.arrays import abs2
from lsketch.operators.base import Operator
from lsketch.operators.centered import minus_row, rough_mean, sparse_column_sums, without_mean
from lsketch.runtime.threads import cores, over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

# SciPy adds up term after term. In float32, two million terms of one sign are 0.6% off.
_LONGEST_SINGLE_SUM = 2**13


class Sparse(Operator):
    """A CSR array, or its transpose."""

    def astype(self, dtype: DTypeLike) -> Operator:
        """Adds up repeated entries, and keeps double precision if a row or column is long."""
        a, stored = self.source, np.dtype(dtype)
        if min(a.nnz, max(a.shape)) > _LONGEST_SINGLE_SUM:
            longest = max(np.diff(a.indptr).max(), np.bincount(a.indices).max())
            if longest > _LONGEST_SINGLE_SUM:
                stored = np.promote_types(dtype, np.float64)
        a = a.astype(stored, copy=not a.has_canonical_format)
        a.sum_duplicates()
        return type(self)(a, np.dtype(dtype))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """Moves the entries of full columns, and subtracts the remaining means in each product."""
        origin = rough_mean(self.source)
        moved = dataclasses.replace(self, source=minus_row(self.source, origin)).astype(dtype)
        offset = sparse_column_sums(moved.source) / self.shape[0]
        return without_mean(moved, offset), origin + offset

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`. The cores share out the columns of x, since cutting up A would copy it."""
        a, width = self.source, x.shape[1]
        parts = over_pieces(lambda span: a @ x[:, span], width, a.data.nbytes * width, cores())
        return np.concatenate(parts, axis=1, dtype=self.dtype)

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`."""
        if isinstance(sketch, np.ndarray):
            return super().sketched_by(sketch)
        return (sketch.tocsr() @ self.source).toarray().astype(self.dtype, copy=False)

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        a = self.source.astype(np.promote_types(self.dtype, np.float64), copy=False)
        return (a.conj(copy=False).T @ a).toarray()

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""
        entries = self.source.tocoo(copy=False)
        return np.bincount(entries.row, abs2(entries.data / unit), self.shape[0]).astype(unit.dtype)


def as_csc(size: int, positions: np.ndarray, values: np.ndarray) -> Any:
    """A sparse sketch for SciPy, unsorted. Non-zeros in one place are not yet added up."""
    nonzeros, n = positions.shape
    starts = np.arange(0, positions.size + 1, nonzeros, dtype=np.int32)
    return scipy.sparse.csc_array((values.T.ravel(), positions.T.ravel(), starts), shape=(size, n))
