"""Filling the gaps of a matrix with a matrix of low rank."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from lsketch.backend.arrays import frobenius_norm, with_fixed_signs
from lsketch.core.checks import check_count, check_flag, check_number, check_rank
from lsketch.core.matrices import double_dtype, largest_magnitude, working_dtype
from lsketch.core.text import listing
from lsketch.decomposition.baselines import (
    Biases,
    Place,
    column_spreads,
    doubt_about,
    place_by_index,
    shrunken_biases,
)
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
# The rank is first held where its product with the number of entries is this, but at 16 or more.
# It doubles only if that cuts the held-out error by a share, since the work grows with its square.
_FIRST_WORK, _LEAST_FIRST_RANK, _GAIN_OF_DOUBLING = 2**22, 16, 0.025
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
            With `center="both"`, the rows' biases add one to its rank.
        penalty: The one that was given or chosen.
        validation_error: The root mean square error on the entries that were held out to choose
            the penalty; None if it was not chosen.
        iterations: The steps taken, for all penalties together.
        converged: Whether the last descent came to rest, and any held-out entries were predicted
            better than by their columns' means.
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
    center: bool | Literal["both"] = False,
    standardize: bool = False,
    seed: int = 0,
) -> Completion:
    """Fits a matrix of low rank to the observed entries of a matrix, and so fills its gaps.

    This is soft-impute ([Mazumder, Hastie and Tibshirani, 2010](
    https://jmlr.org/papers/v11/mazumder10a.html)) with momentum. It minimises half the squared
    error on the observed entries, plus `penalty` times the sum of the singular values. Without a
    `rank` the problem is convex, and the result is near its minimum. Given neither, it holds out a
    tenth of the entries, lowers the penalty while their error falls, and then fits all entries.
    On a large matrix, the rank then grows only while that pays, and the factors stay no larger than
    the data, or than four million entries.

    Args:
        a: A matrix of shape (n, d), real or complex. The gaps are the NaN or masked entries of a
            dense array, or those that a sparse one does not store. A stored zero is observed.
        rank: The highest rank. With no `penalty` beside it, nothing is shrunk: that suits data with
            little noise, and many entries in each row and column.
        penalty: What is taken off each singular value, in the units of `a` or, with `standardize`,
            of its columns' standard deviations.
        center: True fits a mean for each column too, with no penalty, as PCA does. "both" first
            takes out a bias for each row and each column, shrunk where they have few entries. That
            suits ratings.
        standardize: Whether to fit each column in units of its standard deviation, as a table in
            mixed units needs. The result is in the units of `a`.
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
    result = fill_gaps(a, rank, penalty, center, standardize, seed)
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
    a: Any,
    rank: Any,
    penalty: Any,
    center: Any,
    standardize: Any,
    seed: Any,
    progress: Progress = None,
    place: Place = place_by_index,
) -> Completion:
    """`complete` with no warning. It calls `progress` after each step."""
    has_biases = isinstance(center, str)
    if has_biases and center != "both":
        raise ValueError(f"center must be False, True or 'both', but is {center!r}.")
    has_means = not has_biases and check_flag("center", center)
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    if penalty is not None:
        check_number("penalty", penalty)
        if penalty == 0 and rank is None:
            raise ValueError("With no penalty and no rank, any filling fits: give one, or neither.")
    given = observed_in(a)
    most_rank = min(given.shape) if rank is None else check_rank(rank, size=rank, shape=given.shape)
    dtype = working_dtype(given.values.dtype, x64=True)
    given = given.with_values(given.values.astype(double_dtype(dtype)))
    scales = (
        column_spreads(given) if check_flag("standardize", standardize) else np.ones(given.shape[1])
    )
    unit = largest_magnitude(given.values / scales[given.columns], "a") or 1
    scales = unit * scales
    given = given.with_values(given.values / scales[given.columns])
    given = dataclasses.replace(given, has_free_means=has_means)
    biases = shrunken_biases(given) if has_biases else Biases.zeros(given)
    rest = biases.taken_from(given)
    descend = functools.partial(soft_impute, random=random, progress=progress)

    doubt = validation_error = None
    if penalty is None and rank is None:
        choice, held_out, training = _choose_penalty(given, has_biases, descend, random)
        fit, penalty, most_rank = choice.fit, choice.penalty * unit, choice.most_rank
        errors = choice.misfit * scales[held_out.columns]
        validation_error = float(frobenius_norm(errors)) / len(errors) ** 0.5
        doubt = doubt_about(given, training, held_out, choice.misfit, bool(center), place)
    else:
        penalty = float(penalty or 0)
        fit, top = _zero_fit(rest, random)
        share = len(rest.values) / math.prod(rest.shape)
        for step_penalty in _path(top, _QUICK_PATH_RATIO, penalty / unit / _PATH_RATIO):
            fit = descend(rest, fit, step_penalty, most_rank, _QUICK_PATH_TOLERANCE, is_final=False)
            is_full = fit.x.rank == most_rank
            if is_full and step_penalty < _NEGLIGIBLE_PENALTY * share * fit.x.s[most_rank - 1]:
                break
    tolerance = _PATH_TOLERANCE if doubt else _TOLERANCE  # A useless fit needs no polish.
    fit = descend(rest, fit, penalty / unit, most_rank, tolerance, is_final=not doubt)

    reason = "The steps have become small."
    if rank is None and fit.x.rank == most_rank < min(given.shape):
        reason += f" To bound the work, the rank was held at {most_rank}."
    if not fit.converged:
        reason = f"It still moves after {MOST_STEPS} steps: raise the penalty, or lower the rank."
    converged = fit.converged and not doubt
    low_rank = _as_svd(fit.x, rest, biases, scales, converged).astype(dtype)
    empty_rows, empty_columns = (np.flatnonzero(counts == 0) for counts in given.counts())
    figures = penalty, validation_error, fit.steps, converged
    return Completion(low_rank, *figures, doubt or reason, empty_rows, empty_columns)


class _Choice(NamedTuple):
    """A fit to the training entries, with its settings and its error on the held-out ones."""

    fit: Descent
    penalty: float
    most_rank: int
    misfit: np.ndarray

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.misfit)) / len(self.misfit) ** 0.5


def _choose_penalty(
    given: Observed, has_biases: bool, descend: Callable[..., Descent], random: np.random.Generator
) -> tuple[_Choice, Observed, Observed]:
    """The fit with the least error on held-out entries; those entries; and the others."""
    is_held_out = random.random(len(given.values)) < _HELD_OUT
    training = given.some(~is_held_out)
    in_rows, in_columns = training.counts()
    held_out = given.some(is_held_out & (in_rows[given.rows] > 0) & (in_columns[given.columns] > 0))
    if not len(held_out.values):
        raise ValueError("a has too few entries to choose a penalty on: pass a penalty or a rank.")
    biases = shrunken_biases(training) if has_biases else Biases.zeros(training)
    rest, held_out_rest = biases.taken_from(training), biases.taken_from(held_out)

    def judged(fit: Descent, penalty: float, most_rank: int) -> _Choice:
        means = rest.means(_misfit(rest, fit.x))
        return _Choice(
            fit, penalty, most_rank, _misfit(held_out_rest, fit.x) - means[held_out.columns]
        )

    def tried(start: Descent, penalty: float, most_rank: int) -> _Choice:
        fit = descend(rest, start, penalty, most_rank, _PATH_TOLERANCE, is_final=False)
        return judged(fit, penalty, most_rank)

    count = len(given.values)
    highest = min(*given.shape, max(count, _LEAST_BUDGET) // sum(given.shape) + 1)
    fit, top = _zero_fit(rest, random)
    last = best = judged(fit, top, min(max(_FIRST_WORK // count, _LEAST_FIRST_RANK), highest))
    failures = 0
    for penalty in _path(top, _PATH_RATIO, 0):
        last = tried(last.fit, penalty, last.most_rank)
        while last.fit.x.rank == last.most_rank < highest:
            wider = tried(last.fit, penalty, min(2 * last.most_rank, highest))
            if wider.error > (1 - _GAIN_OF_DOUBLING) * last.error:
                break
            last = wider
        gain = 1 - last.error / best.error if best.error else 0
        if gain > _LEAST_GAIN:
            best = last
        # Once the rank is held, steps are at their dearest, and small gains are not waited for.
        is_worth_it = gain > (
            _GAIN_OF_DOUBLING if last.fit.x.rank == last.most_rank < highest else _LEAST_GAIN
        )
        failures = 0 if is_worth_it else failures + (2 if gain < 0 else 1)
        if failures >= _PATIENCE or best.error < _NEGLIGIBLE_ERROR * given.spread:
            break
    return best._replace(fit=best.fit._replace(steps=last.fit.steps)), held_out, training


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


def _as_svd(x: Iterate, rest: Observed, biases: Biases, scales: np.ndarray, converged: bool) -> SVD:
    """The fit to the `rest`, with the biases put back, in the units of the data."""
    misfit = _misfit(rest, x)
    mean = scales * (rest.means(misfit) + biases.columns)
    error = frobenius_norm(rest.centered(misfit) * scales[rest.columns])
    u, s, vt = x.u[:, : x.rank], x.s[: x.rank], x.vt[: x.rank]
    if biases.rows.any() or (scales != scales[0]).any():
        left, right = x.factors()
        if biases.rows.any():
            left, right = (
                np.column_stack([left, biases.rows]),
                np.vstack([right, np.ones_like(mean)]),
            )
        q, r = np.linalg.qr(left)
        core = r @ (right * scales)
        # With the largest columns first, the SVD keeps the digits of the small ones.
        order = np.argsort(-scales)
        v, s, rotation = scipy.linalg.svd(core.T[order], False, lapack_driver="gesvd")
        u, vt = q @ rotation.T, v[np.argsort(order)].T
    else:
        s = scales[0] * s
    return SVD(*with_fixed_signs((u, s, vt)), mean, error, np.zeros(len(s)), converged)
