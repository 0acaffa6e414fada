"""Robust PCA: a matrix as the sum of one of low rank and a sparse one."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from lsketch.core.checks import check_count, check_positive
from lsketch.core.matrices import (
    as_concrete_matrix,
    double_dtype,
    is_column_major,
    largest_magnitude,
    real_dtype,
    working_dtype,
)
from lsketch.decomposition.numpy_svd import svd_on_host
from lsketch.decomposition.result import SVD, Progress
from lsketch.operators.dense import ALL, Dense, spans, tile_height
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import over_pieces
from lsketch.subspace.goal import Goal

_FIRST_THRESHOLD = 0.8  # of the top singular value
_SHRINKING = 1.5  # each step divides the threshold by this
_MOST_STEPS = 400  # enough for outliers of 1e38 on data near one
_WIDEST_TILE, _LEAST_TILE_ROWS = 4096, 64
_SVD_SHARE = 0.05  # the error that an SVD may have, as a share of the last mismatch `|A - L - S|`
_TOLERANCES = {4: 1e-5, 8: 1e-7}  # by the bytes of a float
_LOW_RANK_SLACK = 100  # the mismatch may be this many tolerances of the low-rank part's own norm
_SINGLE_RANGE = 1e12  # with entries this far above the typical, squares of float32 would underflow
_LEAST_TOLERANCE = 4  # in units of eps


@dataclasses.dataclass(frozen=True, eq=False)
class RobustPCA:
    """The two parts of a matrix. With `u, s, vt = low_rank`, it is about `(u * s) @ vt + sparse`.

    Attributes:
        low_rank: The SVD of the part of low rank. Its `error` is the norm of the rest.
        sparse: The outliers, as a dense array that is exactly zero elsewhere.
        iterations: The steps taken, each with one SVD.
        converged: Whether the parts add up to the matrix, within the tolerance.
        reason: Why it stopped, in words.
    """

    low_rank: SVD
    sparse: np.ndarray
    iterations: int
    converged: bool
    reason: str


def robust_pca(
    a: Any, *, sparse_weight: float | None = None, tolerance: float | None = None, seed: int = 0
) -> RobustPCA:
    """Splits a matrix into one of low rank and sparse outliers, such as a video's moving objects.

    This is principal component pursuit: it minimises `|L|_* + sparse_weight |S|_1` with
    `L + S = A`. If L is spread out and the outliers' places are random, that recovers both exactly
    ([Candès, Li, Ma and Wright, 2011](https://arxiv.org/abs/0912.3599), Theorem 1.1). The method is
    the inexact augmented Lagrangian of [Lin, Chen and Ma (2010)](https://arxiv.org/abs/1009.5055),
    which on other data stops a little above the minimum. It needs two float arrays of A's size.

    Args:
        a: A dense matrix of shape (n, d), real or complex. Integers of up to 16 bits are solved in
            float32, and wider ones in float64.
        sparse_weight: By default `1 / sqrt(max(n, d))`. A larger one gives fewer outliers and a
            higher rank.
        tolerance: It stops at `|A - L - S|_F <= tolerance * min(|A|_F, 100 |L|_F)`, so that huge
            outliers cannot hide L. By default it is 1e-7, and 1e-5 in single precision.
        seed: The seed of the SVDs' random vectors.

    Returns:
        A `RobustPCA` of NumPy arrays. If it has not `converged`, it also warns.

    Examples:
        >>> a = np.ones((40, 30))
        >>> a[3, 4] = 9
        >>> parts = lsketch.robust_pca(a)
        >>> len(parts.low_rank.s), np.argwhere(parts.sparse).tolist()
        (1, [[3, 4]])
    """
    result = separate(a, sparse_weight, tolerance, seed)
    if not result.converged:
        warnings.warn(
            f"robust_pca has not converged. {result.reason}", RuntimeWarning, stacklevel=2
        )
    return result


@one_blas_thread()
def separate(
    a: Any, weight: float | None, tolerance: float | None, seed: int, progress: Progress = None
) -> RobustPCA:
    """`robust_pca` with no warning. It calls `progress` after each step."""
    a = as_concrete_matrix(a, "robust_pca")
    if not isinstance(a, np.ndarray):
        raise TypeError("a is sparse, but both of its parts are dense arrays: pass a.toarray().")
    dtype = working_dtype(a.dtype, x64=True)
    if weight is None:
        weight = 1 / math.sqrt(max(a.shape))
    if tolerance is None:
        tolerance = _TOLERANCES[real_dtype(dtype).itemsize]
    check_positive("sparse_weight", weight)
    check_positive("tolerance", tolerance)
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    is_transposed = is_column_major(a)
    pursuit = _Pursuit(a.T if is_transposed else a, dtype, float(weight))
    result = pursuit.run(float(tolerance), random, progress)
    low_rank, sparse = result.low_rank, result.sparse
    if is_transposed:
        transposed = {"u": low_rank.vt.T, "vt": low_rank.u.T, "mean": np.zeros(a.shape[1], dtype)}
        low_rank, sparse = dataclasses.replace(low_rank, **transposed), sparse.T
    return dataclasses.replace(result, low_rank=low_rank.with_fixed_signs(), sparse=sparse)


class _Pursuit:
    """The iteration on a row-major matrix A, in units of its largest entry.

    The paper's multiplier Y and penalty mu are not kept. The threshold is `1 / mu`, and `target`
    is `A - S + Y / mu`, whose SVD with shrunk values is the next L.
    """

    def __init__(self, a: np.ndarray, dtype: np.dtype, weight: float) -> None:
        self._a, self._weight = a, weight
        self._largest = largest_magnitude(a, "a")
        self._unit = 2.0 ** (math.frexp(self._largest)[1] - 1)  # dividing by this is exact
        self._dtype = dtype
        sample = abs(a[:: len(a) // 64 + 1, :: a.shape[1] // 64 + 1])
        if sample.any() and self._largest > _SINGLE_RANGE * float(np.median(sample[sample > 0])):
            dtype = double_dtype(dtype)
        self._target = self._in_units(slice(None), dtype)
        self._sparse = np.zeros(a.shape, dtype)

    def run(self, tolerance: float, random: np.random.Generator, progress: Progress) -> RobustPCA:
        """Alternates the SVD and `_update`, with a falling threshold, until the parts add up."""
        dtype, shape = self._target.dtype, self._target.shape
        target, eps = Dense(self._target, dtype, may_copy=False), float(np.finfo(dtype).eps)
        svd, _ = svd_on_host(target, Goal(1, rtol=0.01), dtype, False, None, random)
        top, norm = float(svd.s[0]), math.hypot(svd.s[0], svd.error)
        if top == 0:
            return RobustPCA(_shrunk(svd, 0), self._sparse, 0, True, "The matrix is zero.")
        # The first multiplier is the largest multiple of A that is feasible in the dual problem.
        threshold = _FIRST_THRESHOLD * top
        self._target *= _SHRINKING * threshold / max(top, self._largest / self._unit / self._weight)
        low_rank = _shrunk(svd, top)
        mismatch, target_norm = self._update(low_rank, threshold)
        reachable = max(tolerance, _LEAST_TOLERANCE * eps)
        rounding = Goal(1, 0, length=max(shape)).rounding(eps)
        steps = 0
        while steps == 0 or (
            self._relative_mismatch(mismatch, norm, low_rank) > reachable and steps < _MOST_STEPS
        ):
            floor = 2 * rounding * max(svd.s.max(initial=0), threshold)
            atol = min(_SVD_SHARE * mismatch / math.sqrt(len(svd.s) + 1), threshold / 10)
            goal = Goal(
                min(shape), 4 * eps, threshold=threshold, atol=max(atol, floor), norm=target_norm
            )
            start = svd.u, svd.vt
            svd, _ = svd_on_host(target, goal, dtype, False, start, random, is_draft=True)
            low_rank = _shrunk(svd, threshold)
            threshold /= _SHRINKING
            mismatch, target_norm = self._update(low_rank, threshold)
            steps += 1
            if progress:
                progress()
        return self._result(
            low_rank, steps, self._relative_mismatch(mismatch, norm, low_rank), tolerance
        )

    def _relative_mismatch(self, mismatch: float, norm: float, low_rank: SVD) -> float:
        """The figure that the tolerance bounds: `|A - L - S|` over the norm of A, or of L."""
        if len(low_rank.s):
            return mismatch / min(norm, _LOW_RANK_SLACK * math.hypot(*low_rank.s))
        # While L is zero, a small mismatch may be the whole true L, beside far larger outliers.
        is_all_sparse = np.count_nonzero(self._sparse) == np.count_nonzero(self._a)
        return mismatch / norm if is_all_sparse else 1.0

    def _update(self, low_rank: SVD, threshold: float) -> tuple[float, float]:
        """Updates S and the target for a new L, and returns `|A - L - S|` and `|target|`.

        All entrywise work is done on one tile before the next, so the arrays are read only once.
        """
        (n, d), bound = self._a.shape, self._weight * threshold
        width = math.ceil(d / math.ceil(d / _WIDEST_TILE))
        bands = [(x, np.array(low_rank.vt[:, x], order="C")) for x in spans(ALL, d, width)]

        def update_tile(tile: tuple[slice, slice], low: np.ndarray) -> tuple[float, float]:
            # `low` is this tile of the new L, and `multiplier` becomes `Y / mu` for the new mu.
            multiplier = self._target[tile] - low
            multiplier *= 1 / _SHRINKING
            rest = self._in_units(tile, low.dtype)
            rest -= low
            rest += multiplier
            # Soft thresholding gives the new S: what is left of `rest` beyond its clipped part.
            clipped = _clip(rest, bound)
            np.subtract(rest, clipped, out=self._sparse[tile])
            low += clipped
            self._target[tile] = low
            clipped -= multiplier  # this is A - L - S
            return np.vdot(clipped, clipped).real, np.vdot(low, low).real

        def update_rows(some: slice) -> Any:
            squares = []
            for rows in spans(some, n, tile_height(width, _LEAST_TILE_ROWS)):
                left = low_rank.u[rows] * low_rank.s
                squares += [update_tile((rows, columns), left @ right) for columns, right in bands]
            return np.sum(squares, 0, np.float64)

        mismatch, norm = np.sqrt(np.sum(over_pieces(update_rows, n, 4 * self._target.nbytes), 0))
        return float(mismatch), float(norm)

    def _in_units(self, tile: Any, dtype: np.dtype) -> np.ndarray:
        return np.divide(self._a[tile], self._unit, dtype=dtype, order="C")

    def _result(self, low_rank: SVD, steps: int, mismatch: float, tolerance: float) -> RobustPCA:
        error = low_rank.s.dtype.type(self._unit * Dense(self._sparse, self._sparse.dtype).norm())
        self._sparse *= self._unit
        converged = mismatch <= tolerance
        reason = f"The parts add up to the matrix within a share of {mismatch:.2g}"
        reason += "." if converged else ": raise the tolerance, or pass more precise data."
        changes = {"s": self._unit * low_rank.s, "error": error, "converged": converged}
        low_rank = dataclasses.replace(low_rank, **changes)
        sparse = self._sparse.astype(self._dtype, copy=False)
        return RobustPCA(low_rank.astype(self._dtype), sparse, steps, converged, reason)


def _shrunk(svd: SVD, threshold: float) -> SVD:
    """Soft thresholding: subtracts the threshold from the values, and drops those below it."""
    count = int((svd.s > threshold).sum())
    u, s, vt, residuals = svd.u[:, :count], svd.s[:count], svd.vt[:count], svd.residuals[:count]
    return dataclasses.replace(svd, u=u, s=s - threshold, vt=vt, residuals=residuals)


def _clip(x: np.ndarray, bound: float) -> np.ndarray:
    """Shortens each entry to a magnitude of at most `bound`."""
    if x.dtype.kind == "c":
        return x * (bound / np.maximum(abs(x), bound))
    return x.clip(-bound, bound)
