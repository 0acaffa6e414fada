"""Measuring a sketch on a user's own matrices: its error, whether learning pays, and drift."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import PRNGKeyArray

from lsketch.core.matrices import HostMatrix, stored_entries, working_dtype
from lsketch.metrics import best_error, excess_error
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.timing import seconds_per_call
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import LowRank, low_rank, low_rank_two_sided, low_rank_with_estimate

Solver = Callable[[HostMatrix], LowRank]

_MATRICES_PER_HELD_OUT = 5  # one matrix in five is held out
_MOST_HELD_OUT = 16

LEARNED = "learned sketch"
RANDOM = "random sketch"
EXACT = "exact SVD"

_MOST_POWER_ITERATIONS = 3
_ROUNDING = 1e-6  # errors that differ by less are the same
_TIMING_NOISE = 1.1  # a smaller speed-up counts as none

# For `drift_limit` and `find_drift`, whose docstrings explain them.
_MEDIAN_FACTOR = 4
_QUANTILE_FACTOR = 1.5
_NEGLIGIBLE = 1e-3  # a smaller shortfall is never drift
_WORRYING_SHARE = 0.1
_WORRYING_FACTOR = 3


# The solver that goes with a sketch


def solver_for(sketch: Sketch | TwoSidedSketch) -> Callable:
    """The function that takes this kind of sketch: `low_rank` or `low_rank_two_sided`."""
    if isinstance(sketch, TwoSidedSketch):
        return low_rank_two_sided
    return low_rank


def solver_of(sketch: Sketch | TwoSidedSketch, rank: int, **options: Any) -> Solver:
    """The truncated SVD through this sketch, as a function of the matrix alone."""
    return functools.partial(solver_for(sketch), sketch, rank=rank, **options)


def left_sketch(sketch: Sketch | TwoSidedSketch) -> Sketch:
    """The sketch that acts on the rows."""
    return sketch.left if isinstance(sketch, TwoSidedSketch) else sketch


# Which matrices to learn from, and which to measure on


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`. The last one is `count - 1`."""
    taken = min(count, most)
    return (np.arange(1, taken + 1) * count // taken - 1).tolist()


def training_and_held_out(count: int, most_training: int) -> tuple[list[int], list[int]]:
    """Disjoint training and held-out indices below `count`, each evenly spaced and not empty."""
    held_out_count = min(max(count // _MATRICES_PER_HELD_OUT, 1), _MOST_HELD_OUT)
    held_out = evenly_spaced(count, held_out_count)
    rest = np.delete(np.arange(count), held_out)
    training = rest[evenly_spaced(len(rest), max(most_training, 1))]
    return training.tolist(), held_out


# Errors beside the exact SVD's, and a learned sketch against the fastest method with no learning


@dataclasses.dataclass
class Errors:
    """Errors as shares of each matrix's Frobenius norm.

    Attributes:
        best: The exact SVD's error `|A - A_k|_F / |A|_F`, for each matrix A.
        excess: For each solver's name, the normalised excess `(|A - X|_F - |A - A_k|_F) / |A|_F`
            of its result X on each matrix.
    """

    best: list[float] = dataclasses.field(default_factory=list)
    excess: dict[str, list[float]] = dataclasses.field(default_factory=dict)

    def mean_best(self) -> float:
        """The exact SVD's mean error."""
        return statistics.fmean(self.best)

    def mean_excess(self, name: str) -> float:
        """A solver's mean normalised excess."""
        return statistics.fmean(self.excess[name])

    @one_blas_thread()  # after each exact SVD, idle BLAS threads would spin and slow the solvers
    def measure(
        self, matrices: Iterable[HostMatrix], solvers: Mapping[str, Solver], rank: int
    ) -> None:
        """Records the errors of the named `solvers`, in one pass over the matrices.

        A later call must pass the same matrices in the same order, since it reuses `best`.
        """
        for index, a in enumerate(matrices):
            entries = stored_entries(a).astype(np.float64).ravel()
            norm = float(scipy.linalg.norm(entries)) or 1.0
            if index == len(self.best):
                self.best.append(best_error(a, rank=rank) / norm)
            for name, solve in solvers.items():
                excess = excess_error(a, solve(a), best=self.best[index] * norm) / norm
                self.excess.setdefault(name, []).append(max(excess, 0.0))


class Payoff(NamedTuple):
    """The result of `compare_with_rivals`."""

    errors: Errors
    """The errors of the learned sketch, and of each use of the random sketch that was tried."""
    seconds: dict[str, float]
    """For each method's name, its time for one matrix."""
    rival: str
    """The name of the fastest method that is as accurate and needs no learning."""

    @property
    def speed_up(self) -> float:
        """How many times as fast as the rival the learned sketch is."""
        return self.seconds[self.rival] / self.seconds[LEARNED]

    def pays_after(self, learning_seconds: float) -> int | None:
        """After how many matrices the time of learning is won back; None for never."""
        if self.speed_up <= _TIMING_NOISE:
            return None
        return math.ceil(learning_seconds / (self.seconds[self.rival] - self.seconds[LEARNED]))


def compare_with_rivals(
    solve: Solver,
    random: Sketch,
    each_matrix: Callable[[], Iterable[HostMatrix]],
    rank: int,
    own_seconds: float | None = None,
) -> Payoff:
    """The errors and times of the learned solver `solve`, and of methods that need no learning.

    The `random` sketch gets up to three power iterations, until it is as accurate as `solve`. It is
    the rival, unless it stays less accurate or the exact SVD is faster. Each call of `each_matrix`
    starts a pass over the same matrices, of which only the first is timed. `own_seconds` is the
    time of `solve` for one matrix, if that is known already.
    """
    solvers = {LEARNED: solve, RANDOM: solver_of(random, rank)}
    errors = Errors()
    errors.measure(each_matrix(), solvers, rank)

    def is_as_good(name: str) -> bool:
        return errors.mean_excess(name) <= errors.mean_excess(LEARNED) + _ROUNDING

    rival = RANDOM
    for count in range(1, _MOST_POWER_ITERATIONS + 1):
        if is_as_good(rival):
            break
        plural = "s" if count > 1 else ""
        rival = f"{RANDOM}, {count} power iteration{plural}"
        solvers[rival] = solver_of(random, rank, power_iterations=count)
        errors.measure(each_matrix(), {rival: solvers[rival]}, rank)

    a = next(iter(each_matrix()))
    seconds = {LEARNED: own_seconds} if own_seconds else {}
    for name, solver in solvers.items():
        if name not in seconds:
            seconds[name] = seconds_per_call(functools.partial(solver, a))
    exact = functools.partial(_exact_svd, a, rank)
    # The exact SVD gets the better of two times, since on few cores one thread is often faster.
    seconds[EXACT] = min(seconds_per_call(exact), seconds_per_call(one_blas_thread()(exact)))
    if not is_as_good(rival) or seconds[EXACT] <= seconds[rival]:
        rival = EXACT
    return Payoff(errors, seconds, rival)


def _exact_svd(a: HostMatrix, rank: int) -> Any:
    a = a.astype(working_dtype(a.dtype))
    if isinstance(a, np.ndarray):
        return np.linalg.svd(a, full_matrices=False)
    if 2 * rank >= min(a.shape) or not a.count_nonzero():
        return np.linalg.svd(a.toarray(), full_matrices=False)
    return scipy.sparse.linalg.svds(a.astype(np.float64), rank)


# *Drift* is a distribution shift that makes a sketch less accurate. It is found with no exact SVD.
#
# The *shortfall* of a result is the share of its squared error that one more product with the
# matrix would remove. It is zero for the exact SVD, ignores the matrix's scale, and is estimated
# within the solve. `lsketch learn` stores a limit on it, which `svd` and `evaluate` check.


class Drift(NamedTuple):
    """The result of `find_drift`."""

    matrices: list[int]
    """The indices of the matrices whose shortfall is above the limit."""
    is_worrying: bool
    """Whether over a tenth of the matrices are above the limit, or any is above three times it."""


def shortfalls_of(
    key: PRNGKeyArray, sketch: Any, matrices: Iterable[HostMatrix], rank: int
) -> list[float]:
    """Each matrix's shortfall under a one-sided sketch."""
    results = (low_rank_with_estimate(key, sketch, a, rank=rank) for a in matrices)
    return [float(estimate.shortfall) for _, estimate in results]


def drift_limit(learned: Sequence[float], random: Sequence[float]) -> float:
    """The shortfall above which a matrix counts as drifted.

    The arguments are the shortfalls of held-out matrices under the learned and a random sketch. The
    limit is four times the learned median, or halfway to the random median if that is less. It is
    at least 1.5 times the learned 0.9 quantile, so that ordinary matrices rarely exceed it.
    """
    median = np.median(learned)
    limit = min(_MEDIAN_FACTOR * median, (median + np.median(random)) / 2)
    return float(max(limit, _QUANTILE_FACTOR * np.quantile(learned, 0.9), _NEGLIGIBLE))


def find_drift(shortfalls: dict[int, float], limit: float) -> Drift:
    """Compares the `shortfalls`, which are keyed by each matrix's index, with the `limit`."""
    drifted = [index for index, value in shortfalls.items() if value > limit]
    are_many = len(drifted) > _WORRYING_SHARE * len(shortfalls)
    is_any_far = max(shortfalls.values()) > _WORRYING_FACTOR * limit
    return Drift(drifted, are_many or is_any_far)
