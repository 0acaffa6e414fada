"""The principal components of a NumPy or SciPy matrix: exactly, or from a sketch."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.utils import assert_all_finite

from lsketch.core.matrices import HostMatrix, largest_magnitude, out_of_range
from lsketch.estimators.common import SMALL, Spectrum, remainder_by_difference
from lsketch.operators import on_host
from lsketch.operators.base import Operator
from lsketch.operators.centered import minus_row, rough_mean, sparse_column_sums, without_mean
from lsketch.operators.sparse import as_csc
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import over_pieces
from lsketch.sketches.base import Sketch, host_matrix
from lsketch.sketches.random import draw_nonzeros_on_host
from lsketch.subspace.gram import whole_spectrum
from lsketch.subspace.starts import rough_iterations
from lsketch.subspace.variances import Refined, refine_variances

_TILE_ENTRIES = 2**18
_LANE_WIDTH = 16  # a dense product takes as long as the next multiple of this many columns
_LEAST_SPARE_VECTORS = 12
_ROWS_PER_BUCKET = 8
_ROUNDS_ON_THE_SKETCH = 2
_MOST_MEASURED = 2**28  # entries
_FAINT = 0.05  # the weight of random rows beside a learned sketch
_LEAST_WIDTHS = 8  # with fewer rows or columns than this many bases, the Gram matrix is faster
_MOST_MEAN = 16  # times the variance; a larger squared mean is taken out of the entries
_FLOAT32_RANGE = 1e-4  # a singular value below this share of the top one needs float64
_GRAM_RANGE = 1e-6  # and one below this is lost in a Gram matrix of float64


class CenteredData:
    """A matrix with its mean and total variance. It is copied only if the mean is large.

    Raises:
        ValueError: If it is not finite.
    """

    def __init__(self, x: HostMatrix) -> None:
        self._x, self._origin = x, np.zeros(x.shape[1])
        self._offset, raw_norm = _moments(x)
        limits = np.finfo(x.dtype)
        if not limits.tiny / limits.eps**2 < raw_norm < limits.max * limits.eps:
            assert_all_finite(x, input_name="X")
            if x.dtype == np.float32:
                self._x = x = x.astype(np.float64)
                self._offset, raw_norm = _moments(x)
            elif magnitude := largest_magnitude(x, "X"):
                raise out_of_range("X", magnitude, x.dtype)
        # The second round takes out what the first has rounded. A sparse matrix, which is cheap to
        # copy, always gets the first.
        for is_due in (scipy.sparse.issparse(x), False):
            if is_due or self._has_large_mean(raw_norm):
                origin = rough_mean(self._x)
                self._x = minus_row(self._x, origin)
                self._origin += origin
                self._offset, raw_norm = _moments(self._x)
        self.squared_norm = max(raw_norm - self._squared_mean(), 0)
        self._rounding = raw_norm * float(np.finfo(self._x.dtype).eps)

    @property
    def must_stay_sparse(self) -> bool:
        """Whether a dense copy would be large."""
        return scipy.sparse.issparse(self._x) and math.prod(self._x.shape) > SMALL

    def suits_a_sketch(self, rank: int) -> bool:
        """Whether iterating is faster than an exact method."""
        n, d = self._x.shape
        is_large = n * d > SMALL and min(n, d) > _LEAST_WIDTHS * _width_for(rank)
        return is_large and self.squared_norm > 0

    def exact(self, rank: int) -> Spectrum:
        """By the fastest exact method for the shape, in float64."""
        x: Any = self._x.astype(np.float64)
        n, d = x.shape
        if self.squared_norm == 0:
            return self._spectrum(np.zeros(rank), np.eye(rank, d))
        if n >= 10 * d and n * d > SMALL // 16:
            with one_blas_thread():
                s, vt = whole_spectrum(on_host(x).centered(x.dtype)[0].gram())
            if self.must_stay_sparse or s[rank - 1] > _GRAM_RANGE * s[0]:
                return self._spectrum(s, vt)
        is_few = min(n, d) > max(500, 10 * rank)
        if is_few or (self.must_stay_sparse and 2 * rank < min(n, d)):
            fit = PCA(rank, svd_solver="arpack", random_state=0).fit(x)
            return self._spectrum(fit.singular_values_, fit.components_)
        dense = x.toarray() if scipy.sparse.issparse(x) else x
        dense -= dense.mean(axis=0)
        _, s, vt = scipy.linalg.svd(dense, full_matrices=False, overwrite_a=True)
        return self._spectrum(s, vt)

    def sketched(
        self,
        rng: np.random.Generator,
        sketch: Sketch | None,
        rank: int,
        tolerance: float,
        most: int,
    ) -> tuple[Spectrum, Refined]:
        """From a sketch of the rows or the columns, by default a random one, and iterations."""
        is_of_columns = sketch is not None and sketch.shape[1] != self._x.shape[0]
        with one_blas_thread(), np.errstate(all="ignore"):
            a = without_mean(on_host(self._x).astype(self._x.dtype), self._offset)
            a = a.T if is_of_columns else a
            width = _width_for(rank)
            sketched = self._sketch_of(rng, sketch, a, width)
            guess = _random_vectors(rng, len(sketched), width, a.dtype)
            rounds = _ROUNDS_ON_THE_SKETCH + 1 if len(sketched) > width else 0
            start = rough_iterations(on_host(sketched), guess, rounds)
            refined = refine_variances(a, start, rank, tolerance, most)
        if self._x.dtype == np.float32 and not refined.s[-1] > _FLOAT32_RANGE * refined.s[0]:
            self._x = self._x.astype(np.float64)
            self._offset, _ = _moments(self._x)
            return self.sketched(rng, sketch, rank, tolerance, most)
        return self._spectrum(refined.s, refined.u.T if is_of_columns else refined.vt), refined

    def _sketch_of(
        self, rng: np.random.Generator, sketch: Sketch | None, a: Operator, width: int
    ) -> np.ndarray:
        """A wide CountSketch where that takes one quick read, and otherwise a narrow dense one."""
        x, n = self._x, a.shape[0]
        if sketch is None and isinstance(x, np.ndarray) and x.flags.c_contiguous:
            size = max(n // _ROWS_PER_BUCKET, 2 * width)
            return a.sketched_by(as_csc(size, *draw_nonzeros_on_host(rng, size, n, x.dtype)))
        random_rows = a.adjoint_times(_random_vectors(rng, n, width, x.dtype)).T
        if sketch is None:
            return random_rows
        # The random rows stay, so that no direction is hidden.
        learned_rows = a.sketched_by(host_matrix(sketch))
        return np.vstack([_FAINT * _unit_scale(random_rows), _unit_scale(learned_rows)])

    def _has_large_mean(self, raw_norm: float) -> bool:
        return self._squared_mean() > raw_norm * _MOST_MEAN / (_MOST_MEAN + 1)

    def _squared_mean(self) -> float:
        return self._x.shape[0] * float(self._offset @ self._offset)

    def _spectrum(self, s: np.ndarray, vt: np.ndarray) -> Spectrum:
        n, d = self._x.shape
        remainder = remainder_by_difference(self.squared_norm, s, self._rounding)
        if len(s) == min(n, d):
            remainder = 0.0
        elif remainder is None:
            remainder = self._measure_remainder(vt)
        return Spectrum(s, vt, self._origin + self._offset, self.squared_norm, remainder, n)

    def _measure_remainder(self, vt: np.ndarray) -> float:
        """The squared norm outside the span of `vt`: of all rows, or of a large sample, scaled."""
        x: Any = self._x
        n, d = x.shape
        basis = np.linalg.qr(vt.T.astype(np.float64))[0]
        rows = x[:: math.ceil(n * d / _MOST_MEASURED)]
        step, total = max(_TILE_ENTRIES // d, 1), 0.0
        for start in range(0, rows.shape[0], step):
            tile = rows[start : start + step]
            tile = (tile.toarray() if scipy.sparse.issparse(tile) else tile) - self._offset
            total += float(((tile - tile @ basis @ basis.T) ** 2).sum())
        return total * n / rows.shape[0]


def _random_vectors(rng: np.random.Generator, length: int, count: int, dtype: Any) -> Any:
    """Uniform entries start an iteration as well as Gaussian ones, and are drawn faster."""
    return 2 * rng.random((length, count), dtype) - 1


def _unit_scale(x: np.ndarray) -> np.ndarray:
    return x / (np.abs(x).max() or 1)


def _width_for(rank: int) -> int:
    least = rank + max(_LEAST_SPARE_VECTORS, rank // 3)
    return _LANE_WIDTH * math.ceil(least / _LANE_WIDTH)


def _moments(x: Any) -> tuple[np.ndarray, float]:
    """The column means and the squared norm, in one read. Long sums are in float64."""
    n, d = x.shape
    if scipy.sparse.issparse(x):
        with np.errstate(all="ignore"):
            return sparse_column_sums(x) / n, float(np.square(x.data, dtype=np.float64).sum())
    is_by_rows = not x.flags.f_contiguous
    lines = x if is_by_rows else x.T
    step = max(_TILE_ENTRIES // lines.shape[1], 1)

    def add_up(stretch: slice) -> tuple[np.ndarray, float]:
        sums, squares = np.zeros(d), 0.0
        for start in range(stretch.start, stretch.stop, step):
            tile = lines[start : min(start + step, stretch.stop)]
            if is_by_rows:
                sums += np.ones(len(tile), x.dtype) @ tile
            else:
                sums[start : start + len(tile)] = tile.sum(axis=1)
            squares += float(np.vecdot(tile, tile).sum(dtype=np.float64))
        return sums, squares

    with one_blas_thread(), np.errstate(all="ignore"):
        sums, squares = zip(*over_pieces(add_up, len(lines), x.nbytes), strict=True)
        return np.sum(sums, axis=0) / n, sum(squares)
