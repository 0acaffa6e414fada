"""The principal components of a NumPy or SciPy matrix: exactly, or from a sketch."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.utils import assert_all_finite

from lsketch.core.implicit.centered import (
    Centered,
    minus_row,
    rough_mean,
    sparse_column_sums,
    without_mean,
)
from lsketch.core.implicit.in_place import InPlace
from lsketch.core.linalg.blas_threads import one_blas_thread
from lsketch.core.matrices import HostMatrix, largest_magnitude, out_of_range
from lsketch.core.parallel.threads import over_stretches
from lsketch.core.products import Implicit
from lsketch.estimators.common import SMALL, Spectrum, precision_of
from lsketch.sketches.base import Sketch
from lsketch.sketches.on_host import as_csc
from lsketch.sketches.random import draw_nonzeros_on_host
from lsketch.solvers.svd.variances import Refined, refine_variances, start_from

_TILE_ENTRIES = 2**18
_LANE_WIDTH = 16  # a dense product takes as long as the next multiple of this many columns
_LEAST_SPARE_VECTORS = 12
_ROWS_PER_BUCKET = 8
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
        if self._squared_mean() > raw_norm * _MOST_MEAN / (_MOST_MEAN + 1):
            self._origin = rough_mean(x)
            self._x = minus_row(x, self._origin)
            self._offset, raw_norm = _moments(self._x)
        self.squared_norm = max(raw_norm - self._squared_mean(), 0)

    def suits_a_sketch(self, rank: int) -> bool:
        """Whether iterating is faster than an exact method."""
        n, d = self._x.shape
        return n * d > SMALL and min(n, d) > _LEAST_WIDTHS * _width_for(rank)

    def exact(self, rank: int) -> Spectrum:
        """By one of scikit-learn's exact solvers, in float64."""
        x: Any = self._x.astype(np.float64)
        n, d = x.shape
        if self.squared_norm == 0:
            return self._spectrum(np.zeros(rank), np.eye(rank, d))
        if n >= 10 * d and n * d > SMALL // 16:
            fit = PCA(rank, svd_solver="covariance_eigh").fit(x)
            s = fit.singular_values_
            if scipy.sparse.issparse(x) or s[-1] > _GRAM_RANGE * s[0]:
                return self._spectrum(s, fit.components_)
        if min(n, d) > max(500, 10 * rank):
            fit = PCA(rank, svd_solver="arpack", random_state=0).fit(x)
        else:
            dense = x.toarray() if scipy.sparse.issparse(x) else x
            fit = PCA(rank, svd_solver="full", copy=False).fit(dense)
        return self._spectrum(fit.singular_values_, fit.components_)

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
        with precision_of(self._x.dtype), one_blas_thread():
            a = without_mean(InPlace(self._x, self._x.dtype), self._offset)
            a = a.T if is_of_columns else a
            width = _width_for(rank)
            guess: Any = rng.standard_normal((a.shape[1], width), a.dtype)
            start = start_from(self._sketch_of(rng, sketch, a, width), guess)
            refined = refine_variances(a, start, rank, tolerance, most)
        if self._x.dtype == np.float32 and not refined.s[-1] > _FLOAT32_RANGE * refined.s[0]:
            self._x = self._x.astype(np.float64)
            self._offset, _ = _moments(self._x)
            return self.sketched(rng, sketch, rank, tolerance, most)
        return self._spectrum(refined.s, refined.u.T if is_of_columns else refined.vt), refined

    def _sketch_of(
        self, rng: np.random.Generator, sketch: Sketch | None, a: Centered, width: int
    ) -> Implicit:
        """A wide CountSketch where that takes one quick read, and otherwise a narrow Gaussian."""
        x, n = self._x, a.shape[0]
        if sketch is None and isinstance(x, np.ndarray) and x.flags.c_contiguous:
            size = max(n // _ROWS_PER_BUCKET, 2 * width)
            buckets = as_csc(size, *draw_nonzeros_on_host(rng, size, n, x.dtype)).tocsr()
            sums = np.vstack(over_stretches(lambda rows: buckets[rows] @ x, size, x.nbytes))
            left: Any = buckets.sum(axis=1)[:, None]
            return Centered(InPlace(sums, x.dtype), x.dtype, left, a.right)
        weights: Any = rng.standard_normal((n, width), x.dtype)
        parts = [np.asarray(a.T.times(weights)).T]
        if sketch is not None:  # the random rows stay, so that no direction is hidden
            parts = [_FAINT * _unit_scale(parts[0]), _unit_scale(np.asarray(sketch.apply(a)))]
        return InPlace(np.vstack(parts), x.dtype)

    def _squared_mean(self) -> float:
        return self._x.shape[0] * float(self._offset @ self._offset)

    def _spectrum(self, s: np.ndarray, vt: np.ndarray) -> Spectrum:
        return Spectrum(s, vt, self._origin + self._offset, self.squared_norm, self._x.shape[0])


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
        sums, squares = zip(*over_stretches(add_up, len(lines), x.nbytes), strict=True)
        return np.sum(sums, axis=0) / n, sum(squares)
