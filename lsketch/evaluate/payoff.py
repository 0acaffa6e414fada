"""Whether learning pays: a learned sketch against the fastest method that needs no learning."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from lsketch.core.matrices import HostMatrix, working_dtype
from lsketch.evaluate.errors import Errors
from lsketch.evaluate.solvers import Solver, solver_of
from lsketch.evaluate.timing import seconds_per_call
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches import Sketch

LEARNED = "learned sketch"
RANDOM = "random sketch"
EXACT = "exact SVD"

_MOST_POWER_ITERATIONS = 3
_ROUNDING = 1e-6  # errors that differ by less are the same
_TIMING_NOISE = 1.1  # a smaller speed-up counts as none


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
