"""The decomposition behind `lsketch pca`, of a matrix with a row for each sample.

A first pass finds the missing entries, and keeps the matrix if it fits in --max-bytes. Rows and
columns with no data are dropped. A matrix in memory then has its gaps filled and its columns
weighted, and goes to `svd` or to robust PCA. A larger matrix is read again for each product that
`svd` takes. Sparse input goes straight to `svd`.
"""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.cli.common import progress
from lsketch.cli.log import warn
from lsketch.core.matrices import as_dense, double_dtype, is_scipy_sparse, real_dtype, working_dtype
from lsketch.core.text import size_text
from lsketch.decomposition.completion import fill_gaps
from lsketch.decomposition.result import SVD
from lsketch.decomposition.robust import separate
from lsketch.decomposition.truncated import svd
from lsketch.io.layout import Layout
from lsketch.io.samples import Samples
from lsketch.operators.passes import Passes, RowBlocks

_ROBUST_COPIES = 5  # the arrays of the data's size that --robust holds, at a high rank
_IMPUTING_BYTES = 120  # the memory that --impute needs for each entry
_LEAST_COSINE = 1e-6  # at a pole, a weight of zero could not be undone
_LATITUDE_NAMES = ("lat", "latitude", "nav_lat")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")


class Fit(NamedTuple):
    """The PCA of n samples of d values. Rows and columns that were dropped hold NaN.

    Attributes:
        components: The right singular vectors of the weighted data, of shape (rank, d).
        scores: The left singular vectors times the singular values, of shape (n, rank).
        mean: The column means that were subtracted, without the weights; or zeros.
        singular_values: Of shape (rank,).
        shares: The share of the variance that each component explains.
        sparse: With --robust, the outliers, of shape (n, d) and without the weights.
        facts: Entries for the JSON report.
    """

    components: np.ndarray
    scores: np.ndarray
    mean: np.ndarray
    singular_values: np.ndarray
    shares: np.ndarray
    sparse: np.ndarray | None
    facts: dict[str, Any]


class _Survey(NamedTuple):
    """What the first pass over the matrix has found.

    Attributes:
        has_row: For each row, whether it has any data.
        has_column: For each column, whether it has any data.
        gaps: How many entries are missing within those rows and columns.
        sums: Each column's sum, if the matrix was not kept.
        matrix: The whole matrix, if it was kept.
    """

    has_row: np.ndarray
    has_column: np.ndarray
    gaps: int
    sums: np.ndarray
    matrix: np.ndarray | None


def area_weights(layout: Layout) -> np.ndarray:
    """`sqrt(cos(latitude))` for each grid cell, in the shape of one sample.

    A cell's area is proportional to the cosine, so these factors weigh each variance by area.
    """
    dimensions = layout.of_piece(layout.dimensions)
    for name, (spanned, values, attributes) in layout.labels.coordinates.items():
        is_latitude = (
            name.lower() in _LATITUDE_NAMES
            or attributes.get("standard_name") == "latitude"
            or str(attributes.get("units")).lower() in _LATITUDE_UNITS
        )
        if is_latitude and spanned and set(spanned) <= set(dimensions):
            if "rad" in str(attributes.get("units")).lower():
                values = np.degrees(values)
            if not (abs(values) <= 90).all():
                raise ValueError(f"--area-weights needs latitudes, but {name} is not within 90°.")
            roots = np.sqrt(np.maximum(np.cos(np.radians(values, dtype=float)), _LEAST_COSINE))
            roots = roots.reshape(roots.shape + (1,) * (len(dimensions) - len(spanned)))
            roots = np.moveaxis(roots, range(len(spanned)), [dimensions.index(x) for x in spanned])
            return np.broadcast_to(roots, layout.piece_shape)
    raise ValueError(
        "--area-weights needs a NetCDF variable whose maps have a latitude coordinate, and this "
        "has none. Leave it out; or if the latitudes were taken for the samples, pass --axis."
    )


def fit(samples: Samples, first: Any, weights: np.ndarray | None, arguments: Namespace) -> Fit:
    """The PCA of the samples, with each column multiplied by its entry of `weights`.

    `first` is the first block of rows, which tells the dtype and whether the input is sparse.
    """
    dtype = working_dtype(first.dtype, x64=True)
    dtype = double_dtype(dtype) if arguments.float64 else dtype
    options = {"rank": arguments.rank, "share": arguments.share, "rtol": arguments.rtol}
    options |= {"seed": arguments.seed}
    if is_scipy_sparse(first):
        if arguments.impute or arguments.robust:
            raise ValueError("--impute and --robust need dense data, and this is sparse.")
        found = svd(samples.load().astype(dtype), center=arguments.center, **options)
        return _as_fit(found, None, None, {"in_memory": True})

    survey = _survey(samples, _fits_in_memory(samples.shape, first.dtype, dtype, arguments))
    _check_survey(samples, survey, arguments)
    scale = None if weights is None else weights[survey.has_column].astype(real_dtype(dtype))
    facts: dict[str, Any] = {"in_memory": survey.matrix is not None, "gaps": survey.gaps}
    if survey.matrix is None:
        mean = arguments.center * survey.sums[survey.has_column] / survey.has_row.sum()
        found = svd(_in_passes(samples, survey, mean, scale, dtype), **options)
        return _as_fit(dataclasses.replace(found, mean=mean.astype(dtype)), survey, None, facts)

    a = _without_empty_lines(survey.matrix, survey.has_row, survey.has_column)
    a = a.astype(dtype) if arguments.float64 or scale is not None else a
    survey = survey._replace(matrix=None)
    if survey.gaps:
        facts["imputation_error"] = _impute(a, arguments)
    if scale is not None:
        a *= scale
    sparse = None
    if arguments.robust:
        found, sparse = _separate(a, arguments, facts)
    else:
        found = svd(a, center=arguments.center, **options)
    if scale is not None:
        found = dataclasses.replace(found, mean=found.mean / scale)
        sparse = None if sparse is None else np.divide(sparse, scale, out=sparse)
    return _as_fit(found, survey, sparse, facts)


def _fits_in_memory(shape: tuple[int, int], given: Any, dtype: Any, arguments: Namespace) -> bool:
    """Whether the matrix in its `given` dtype, with any working copy in `dtype`, fits --max-bytes.

    --robust and --impute cannot work in passes, so for them too little memory raises an error.
    """
    entries, working_bytes = math.prod(shape), 0
    for flag, nbytes in ("robust", _ROBUST_COPIES * dtype.itemsize), ("impute", _IMPUTING_BYTES):
        needed = entries * (given.itemsize + nbytes)
        if getattr(arguments, flag) and needed > arguments.max_bytes:
            raise ValueError(
                f"--{flag} on {size_text(shape)} entries needs about {needed:,} bytes of memory, "
                f"above the limit of {arguments.max_bytes:,}. Raise --max-bytes if there is room, "
                "or take less with --stride or --limit."
            )
    if arguments.area_weights or arguments.float64:
        working_bytes = dtype.itemsize
    return entries * (given.itemsize + working_bytes) <= arguments.max_bytes


def _survey(samples: Samples, keeps_matrix: bool) -> _Survey:
    n, d = samples.shape
    has_row, counts, sums = np.ones(n, bool), np.zeros(d, int), np.zeros(d)
    matrix, start = None, 0
    with progress("reading", n) as advance:
        for block in map(as_dense, samples):
            rows = slice(start, start + len(block))
            start += len(block)
            if keeps_matrix:
                matrix = np.empty((n, d), block.dtype) if matrix is None else matrix
                matrix = matrix.astype(np.promote_types(matrix.dtype, block.dtype), copy=False)
                matrix[rows] = block
            if block.dtype.kind in "fc" and not (is_known := np.isfinite(block)).all():
                has_row[rows], block = is_known.any(axis=1), np.where(is_known, block, 0)
                counts += is_known.sum(axis=0)
            else:
                counts += len(block)
            if not keeps_matrix:
                sums = sums + block.sum(axis=0, dtype=double_dtype(block.dtype))
            advance(len(block))
    gaps = int(has_row.sum()) * int(np.count_nonzero(counts)) - int(counts.sum())
    return _Survey(has_row, counts > 0, gaps, sums, matrix)


def _check_survey(samples: Samples, survey: _Survey, arguments: Namespace) -> None:
    """Refuses gaps without --impute and too high a rank, and notes the dropped rows and columns."""
    rows, columns = int(survey.has_row.sum()), int(survey.has_column.sum())
    if not rows:
        raise ValueError("Every entry is missing: check --variable.")
    if survey.gaps and not arguments.impute:
        raise ValueError(
            f"{survey.gaps:,} entries ({survey.gaps / (rows * columns):.2%}) are missing in places "
            "that have data at other times. Fill them from the rest with --impute, or with one "
            "value by --fill."
        )
    if empty := len(survey.has_column) - columns:
        samples.note(f"left out {empty:,} places or columns that are always missing.")
    if empty := len(survey.has_row) - rows:
        samples.note(f"left out {empty:,} frames or rows that are wholly missing.")
    if arguments.rank and arguments.rank > min(rows, columns):
        raise ValueError(
            f"--rank {arguments.rank} is more than {rows} samples of {columns} values can have: "
            f"use at most {min(rows, columns)}."
        )


def _in_passes(
    samples: Samples, survey: _Survey, mean: np.ndarray, scale: np.ndarray | None, dtype: np.dtype
) -> Passes:
    """`(A - mean) * scale` as an operator that reads the files again for each product."""

    def read(dtype: np.dtype) -> Iterator[np.ndarray]:
        start = 0
        with progress("a pass", samples.shape[0]) as advance:
            for block in map(as_dense, samples):
                has_row = survey.has_row[start : start + len(block)]
                start += len(block)
                block = _without_empty_lines(block, has_row, survey.has_column)
                # The subtraction is in double precision, so a large mean costs no digits.
                centered = np.empty(block.shape, dtype)
                np.subtract(block, mean, out=centered, casting="unsafe")
                yield centered if scale is None else np.multiply(centered, scale, out=centered)
                advance(len(has_row))

    return Passes(RowBlocks(read, (int(survey.has_row.sum()), len(mean))), dtype)


def _impute(a: np.ndarray, arguments: Namespace) -> float | None:
    """Fills the gaps in place, and returns the root mean square error on held-out entries."""
    gaps = np.nonzero(~np.isfinite(a))
    a[gaps] = np.nan
    with progress("filling gaps", None) as advance:
        filled = fill_gaps(a, None, None, arguments.center, arguments.seed, advance)
    _warn_unless(filled.converged, f"--impute has not converged. {filled.reason}")
    a[gaps] = filled.at(*gaps)
    return filled.validation_error


def _separate(a: np.ndarray, arguments: Namespace, facts: dict) -> tuple[SVD, np.ndarray]:
    """The low-rank and the sparse part of `a`, by robust PCA. Adds its figures to `facts`."""
    with progress("separating", None) as advance:
        parts = separate(a, arguments.sparse_weight, None, arguments.seed, advance)
    _warn_unless(parts.converged, f"--robust has not converged. {parts.reason}")
    share = np.count_nonzero(parts.sparse) / parts.sparse.size
    facts |= {"iterations": parts.iterations, "outlier_share": share}
    # With an error of zero, the modes' shares are those of the low-rank part alone.
    return dataclasses.replace(parts.low_rank, error=0.0), parts.sparse


def _as_fit(found: SVD, survey: _Survey | None, sparse: np.ndarray | None, facts: dict) -> Fit:
    u, s, vt = found
    shares = (s / (math.hypot(found.error, *s.tolist()) or 1)) ** 2
    scores, mean = u * s, found.mean
    if survey:
        scores = _with_nan_rows(scores, survey.has_row)
        vt = _with_nan_rows(vt.T, survey.has_column).T
        mean = _with_nan_rows(mean, survey.has_column)
        if sparse is not None:
            sparse = _with_nan_rows(_with_nan_rows(sparse.T, survey.has_column).T, survey.has_row)
    return Fit(vt, scores, mean, s, shares, sparse, facts | {"converged": bool(found.converged)})


def _without_empty_lines(a: np.ndarray, has_row: np.ndarray, has_column: np.ndarray) -> np.ndarray:
    return a if has_row.all() and has_column.all() else a[np.ix_(has_row, has_column)]


def _with_nan_rows(rows: np.ndarray, is_there: np.ndarray) -> np.ndarray:
    """`rows` in the places where `is_there` holds, and rows of NaN between them."""
    if is_there.all():
        return rows
    whole = np.full((len(is_there), *rows.shape[1:]), np.nan, rows.dtype)
    whole[is_there] = rows
    return whole


def _warn_unless(is_fine: bool, text: str) -> None:
    if not is_fine:
        warn(text)
