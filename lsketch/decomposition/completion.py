"""Filling the gaps of a matrix with a matrix of low rank."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lsketch.backend.arrays import with_fixed_signs
from lsketch.core.checks import check_count, check_flag, check_number, check_rank
from lsketch.core.matrices import double_dtype, largest_magnitude, real_dtype, working_dtype
from lsketch.core.text import listing
from lsketch.decomposition.numpy_svd import svd_on_host
from lsketch.decomposition.observed import Observed, entries_at, observed_in
from lsketch.decomposition.result import SVD, Progress
from lsketch.decomposition.soft_impute import MOST_STEPS, Descent, Iterate, soft_impute
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.subspace.goal import Goal

_HELD_OUT = 0.1  # of the observed entries
_PATH_RATIO = 0.6  # from one penalty to the next
_QUICK_PATH_RATIO = 0.3  # where the path only leads to a given penalty
_LEAST_PENALTY = 1e-13  # relative to the penalty whose fit is zero
# A path ends early if its penalty is this share of the smallest singular value times the share of
# observed entries, or if its held-out error is this share of the entries' spread.
_NEGLIGIBLE_PENALTY = 0.01
_NEGLIGIBLE_ERROR = 1e-4
_LEAST_BUDGET = 2**22  # entries that the factors may have while the penalty is being chosen
_LEAST_GAIN = 0.001  # a lower penalty must cut the held-out error by this share
_PATIENCE = 2  # penalties with no gain, after which the path ends
# A descent stops when its gradient is this share of the misfit on the observed entries.
_TOLERANCE = 5e-3
_PATH_TOLERANCE = 1e-2
_QUICK_PATH_TOLERANCE = 5e-2


@dataclasses.dataclass(frozen=True, eq=False)
class Completion:
    """A matrix of low rank that fits the observed entries.

    Attributes:
        low_rank: Its SVD, with the column means as `mean`, and the `error` at the observed places.
        penalty: The one that was given or chosen.
        validation_error: The root mean square error on the entries that were held out to choose
            the penalty; None if it was not chosen.
        iterations: The steps taken, for all penalties together.
        converged: Whether the last descent came to rest.
        reason: Why it stopped, in words.
        empty_rows: The indices of the rows with no observed entry. Nothing is known of them.
        empty_columns: The same for the columns.
    """

    low_rank: SVD
    penalty: float
    validation_error: float | None
    iterations: int
    converged: bool
    reason: str
    empty_rows: np.ndarray
    empty_columns: np.ndarray

    def at(self, rows: Any, columns: Any) -> np.ndarray:
        """The entries at some places, without forming the matrix; NaN in an empty row or column.

        Args:
            rows: Integers, of any shape.
            columns: Integers that broadcast with `rows`, as in NumPy's indexing.
        """
        u, s, vt = self.low_rank
        if any(np.size(x) and np.asarray(x).dtype.kind not in "iu" for x in (rows, columns)):
            raise TypeError("rows and columns must be integers: for a mask, use numpy.nonzero.")
        rows, columns = np.broadcast_arrays(np.asarray(rows, np.intp), np.asarray(columns, np.intp))
        row_part, column_part = np.zeros(len(u), u.dtype), self.low_rank.mean.copy()
        row_part[self.empty_rows] = column_part[self.empty_columns] = np.nan
        means = row_part[rows] + column_part[columns]
        return means + entries_at(u * s, vt, rows.ravel(), columns.ravel()).reshape(rows.shape)


def complete(
    a: Any,
    rank: int | None = None,
    *,
    penalty: float | None = None,
    center: bool = False,
    seed: int = 0,
) -> Completion:
    """Fits a matrix of low rank to the observed entries of a matrix, and so fills its gaps.

    This is soft-impute ([Mazumder, Hastie and Tibshirani, 2010](
    https://jmlr.org/papers/v11/mazumder10a.html)) with momentum. It minimises half the squared
    error on the observed entries, plus `penalty` times the sum of the singular values. Without a
    `rank` the problem is convex, and the result is near its minimum. Given neither, it holds out a
    tenth of the entries, lowers the penalty while their error falls, and then fits all entries.
    The factors then stay no larger than the data, or than four million entries.

    Args:
        a: A matrix of shape (n, d), real or complex. The gaps are the NaN or masked entries of a
            dense array, or those that a sparse one does not store. A stored zero is observed.
        rank: The highest rank. With no `penalty` beside it, nothing is shrunk: that suits data with
            little noise, and many entries in each row and column.
        penalty: What is taken off each singular value, in the units of `a`.
        center: Whether to fit a mean for each column too, with no penalty, as PCA does.
        seed: The seed of the held-out entries and the random vectors.

    Returns:
        A `Completion` of NumPy arrays. It warns if that has not `converged`, and if a row or a
        column has no observed entry.

    Examples:
        >>> a = np.outer([1.0, 2, 3, 4], [1, 2, 3])
        >>> a[2, 1] = np.nan
        >>> lsketch.complete(a, rank=1).at(2, 1).round(2)
        np.float64(6.0)
    """
    result = fill_gaps(a, rank, penalty, center, seed)
    if not result.converged:
        warnings.warn(f"complete has not converged. {result.reason}", RuntimeWarning, stacklevel=2)
    for word, empty in (("rows", result.empty_rows), ("columns", result.empty_columns)):
        if len(empty):
            warnings.warn(
                f"Nothing is observed in {len(empty)} of the {word} ({listing(empty.tolist())}), "
                f"so .at gives NaN there. See .empty_{word}.",
                RuntimeWarning,
                stacklevel=2,
            )
    return result


@one_blas_thread()
def fill_gaps(
    a: Any, rank: Any, penalty: Any, center: Any, seed: Any, progress: Progress = None
) -> Completion:
    """`complete` with no warning. It calls `progress` after each step."""
    center = check_flag("center", center)
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    if penalty is not None:
        check_number("penalty", penalty)
        if penalty == 0 and rank is None:
            raise ValueError("With no penalty and no rank, any filling fits: give one, or neither.")
    given = observed_in(a)
    most_rank = min(given.shape) if rank is None else check_rank(rank, size=rank, shape=given.shape)
    if penalty is None and rank is None:
        most_rank = min(most_rank, max(len(given.values), _LEAST_BUDGET) // sum(given.shape) + 1)
    dtype = working_dtype(given.values.dtype, x64=True)
    unit = largest_magnitude(given.values, "a") or 1
    values = given.values.astype(double_dtype(dtype)) / unit
    given = dataclasses.replace(given, values=values, has_free_means=center)
    descend = functools.partial(soft_impute, most_rank=most_rank, random=random, progress=progress)

    if penalty is None and rank is None:
        fit, step_penalty, held_out_error = _choose_penalty(given, descend, random)
        penalty, validation_error = step_penalty * unit, held_out_error * unit
    else:
        penalty, validation_error = float(penalty or 0), None
        fit, top = _zero_fit(given, random)
        share = len(values) / math.prod(given.shape)
        for step_penalty in _path(top, _QUICK_PATH_RATIO, penalty / unit / _PATH_RATIO):
            fit = descend(given, fit, step_penalty, tolerance=_QUICK_PATH_TOLERANCE, is_final=False)
            is_full = fit.x.rank == most_rank
            if is_full and step_penalty < _NEGLIGIBLE_PENALTY * share * fit.x.s[most_rank - 1]:
                break
    fit = descend(given, fit, penalty / unit, tolerance=_TOLERANCE, is_final=True)

    reason = "The steps have become small."
    if rank is None and fit.x.rank == most_rank < min(given.shape):
        reason += f" To bound the memory, the rank was held at {most_rank}."
    if not fit.converged:
        reason = f"It still moves after {MOST_STEPS} steps: raise the penalty, or lower the rank."
    low_rank = _as_svd(fit, given, unit, dtype)
    empty_rows, empty_columns = (np.flatnonzero(counts == 0) for counts in given.counts())
    figures = penalty, validation_error, fit.steps, fit.converged
    return Completion(low_rank, *figures, reason, empty_rows, empty_columns)


def _choose_penalty(
    given: Observed, descend: Callable[..., Descent], random: np.random.Generator
) -> tuple[Descent, float, float]:
    """The fit with the least error on held-out entries, its penalty, and that error."""
    is_held_out = random.random(len(given.values)) < _HELD_OUT
    training = given.some(~is_held_out)
    in_rows, in_columns = training.counts()
    held_out = given.some(is_held_out & (in_rows[given.rows] > 0) & (in_columns[given.columns] > 0))
    if not len(held_out.values):
        raise ValueError("a has too few entries to choose a penalty on: pass a penalty or a rank.")

    def error_of(fit: Descent) -> float:
        misfit = (
            _misfit(held_out, fit.x) - training.means(_misfit(training, fit.x))[held_out.columns]
        )
        return float(np.linalg.norm(misfit)) / len(misfit) ** 0.5

    fit, top = _zero_fit(training, random)
    best, best_penalty, least_error, failures = fit, top, error_of(fit), 0
    for step_penalty in _path(top, _PATH_RATIO, 0):
        fit = descend(training, fit, step_penalty, tolerance=_PATH_TOLERANCE, is_final=False)
        error = error_of(fit)
        if error < (1 - _LEAST_GAIN) * least_error:
            best, best_penalty, least_error, failures = fit, step_penalty, error, 0
        else:
            failures += 2 if error > least_error else 1
        if failures >= _PATIENCE or least_error < _NEGLIGIBLE_ERROR * given.spread:
            break
    return best._replace(steps=fit.steps), best_penalty, least_error


def _misfit(observed: Observed, x: Iterate) -> np.ndarray:
    """The observed values minus those of X at the same places."""
    return observed.values - observed.entries_of(*x.factors())


def _zero_fit(observed: Observed, random: np.random.Generator) -> tuple[Descent, float]:
    """The matrix of zeros, and the least penalty for which that is the answer."""
    a = observed.operator(observed.centered(observed.values))
    (u, s, vt), _ = svd_on_host(a, Goal(1, 0.01), a.dtype, False, None, random, is_draft=True)
    return Descent(Iterate(u, 0 * s, vt, 0 * observed.values)), float(s[0])


def _path(top: float, ratio: float, end: float) -> Iterator[float]:
    """The regularisation path: penalties that fall by `ratio`, from `top` to `end`.

    Each fit starts from the one before, which keeps the rank low on the way.
    """
    step_penalty = ratio * top
    while step_penalty > max(end, _LEAST_PENALTY * top):
        yield step_penalty
        step_penalty *= ratio


def _as_svd(fit: Descent, observed: Observed, unit: float, dtype: np.dtype) -> SVD:
    x, real = fit.x, real_dtype(dtype)
    u, s, vt = with_fixed_signs((x.u[:, : x.rank], unit * x.s[: x.rank], x.vt[: x.rank]))
    misfit = _misfit(observed, x)
    mean = observed.means(misfit)
    error = real.type(unit * np.linalg.norm(observed.centered(misfit)))
    arrays = u.astype(dtype), s.astype(real), vt.astype(dtype), (unit * mean).astype(dtype)
    return SVD(*arrays, error, np.zeros(x.rank, real), fit.converged)
