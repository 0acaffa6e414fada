"""The error and the speed of solvers, on a user's own matrices."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from lsketch.cli.saved_sketch import Solver, solver_of
from lsketch.core.linalg.lapack import one_blas_thread
from lsketch.core.matrices import HostMatrix, stored_entries, working_dtype
from lsketch.core.text import format_table
from lsketch.metrics import best_error, excess_error
from lsketch.sketches import Sketch

_LEARNED = "learned sketch"
_SECONDS_TO_TIME = 0.3
_MOST_POWER_ITERATIONS = 3
_ROUNDING = 1e-6  # errors that differ by less are the same


@dataclasses.dataclass
class Errors:
    """For each matrix: errors as shares of its Frobenius norm."""

    best: list[float]
    excess: dict[Any, list[float]]

    def mean(self, name: Any) -> float:
        """A solver's mean excess over the exact SVD's error."""
        return statistics.fmean(self.excess[name])

    def cells(self, name: Any = None) -> list[str]:
        """The error and the excess in per cent; with no name, those of the exact SVD."""
        excess = 0 if name is None else self.mean(name)
        return [f"{100 * (statistics.fmean(self.best) + excess):.3f}%", f"{100 * excess:.4f}%"]


@one_blas_thread()  # NumPy's idle threads would slow the solves between its SVDs
def measure_errors(
    matrices: Iterable[HostMatrix],
    solvers: Mapping[Any, Solver],
    rank: int,
    into: Errors | None = None,
) -> Errors:
    """Makes one pass. `into` holds an earlier one over the same matrices, with their exact SVDs."""
    errors = into or Errors([], {})
    for index, a in enumerate(matrices):
        norm = float(scipy.linalg.norm(stored_entries(a).astype(np.float64).ravel())) or 1.0
        if index == len(errors.best):
            errors.best.append(best_error(a, rank=rank) / norm)
        for name, solve in solvers.items():
            factors = solve(a)
            excess = excess_error(a, factors, best=errors.best[index] * norm) / norm
            errors.excess.setdefault(name, []).append(max(excess, 0.0))
    return errors


def seconds_per_call(function: Callable[[HostMatrix], Any], a: HostMatrix) -> float:
    """The median over a few tenths of a second. The caller has run it before, if it compiles."""
    seconds: list[float] = []
    while sum(seconds) < _SECONDS_TO_TIME:
        start = time.perf_counter()
        jax.block_until_ready(function(a))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def compare_with_rivals(
    solve: Solver,
    random: Sketch,
    passes: Callable[[], Iterable[HostMatrix]],
    rank: int,
    own_seconds: float | None = None,
) -> tuple[dict, str]:
    """Facts and a table. The rival is the fastest way to as low an error that needs no learning."""
    solvers = {_LEARNED: solve, "random sketch": solver_of(random, rank)}
    errors, rival = measure_errors(passes(), solvers, rank), "random sketch"

    def is_as_good(name: str) -> bool:
        return errors.mean(name) <= errors.mean(_LEARNED) + _ROUNDING

    for count in range(1, _MOST_POWER_ITERATIONS + 1):
        if is_as_good(rival):
            break
        rival = f"random sketch, {count} power iteration{'s' * (count > 1)}"
        solvers[rival] = solver_of(random, rank, power_iterations=count)
        measure_errors(passes(), {rival: solvers[rival]}, rank, errors)
    a = next(iter(passes()))
    seconds = {_LEARNED: own_seconds or seconds_per_call(solve, a)}
    seconds |= {name: seconds_per_call(solvers[name], a) for name in list(solvers)[1:]}
    exact = functools.partial(_exact_svd, rank)  # on few cores, one thread is often faster
    seconds["exact SVD"] = min(seconds_per_call(f, a) for f in (exact, one_blas_thread()(exact)))
    if not is_as_good(rival) or seconds["exact SVD"] <= seconds[rival]:
        rival = "exact SVD"
    facts = {
        "best_error": statistics.fmean(errors.best),
        "excess_error": errors.mean(_LEARNED),
        "random_excess_error": errors.mean("random sketch"),
        "seconds": seconds[_LEARNED],
        "exact_seconds": seconds["exact SVD"],
        "rival": rival,
        "rival_seconds": seconds[rival],
        "speed_up": seconds[rival] / seconds[_LEARNED],
    }
    return facts, _table(errors, seconds)


def _exact_svd(rank: int, a: HostMatrix) -> Any:
    a = a.astype(working_dtype(a.dtype))
    if isinstance(a, np.ndarray):
        return np.linalg.svd(a, full_matrices=False)
    if 2 * rank >= min(a.shape) or not a.count_nonzero():
        return np.linalg.svd(a.toarray(), full_matrices=False)
    return scipy.sparse.linalg.svds(a.astype(np.float64), rank)


def _table(errors: Errors, seconds: dict[str, float]) -> str:
    rows = [
        [name, *errors.cells(name if name in errors.excess else None), f"{1e3 * each:.2f}"]
        for name, each in seconds.items()
    ]
    return format_table(["method", "error", "excess", "ms per matrix"], rows)
