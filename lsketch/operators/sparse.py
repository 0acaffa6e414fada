"""A SciPy sparse matrix, which is never made dense."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy
from numpy.typing import DTypeLike

from lsketch import kernels
from lsketch.backend.arrays import abs2
from lsketch.core.matrices import double_dtype, minus_row, rough_mean
from lsketch.operators.base import Centering, NormalProduct, Operator, add_up, norm_from_energies
from lsketch.runtime.threads import over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

# SciPy adds up term after term. In float32, two million terms of one sign are 0.6% off.
_LONGEST_SINGLE_SUM = 2**13
# The kernels avoid that with a sum for each run of rows, which pays from this density on.
_ROWS_PER_SUM = 2**10
_LEAST_DENSITY = 2**-8
# What SciPy takes for one entry of a product with a vector, and for one pair of entries of a Gram
# matrix, in multiply-adds at the speed of BLAS.
_COST_OF_AN_ENTRY = 12
_COST_OF_A_PAIR = 200
_COST_ON_KERNELS = 3  # of an entry
_CACHE_LINE = 64  # The kernels take as long for one column as for a line of them.
_ENTRIES_PER_STRIP = 2**15
_MOST_STRIPS = 8
_MOST_COPIED_ENTRIES = 2**24
_SAMPLED_ENTRIES = 2**12
_SAFE_SIZES = (1e-20, 1e20)  # of entries, between which the reciprocal is a normal float32
_BYTES_OF_WORK = 2  # a dense product reads this many bytes while SciPy does one multiply-add
_BYTES_TO_SCATTER = 8  # the work of moving one entry to its bucket, in the same unit
_LEAST_ENTRIES_PER_SUM = 32  # in a strip of columns, for each row of its partial product


class Sparse(Operator):
    """A CSR array, or its transpose. The kernels multiply it if they can, and otherwise SciPy."""

    @property
    def block_width(self) -> int:
        """The columns of Lanczos's block."""
        return _CACHE_LINE // self.source.dtype.itemsize if self._is_on_kernels else 8

    @property
    def search_width(self) -> int:
        """The columns of the search. SciPy multiplies one six times as fast as two."""
        return self.block_width if self._is_on_kernels else 1

    @functools.cached_property
    def T(self) -> Self:
        """The transpose. It is cached, so that its `_strips` are computed only once."""
        return type(self)(self.source.T, self.dtype)

    @property
    def product_cost(self) -> float:
        """The work of a product with one column."""
        return (_COST_ON_KERNELS if self._is_on_kernels else _COST_OF_AN_ENTRY) * self.source.nnz

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, which multiplies all pairs of entries in each row."""
        a = self.source
        lengths = np.diff(a.indptr) if a.format == "csr" else np.bincount(a.indices)
        return _COST_OF_A_PAIR * float(np.square(lengths, dtype=float).sum())

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`, and with repeated entries added up.

        If a sum would have very many terms, they are stored and summed in double precision.
        """
        a = self.source.astype(dtype, copy=not self.source.has_canonical_format)
        cast = type(self)(a, np.dtype(dtype))
        if dtype != double_dtype(dtype) and cast._longest_sum() > _LONGEST_SINGLE_SUM:
            cast = type(self)(self.source.astype(double_dtype(dtype)), cast.dtype)
        cast.source.sum_duplicates()
        return cast

    def entries(self) -> np.ndarray:
        """The non-zeros."""
        return self.source.data

    def centering(self, dtype: DTypeLike) -> Centering:
        """Mostly filled columns are centred in their entries, and the others in each product."""
        n, origin = self.shape[0], rough_mean(self.source)
        moved = dataclasses.replace(self, source=minus_row(self.source, origin)).astype(dtype)
        return Centering(moved, origin, np.ones(n) @ moved.source / n)  # this sum is in float64

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`, strip by strip. The strips, and so the result, do not depend on the cores."""
        a, is_by_rows = self.source, self.source.format == "csr"
        if by_rows := vars(self).get("_as_csr"):  # Gathering needs less memory than scattering.
            return by_rows.times(x)
        if self._suits_kernels(x):
            x, y = _as_factor(x, a.dtype), np.empty((a.shape[0], x.shape[1]), a.dtype)
            blocks = (x, y, None) if is_by_rows else (None, x, y)
            kernels.sparse_products(a, self._cuts, *blocks)
            return y.astype(self.dtype, copy=False)
        x = np.ascontiguousarray(x, np.promote_types(a.dtype, x.dtype))
        if x.shape[1] == 1:
            return (a @ x).astype(self.dtype, copy=False)
        strips = self._strips

        def products(some: slice) -> list[np.ndarray]:
            return [strip @ (x if is_by_rows else x[span]) for span, strip in strips[some]]

        work = self.source.nnz * (x.shape[1] + 4) * _BYTES_OF_WORK
        parts = itertools.chain.from_iterable(over_pieces(products, len(strips), work))
        if is_by_rows:
            return np.concatenate(list(parts), dtype=self.dtype)
        return add_up(parts).astype(self.dtype, copy=False)

    def normal_times(self, x: Inexact[np.ndarray, "d m"], keeps_image: bool) -> NormalProduct:
        """`A' A x`, in one read of the matrix in CSR form."""
        size = self._largest
        is_in_range = _SAFE_SIZES[0] < size < _SAFE_SIZES[1]
        is_suited = self.source.dtype == self.dtype and self._suits_kernels(x) and is_in_range
        if not is_suited or (self.source.format == "csc" and self._as_csr is None):
            return super().normal_times(x, keeps_image)
        if self.source.format == "csc":
            return self._as_csr.normal_times(x, keeps_image)
        a = self.source
        image = np.empty((a.shape[0], x.shape[1]), a.dtype) if keeps_image else None
        product = np.empty(x.shape, a.dtype)
        kernels.sparse_products(a, self._cuts, _as_factor(x, a.dtype), image, product, 1 / size)
        return NormalProduct(size, image, product)

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`."""
        if isinstance(sketch, np.ndarray):
            return super().sketched_by(sketch)
        has_even_columns = 0 < sketch.nnz == int(np.diff(sketch.indptr).max()) * self.shape[0]
        if self.source.format == "csr" and has_even_columns:
            return _scattered(sketch, self.source).astype(self.dtype, copy=False)
        return (sketch.tocsr() @ self.source).toarray().astype(self.dtype, copy=False)

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        a = self.source.astype(np.promote_types(self.dtype, np.float64), copy=False)
        return (a.conj(copy=False).T @ a).toarray()

    def to_array(self) -> Inexact[np.ndarray, "n d"]:
        """The entries, with the zeros."""
        return self.source.toarray()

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
    def _is_on_kernels(self) -> bool:
        return kernels.reads_csr(self.source)

    def _suits_kernels(self, x: np.ndarray) -> bool:
        return self._is_on_kernels and x.size > 0 and np.can_cast(x.dtype, self.source.dtype)

    @functools.cached_property
    def _as_csr(self) -> Any:
        """A copy of a CSC matrix by rows, or None if that would take much memory."""
        if self.source.nnz > _MOST_COPIED_ENTRIES:
            return None
        self.source.check_format()  # SciPy's conversion would trust the indices.
        return type(self)(self.source.tocsr(), self.dtype)

    @functools.cached_property
    def _largest(self) -> Any:
        """The size of a large entry. A sample will do, as it only keeps squares in range."""
        data = self.source.data
        return abs(data[:: len(data) // _SAMPLED_ENTRIES + 1]).max(initial=0)

    @property
    def _has_short_strips(self) -> bool:
        """Whether the kernels make a sum of its own for each run of rows."""
        return self._is_on_kernels and self.source.nnz >= _LEAST_DENSITY * math.prod(self.shape)

    def _longest_sum(self) -> int:
        """The most terms that a product adds one after another, or zero if surely few."""
        a = self.source
        if self._has_short_strips or min(a.nnz, max(a.shape)) <= _LONGEST_SINGLE_SUM:
            return 0
        return max(np.diff(a.indptr).max(), np.bincount(a.indices).max())

    @functools.cached_property
    def _cuts(self) -> np.ndarray:
        """Where the rows, or for CSC the columns, are cut into strips of about equal entries."""
        a, least = self.source, _ENTRIES_PER_STRIP
        lines, across = a.shape if a.format == "csr" else a.shape[::-1]
        if a.format == "csc" or self._is_on_kernels:  # each strip has a partial product
            least = max(least, _LEAST_ENTRIES_PER_SUM * across)
        count = min(max(a.nnz // least, 1), _MOST_STRIPS)
        count = 2 ** (count.bit_length() - 1)
        inner = np.searchsorted(a.indptr, np.arange(1, count) * (a.nnz // count))
        is_long = a.dtype == np.float32 and lines > _LONGEST_SINGLE_SUM
        if is_long and self._has_short_strips:
            return np.append(np.arange(0, lines, _ROWS_PER_SUM, dtype=np.int64), lines)
        return np.concatenate([[0], inner, [lines]], dtype=np.int64)

    @functools.cached_property
    def _strips(self) -> list[tuple[slice, Any]]:
        ends = itertools.pairwise(self._cuts.tolist())
        return [(slice(*pair), strip_of(self.source, *pair)) for pair in ends]


def _as_factor(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return x.astype(dtype, copy=not x.flags.aligned or x.dtype != dtype)


def _scattered(sketch: Any, a: Any) -> np.ndarray:
    """`S A` for a CSR matrix, and a sketch with equally many non-zeros in each column.

    The result is dense, so each entry is added to its buckets, with no sorting.
    """
    shape = sketch.shape[0], a.shape[1]
    positions, values = (x.reshape(a.shape[0], -1).T for x in (sketch.indices, sketch.data))

    def of_rows(span: slice) -> np.ndarray:
        start, stop = span.start, span.stop
        entries = slice(a.indptr[start], a.indptr[stop])
        # Find each entry's row. `numpy.repeat` would take longer than the product itself.
        rows = np.bincount(a.indptr[start + 1 : stop + 1] - entries.start)[:-1].cumsum()
        buckets, weights = positions[:, span].take(rows, axis=1), values[:, span].take(rows, axis=1)
        columns = np.broadcast_to(a.indices[entries], buckets.shape)
        moved = (weights * a.data[entries]).ravel(), (buckets.ravel(), columns.ravel())
        return scipy.sparse.coo_array(moved, shape=shape).toarray()

    most = min(max(a.nnz // math.prod(shape), 2), _MOST_STRIPS)  # each has a result of its own
    return add_up(over_pieces(of_rows, a.shape[0], _BYTES_TO_SCATTER * a.nnz, most))


def strip_of(a: Any, start: int, stop: int) -> Any:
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
