"""Robust PCA: a matrix as the sum of one of low rank and a sparse one."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lsketch.backend.arrays import squared_distance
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
_SHRINKING = 1.5  # a step divides the threshold by this, or multiplies it, or leaves it
_MOST_STEPS = 2000  # Outliers of 1e38 on data near one take 250.
_MOST_BALANCED_STEPS = 1500
_GAP = 1e-3
_GAP_TO_FINISH = 0.9 * _GAP  # The last steps, which make the parts add up, may raise the objective.
# The threshold falls while the primal residual is above the first share of the dual one, and rises
# while it is below the second.
_PRIMAL_DOMINATES, _DUAL_DOMINATES = 0.1, 0.03
# Until it first rises, it also falls if a step leaves less than this of the primal residual.
_QUICK_FALL = 0.62
_FIRST_GAP_AT = (
    2e-3  # The gap is about as large as the dual residual, and is measured from here on.
)
_MOST_STEPS_BETWEEN_GAPS = 16
_NORM_RTOL = 2e-4
_LONGEST_FOR_GRAM = 1200
_SPARSE = 0.04  # Up to this share of the entries, outliers raise no doubt.
_SMALL = 0.3  # An entry below this share of the low-rank part's spread is no outlier.
_HEAVIER = 3  # the factor on the weight that a warning suggests
_SAMPLED_LINES = 500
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
        converged: Whether the parts add up to the matrix, within the tolerance, and `gap` is below
            0.001.
        reason: Why it stopped, in words.
        gap: The relative duality gap: the objective is at most this share above its minimum.
    """

    low_rank: SVD
    sparse: np.ndarray
    iterations: int
    converged: bool
    reason: str
    gap: float = 0.0


def robust_pca(
    a: Any, *, sparse_weight: float | None = None, tolerance: float | None = None, seed: int = 0
) -> RobustPCA:
    """Splits a matrix into one of low rank and sparse outliers, such as a video's moving objects.

    This is principal component pursuit: it minimises `|L|_* + sparse_weight |S|_1` with
    `L + S = A`. If L is spread out and the outliers' places are random, that recovers both exactly
    ([Candès, Li, Ma and Wright, 2011](https://arxiv.org/abs/0912.3599), Theorem 1.1). The method is
    the inexact augmented Lagrangian of [Lin, Chen and Ma (2010)](https://arxiv.org/abs/1009.5055),
    with a penalty that waits for the duality gap to close. It needs two float arrays of A's size.

    Args:
        a: A dense matrix of shape (n, d), real or complex. Integers of up to 16 bits are solved in
            float32, and wider ones in float64.
        sparse_weight: By default `1 / sqrt(max(n, d))`. A larger one gives fewer outliers and a
            higher rank.
        tolerance: It stops at `|A - L - S|_F <= tolerance * min(|A|_F, 100 |L|_F)`, so that huge
            outliers cannot hide L. By default it is 1e-7, and 1e-5 in single precision.
        seed: The seed of the SVDs' random vectors.

    Returns:
        A `RobustPCA` of NumPy arrays. It warns if that has not `converged`, and if the sparse part
        is not sparse, as happens on thin or noisy matrices.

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
    if doubt := doubt_about(result, sparse_weight):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return result


def default_weight(shape: tuple[int, ...]) -> float:
    """The `sparse_weight` of Candès et al."""
    return 1 / math.sqrt(max(shape))


def doubt_about(parts: RobustPCA, weight: float | None) -> str | None:
    """A warning if the sparse part is not sparse. Many outliers pass if they are clear of zero."""
    (n, d), (u, s, vt) = parts.sparse.shape, parts.low_rank
    rows, columns = slice(0, n, n // _SAMPLED_LINES + 1), slice(0, d, d // _SAMPLED_LINES + 1)
    low, sizes = (u[rows] * s) @ vt[:, columns], abs(parts.sparse[rows, columns])
    share, spread = np.mean(sizes > 0), np.median(abs(low - np.median(low.real)))
    small_share = np.mean((sizes > 0) & (sizes < _SMALL * spread))
    if share <= _SPARSE or (share <= 1 / 2 and small_share < share / 3):
        return None
    return (
        f"The sparse part is not sparse: {share:.0%} of its entries are not zero. So it holds "
        "noise, or on a thin matrix a part of the signal. If outliers are rarer than that, try "
        f"sparse_weight={_HEAVIER * (weight or default_weight((n, d))):.2g}."
    )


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
        weight = default_weight(a.shape)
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


class _Schedule:
    """When the threshold falls, and when the duality gap is measured, which is as dear as a step.

    The published method lowers the threshold in every step, which freezes L short of the minimum.
    Here it follows the balance of two relative residuals until the gap is closed: the primal one,
    `|A - L - S| / |A|`, and the dual one, `mu |change in L| / |Y|`.
    """

    def __init__(self) -> None:
        self.is_finishing = self._has_risen = False
        self._primals, self._dual = [math.inf], math.inf
        self._next_dual, self._waited = _FIRST_GAP_AT, 0

    def observe(self, primal: float, dual: float) -> None:
        self._primals.append(primal)
        self._dual = dual
        self._waited += 1

    def wants_gap(self) -> bool:
        is_near = self._dual < self._next_dual and self._primals[-1] < _FIRST_GAP_AT
        return not self.is_finishing and (is_near or self._waited >= _MOST_STEPS_BETWEEN_GAPS)

    def observe_gap(self, gap: float) -> None:
        self.is_finishing = gap <= _GAP_TO_FINISH or len(self._primals) > _MOST_BALANCED_STEPS
        self._next_dual, self._waited = self._dual * _GAP_TO_FINISH / max(gap, _GAP), 0

    def shrinking(self) -> float:
        before, primal = self._primals[-2:]
        is_quick = primal < _QUICK_FALL * before and not self._has_risen
        if self.is_finishing or is_quick or primal > _PRIMAL_DOMINATES * self._dual:
            return _SHRINKING
        if primal > _DUAL_DOMINATES * self._dual:
            return 1
        self._has_risen = True
        return 1 / _SHRINKING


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
        """Alternates the SVD and `_update`, until the gap is closed and the parts add up."""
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
        mismatch, multiplier_norm, target_norm = self._update(low_rank, threshold, _SHRINKING)
        reachable = max(tolerance, _LEAST_TOLERANCE * eps)
        rounding = Goal(1, 0, length=max(shape)).rounding(eps)
        schedule, bound, gap, steps = _Schedule(), 0.0, 1.0, 0
        while steps < _MOST_STEPS:
            steps += 1
            floor = 2 * rounding * max(svd.s.max(initial=0), threshold)
            atol = min(_SVD_SHARE * mismatch / math.sqrt(len(svd.s) + 1), threshold / 10)
            goal = Goal(
                min(shape), 4 * eps, threshold=threshold, atol=max(atol, floor), norm=target_norm
            )
            start = svd.u, svd.vt
            svd, _ = svd_on_host(target, goal, dtype, False, start, random, is_draft=True)
            before, low_rank = low_rank, _shrunk(svd, threshold)

            schedule.observe(mismatch / norm, _distance(before, low_rank) / (multiplier_norm or 1))
            if schedule.wants_gap():
                bound = max(bound, self._lower_bound(low_rank, threshold, random))
                schedule.observe_gap(1 - bound / self._objective(low_rank))
            shrinking = schedule.shrinking()
            threshold /= shrinking
            mismatch, multiplier_norm, target_norm = self._update(low_rank, threshold, shrinking)
            if progress:
                progress()
            share = self._relative_mismatch(mismatch, norm, low_rank)
            if schedule.is_finishing and share <= reachable:
                gap = max(1 - bound / self._objective(low_rank), 0)
                if gap < _GAP or steps > _MOST_BALANCED_STEPS:
                    break
                schedule.observe_gap(gap)  # The last steps have opened it again.
        return self._result(low_rank, steps, share, tolerance, gap)

    def _relative_mismatch(self, mismatch: float, norm: float, low_rank: SVD) -> float:
        """The figure that the tolerance bounds: `|A - L - S|` over the norm of A, or of L."""
        if len(low_rank.s):
            return mismatch / min(norm, _LOW_RANK_SLACK * math.hypot(*low_rank.s))
        # While L is zero, a small mismatch may be the whole true L, beside far larger outliers.
        is_all_sparse = np.count_nonzero(self._sparse) == np.count_nonzero(self._a)
        return mismatch / norm if is_all_sparse else 1.0

    def _update(self, low_rank: SVD, threshold: float, shrinking: float) -> list[float]:
        """Updates S and the target for a new L and a new threshold, which fell by `shrinking`.

        It returns the norms of `A - L - S`, of `Y / mu` and of the target.
        """

        def update(tile: tuple[slice, slice], low: np.ndarray) -> list[float]:
            multiplier = self._target[tile] - low  # This becomes `Y / mu` for the new mu.
            multiplier *= 1 / shrinking
            rest = self._in_units(tile, low.dtype)
            rest -= low
            rest += multiplier
            # Soft thresholding gives the new S: what is left of `rest` beyond its clipped part.
            clipped = clip(rest, self._weight * threshold)
            np.subtract(rest, clipped, out=self._sparse[tile])
            low += clipped
            self._target[tile] = low
            clipped -= multiplier  # this is A - L - S
            return [np.vdot(x, x).real for x in (clipped, multiplier, low)]

        return np.sqrt(self._sum_over_tiles(update, low_rank)).tolist()

    def _lower_bound(self, low_rank: SVD, threshold: float, random: np.random.Generator) -> float:
        """`<Z, A>` for a multiplier Z that is feasible: entries within the weight, and norm one.

        Z takes the place of S, which the next `_update` writes anew.
        """

        def feasible(tile: tuple[slice, slice], low: np.ndarray) -> float:
            z = self._sparse[tile] = clip((self._target[tile] - low) / threshold, self._weight)
            return np.vdot(z, self._in_units(tile, low.dtype)).real

        product = float(self._sum_over_tiles(feasible, low_rank))
        z = Dense(self._sparse, self._sparse.dtype, may_copy=False)
        # Many values of Z are nearly one, so Lanczos is slow, and only pays on a large matrix.
        if min(z.shape) <= _LONGEST_FOR_GRAM:
            gram = (z if z.shape[0] >= z.shape[1] else z.T).gram(precise=False)
            norm = math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)) * (1 + _NORM_RTOL / 10)
        else:
            top, _ = svd_on_host(
                z, Goal(1, _NORM_RTOL), z.dtype, False, None, random, is_draft=True
            )
            norm = float(top.s[0]) * (1 + _NORM_RTOL)
        return product / max(norm, 1)

    def _objective(self, low_rank: SVD) -> float:
        """`|L|_* + weight |A - L|_1`."""

        def size(tile: tuple[slice, slice], low: np.ndarray) -> float:
            return abs(self._in_units(tile, low.dtype) - low).sum()

        return float(low_rank.s.sum() + self._weight * self._sum_over_tiles(size, low_rank))

    def _sum_over_tiles(self, term: Callable, low_rank: SVD) -> Any:
        """The sum of `term(tile, that tile of L)`.

        All entrywise work is done on one tile before the next, so the arrays are read only once.
        """
        n, d = self._a.shape
        width = math.ceil(d / math.ceil(d / _WIDEST_TILE))
        bands = [(x, np.array(low_rank.vt[:, x], order="C")) for x in spans(ALL, d, width)]

        def of_rows(some: slice) -> Any:
            terms = []
            for rows in spans(some, n, tile_height(width, _LEAST_TILE_ROWS)):
                left = low_rank.u[rows] * low_rank.s
                terms += [term((rows, columns), left @ right) for columns, right in bands]
            return np.sum(terms, 0, np.float64)

        return np.sum(over_pieces(of_rows, n, 4 * self._target.nbytes), 0)

    def _in_units(self, tile: Any, dtype: np.dtype) -> np.ndarray:
        return np.divide(self._a[tile], self._unit, dtype=dtype, order="C")

    def _result(
        self, low_rank: SVD, steps: int, mismatch: float, tolerance: float, gap: float
    ) -> RobustPCA:
        error = low_rank.s.dtype.type(self._unit * Dense(self._sparse, self._sparse.dtype).norm())
        self._sparse *= self._unit
        converged = bool(mismatch <= tolerance and gap < _GAP)
        reason = f"The parts add up to the matrix within a share of {mismatch:.2g}"
        if mismatch > tolerance:
            reason += ": raise the tolerance, or pass more precise data."
        elif converged:
            reason += "."
        else:
            reason += f", but the objective may be {gap:.2%} above its minimum."
        changes = {"s": self._unit * low_rank.s, "error": error, "converged": converged}
        low_rank = dataclasses.replace(low_rank, **changes)
        sparse = self._sparse.astype(self._dtype, copy=False)
        return RobustPCA(low_rank.astype(self._dtype), sparse, steps, converged, reason, gap)


def _shrunk(svd: SVD, threshold: float) -> SVD:
    """Soft thresholding: subtracts the threshold from the values, and drops those below it."""
    count = int((svd.s > threshold).sum())
    u, s, vt, residuals = svd.u[:, :count], svd.s[:count], svd.vt[:count], svd.residuals[:count]
    return dataclasses.replace(svd, u=u, s=s - threshold, vt=vt, residuals=residuals)


def _distance(x: SVD, y: SVD) -> float:
    return math.sqrt(squared_distance((x.u * x.s, x.vt), (y.u * y.s, y.vt)))


def clip(x: np.ndarray, bound: Any) -> np.ndarray:
    """Shortens each entry to a magnitude of at most `bound`."""
    if x.dtype.kind == "c":
        return x * (bound / np.maximum(abs(x), bound))
    return x.clip(-bound, bound)
