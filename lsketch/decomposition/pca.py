"""Principal components of n samples of d values, which may have gaps and may exceed memory.

1. `survey_rows` reads the samples once, and finds the rows and the columns that have data.
2. `impute` fills the gaps that are left among those.
3. `pca`, `pca_beside_outliers` or `pca_in_passes` decomposes them. `SplitInOnePass` extends a
   background from a few samples to all.
4. `with_empty_lines` puts the other rows and columns back, as NaN.

A column's *weight* multiplies it before the decomposition. `options` are those of `svd`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.backend.arrays import adjoint, with_fixed_signs
from lsketch.core.matrices import HostMatrix, as_dense, double_dtype, is_scipy_sparse, real_dtype
from lsketch.decomposition.baselines import Place
from lsketch.decomposition.completion import Completion, fill_gaps
from lsketch.decomposition.projection import RobustProjection
from lsketch.decomposition.result import SVD, Progress
from lsketch.decomposition.robust import RobustPCA, separate
from lsketch.decomposition.truncated import svd
from lsketch.operators.passes import Passes, RowBlocks

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact


class PrincipalComponents(NamedTuple):
    """The samples are about `mean + scores @ components / weights`.

    Attributes:
        components: The right singular vectors of the weighted data.
        scores: The left singular vectors times the singular values.
        mean: The column means that were subtracted, without the weights; or zeros.
        singular_values: In descending order.
        shares: The share of the variance that each component explains.
        converged: Whether the SVD is as accurate as was asked.
    """

    components: Inexact[np.ndarray, "rank d"]
    scores: Inexact[np.ndarray, "n rank"]
    mean: Inexact[np.ndarray, " d"]
    singular_values: Float[np.ndarray, " rank"]
    shares: Float[np.ndarray, " rank"]
    converged: bool


class Survey(NamedTuple):
    """What a first pass over the samples has found.

    Attributes:
        has_row: For each row, whether it has any data.
        has_column: For each column, whether it has any data.
        gaps: How many entries are missing within those rows and columns.
        sums: Each column's sum, if the matrix was not kept.
    """

    has_row: Bool[np.ndarray, " n"]
    has_column: Bool[np.ndarray, " d"]
    gaps: int
    sums: Inexact[np.ndarray, " d"]


def pca(
    a: HostMatrix, weights: np.ndarray | None, center: bool, **options: Any
) -> PrincipalComponents:
    """The principal components of a matrix in memory. The weights are applied to it in place."""
    scale = _weigh(a, weights)
    return _components(svd(a, center=center, **options), scale)


def pca_beside_outliers(
    a: np.ndarray,
    weights: np.ndarray | None,
    sparse_weight: float | None,
    seed: int,
    progress: Progress = None,
) -> tuple[PrincipalComponents, RobustPCA]:
    """Like `pca`, for the low-rank part of robust PCA. Also returns the weighted parts."""
    scale = _weigh(a, weights)
    parts = separate(a, sparse_weight, None, seed, progress)
    # With an error of zero, the modes' shares are those of the low-rank part alone.
    return _components(dataclasses.replace(parts.low_rank, error=0.0), scale), parts


class SplitInOnePass:
    """Robust PCA of more samples than memory holds, given the background of some of them."""

    def __init__(
        self, some: PrincipalComponents, weights: np.ndarray | None, sparse_weight: float
    ) -> None:
        self._some, self._scores = some, list[np.ndarray]()
        arrays = some.components, some.mean, weights, some.singular_values
        self._projection = RobustProjection(*arrays, sparse_weight)

    def outliers(self, blocks: Iterable[HostMatrix]) -> Iterator[np.ndarray]:
        """Yields what each block of samples has beyond its background."""
        for _, block in _placed(blocks):
            self._scores.append(self._projection.scores(self._projection.anomalies(block)))
            yield self._projection.residuals(block, self._scores[-1])

    def background(self) -> PrincipalComponents:
        """The principal components of the backgrounds that `outliers` has taken away."""
        scores = np.concatenate(self._scores)
        _, s, rotation = np.linalg.svd(scores[np.isfinite(scores).all(axis=1)], full_matrices=False)
        factors = scores @ adjoint(rotation), s, rotation @ np.nan_to_num(self._some.components)
        scores, _, components = with_fixed_signs(factors)
        components[:, ~self._projection.has_place] = np.nan
        shares = (s / (math.hypot(*s.tolist()) or 1)) ** 2
        return self._some._replace(
            components=components, scores=scores, singular_values=s, shares=shares
        )


def pca_in_passes(
    read: Callable[[], Iterable[HostMatrix]],
    survey: Survey,
    weights: np.ndarray | None,
    center: bool,
    dtype: np.dtype,
    **options: Any,
) -> PrincipalComponents:
    """Like `pca`, for the rows and columns that have data, in a matrix with no gaps among them.

    Each product with the matrix calls `read`, which starts a pass over its blocks of rows.
    """
    height = int(survey.has_row.sum())
    mean = center * survey.sums[survey.has_column] / height
    scale = None if weights is None else weights.astype(real_dtype(dtype))

    def anomalies(dtype: np.dtype) -> Iterator[np.ndarray]:
        for block in with_data(read(), survey):
            # The subtraction is in double precision, so a large mean costs no digits.
            centered = np.empty(block.shape, dtype)
            np.subtract(block, mean, out=centered, casting="unsafe")
            yield centered if scale is None else np.multiply(centered, scale, out=centered)

    found = svd(Passes(RowBlocks(anomalies, (height, len(mean))), dtype), **options)
    return _components(found, None)._replace(mean=mean.astype(dtype))


def survey_rows(
    blocks: Iterable[HostMatrix], shape: tuple[int, int], keeps_matrix: bool
) -> tuple[Survey, np.ndarray | None]:
    """The `Survey` of a matrix, and with `keeps_matrix` its rows and columns that have data."""
    n, d = shape
    has_row, counts, sums = np.ones(n, bool), np.zeros(d, int), np.zeros(d)
    matrix = None
    for rows, block in _placed(blocks):
        if keeps_matrix:
            matrix = np.empty(shape, block.dtype) if matrix is None else matrix
            matrix = matrix.astype(np.promote_types(matrix.dtype, block.dtype), copy=False)
            matrix[rows] = block
        if block.dtype.kind in "fc" and not (is_known := np.isfinite(block)).all():
            has_row[rows], block = is_known.any(axis=1), np.where(is_known, block, 0)
            counts += is_known.sum(axis=0)
        else:
            counts += len(block)
        if not keeps_matrix:
            sums = sums + block.sum(axis=0, dtype=double_dtype(block.dtype))
    gaps = int(has_row.sum()) * int(np.count_nonzero(counts)) - int(counts.sum())
    if matrix is not None:
        matrix = _without_empty_lines(matrix, has_row, counts > 0)
    return Survey(has_row, counts > 0, gaps, sums), matrix


def keeping(blocks: Iterable[HostMatrix], chosen: np.ndarray, kept: list) -> Iterator[np.ndarray]:
    """Yields the blocks, and appends to `kept` the rows with the `chosen` indices, in order."""
    for rows, block in _placed(blocks):
        first, stop = np.searchsorted(chosen, [rows.start, rows.stop])
        kept.append(block[chosen[first:stop] - rows.start])
        yield block


def with_data(blocks: Iterable[HostMatrix], survey: Survey) -> Iterator[np.ndarray]:
    """The blocks without the rows and columns that have no data."""
    for rows, block in _placed(blocks):
        yield _without_empty_lines(block, survey.has_row[rows], survey.has_column)


def impute(
    a: np.ndarray, center: bool, standardize: bool, seed: int, progress: Progress, place: Place
) -> Completion:
    """Replaces NaN in place, from the matrix completion that it returns."""
    gaps = np.nonzero(np.isnan(a))
    filled = fill_gaps(a, None, None, center, standardize, seed, progress, place)
    a[gaps] = filled.at(*gaps)
    return filled


def with_empty_lines(found: PrincipalComponents, survey: Survey) -> PrincipalComponents:
    """The result for the whole matrix, with NaN in the rows and columns that have no data."""
    return found._replace(
        components=with_nan_rows(found.components.T, survey.has_column).T,
        scores=with_nan_rows(found.scores, survey.has_row),
        mean=with_nan_rows(found.mean, survey.has_column),
    )


def _weigh(a: Any, weights: np.ndarray | None) -> np.ndarray | None:
    """Multiplies the columns in place, and returns the weights in the matrix's precision."""
    if weights is None:
        return None
    scale = weights.astype(real_dtype(a.dtype))
    if is_scipy_sparse(a):
        a.data *= scale[a.indices]
    else:
        a *= scale
    return scale


def _components(found: SVD, scale: np.ndarray | None) -> PrincipalComponents:
    u, s, vt = found
    shares = (s / (math.hypot(found.error, *s.tolist()) or 1)) ** 2
    mean = found.mean if scale is None else found.mean / scale
    return PrincipalComponents(vt, u * s, mean, s, shares, bool(found.converged))


def _placed(blocks: Iterable[HostMatrix]) -> Iterator[tuple[slice, np.ndarray]]:
    """Yields each block as a dense array, after the rows of the matrix that it holds."""
    start = 0
    for block in filter(len, map(as_dense, blocks)):
        yield slice(start, start + len(block)), block
        start += len(block)


def _without_empty_lines(a: np.ndarray, has_row: np.ndarray, has_column: np.ndarray) -> np.ndarray:
    return a if has_row.all() and has_column.all() else a[np.ix_(has_row, has_column)]


def with_nan_rows(rows: np.ndarray, is_there: np.ndarray) -> np.ndarray:
    """`rows` in the places where `is_there` holds, and rows of NaN between them."""
    if is_there.all():
        return rows
    whole = np.full((len(is_there), *rows.shape[1:]), np.nan, rows.dtype)
    whole[is_there] = rows
    return whole
