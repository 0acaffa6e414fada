"""A SciPy sparse matrix, which is never made dense."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy
from numpy.typing import DTypeLike

from lsketch.backend.arrays import abs2
from lsketch.core.matrices import double_dtype
from lsketch.operators.base import Operator, add_up, norm_from_energies
from lsketch.operators.centered import minus_row, rough_mean, sparse_column_sums, without_mean
from lsketch.runtime.threads import over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

# SciPy adds up term after term. In float32, two million terms of one sign are 0.6% off.
_LONGEST_SINGLE_SUM = 2**13
# What SciPy takes for one entry of a product with a vector, and for one pair of entries of a Gram
# matrix, in multiply-adds at the speed of BLAS.
_COST_OF_AN_ENTRY = 12
_COST_OF_A_PAIR = 200
_ENTRIES_PER_STRIP = 2**15
_MOST_STRIPS = 8
_BYTES_OF_WORK = 2  # a dense product reads this many bytes while SciPy does one multiply-add
_LEAST_ENTRIES_PER_SUM = 16  # in a strip of columns, for each row of its partial product


class Sparse(Operator):
    """A CSR array, or its transpose."""

    search_width = 1  # SciPy multiplies one column six times as fast as two

    @functools.cached_property
    def T(self) -> Self:
        """The transpose. It is cached, so that its `_strips` are computed only once."""
        return type(self)(self.source.T, self.dtype)

    @property
    def product_cost(self) -> float:
        """The work of a product with one column."""
        return _COST_OF_AN_ENTRY * self.source.nnz

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, which multiplies all pairs of entries in each row."""
        a = self.source
        lengths = np.diff(a.indptr) if a.format == "csr" else np.bincount(a.indices)
        return _COST_OF_A_PAIR * float(np.square(lengths, dtype=float).sum())

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`, and with repeated entries added up.

        If a row or column has very many entries, they are stored and summed in double precision.
        """
        a, stored = self.source, np.dtype(dtype)
        if stored != double_dtype(stored) and min(a.nnz, max(a.shape)) > _LONGEST_SINGLE_SUM:
            longest = max(np.diff(a.indptr).max(), np.bincount(a.indices).max())
            if longest > _LONGEST_SINGLE_SUM:
                stored = np.promote_types(dtype, np.float64)
        a = a.astype(stored, copy=not a.has_canonical_format)
        a.sum_duplicates()
        return type(self)(a, np.dtype(dtype))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """The matrix minus its column means, and those means.

        Mostly filled columns are centred in their entries, and the others in each product.
        """
        origin = rough_mean(self.source)
        moved = dataclasses.replace(self, source=minus_row(self.source, origin)).astype(dtype)
        offset = sparse_column_sums(moved.source) / self.shape[0]
        return without_mean(moved, offset), origin + offset

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`, strip by strip. The strips, and so the result, do not depend on the cores."""
        x = np.ascontiguousarray(x, np.promote_types(self.source.dtype, x.dtype))
        if x.shape[1] == 1:
            return (self.source @ x).astype(self.dtype, copy=False)
        strips, is_by_rows = self._strips, self.source.format == "csr"

        def products(some: slice) -> list[np.ndarray]:
            return [strip @ (x if is_by_rows else x[span]) for span, strip in strips[some]]

        work = self.source.nnz * (x.shape[1] + 4) * _BYTES_OF_WORK
        parts = itertools.chain.from_iterable(over_pieces(products, len(strips), work))
        if is_by_rows:
            return np.concatenate(list(parts), dtype=self.dtype)
        return add_up(parts).astype(self.dtype, copy=False)

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`."""
        if isinstance(sketch, np.ndarray):
            return super().sketched_by(sketch)
        return (sketch.tocsr() @ self.source).toarray().astype(self.dtype, copy=False)

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        a = self.source.astype(np.promote_types(self.dtype, np.float64), copy=False)
        return (a.conj(copy=False).T @ a).toarray()

    def norm(self) -> float:
        """The Frobenius norm."""
        data = self.source.data

        def energies(unit: Any) -> np.ndarray:
            parts = np.array_split(data if unit == 1 else data / unit, len(data) // 2**14 + 1)
            return np.array([np.vdot(part, part).real for part in parts])

        return norm_from_energies(energies, data, self.dtype)

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""
        entries = self.source.tocoo(copy=False)
        return np.bincount(entries.row, abs2(entries.data / unit), self.shape[0]).astype(unit.dtype)

    @functools.cached_property
    def _strips(self) -> list[tuple[slice, Any]]:
        """The matrix cut into runs of rows, or for CSC of columns, with about equal entries."""
        a = self.source
        least = _ENTRIES_PER_STRIP
        if a.format == "csc":
            least = max(least, _LEAST_ENTRIES_PER_SUM * a.shape[0])
        count = min(max(a.nnz // least, 1), _MOST_STRIPS)
        count = 2 ** (count.bit_length() - 1)
        inner = np.searchsorted(a.indptr, np.arange(1, count) * (a.nnz // count))
        cuts = [0, *inner.tolist(), len(a.indptr) - 1]
        return [(slice(*ends), _strip(a, *ends)) for ends in itertools.pairwise(cuts)]


def _strip(a: Any, start: int, stop: int) -> Any:
    """A run of rows or columns that shares the entries. SciPy's own slices would copy them."""
    shape = (stop - start, a.shape[1]) if a.format == "csr" else (a.shape[0], stop - start)
    strip, entries = type(a)(shape, dtype=a.dtype), slice(a.indptr[start], a.indptr[stop])
    strip.data, strip.indices = a.data[entries], a.indices[entries]
    strip.indptr = a.indptr[start : stop + 1] - a.indptr[start]
    return strip


def as_csc(size: int, positions: np.ndarray, values: np.ndarray) -> Any:
    """A sparse sketch as a SciPy matrix. Its indices are unsorted, and may be repeated."""
    nonzeros, n = positions.shape
    starts = np.arange(0, positions.size + 1, nonzeros, dtype=np.int32)
    return scipy.sparse.csc_array((values.T.ravel(), positions.T.ravel(), starts), shape=(size, n))
