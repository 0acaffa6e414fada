"""The error and the speed of solvers, on a user's own matrices."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.linalg

from lsketch.cli.common import Solver, warn_of_rounding
from lsketch.cli.drift import shortfall
from lsketch.core.lapack import one_blas_thread
from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.metrics import best_error, excess_error

_SECONDS_TO_TIME = 0.3


@dataclasses.dataclass
class Errors:
    """For each matrix: errors as shares of its Frobenius norm, and each solver's shortfall."""

    best: list[float]
    excess: dict[Any, list[float]]
    shortfalls: dict[Any, list[float]]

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
    errors = into or Errors([], {}, {})
    for index, a in enumerate(matrices):
        norm = float(scipy.linalg.norm(stored_entries(a).astype(np.float64).ravel())) or 1.0
        if index == len(errors.best):
            errors.best.append(best_error(a, rank=rank) / norm)
        for name, solve in solvers.items():
            factors = solve(a)
            if not errors.excess:
                warn_of_rounding(a.dtype, factors.s)
            excess = excess_error(a, factors, best=errors.best[index] * norm) / norm
            errors.excess.setdefault(name, []).append(max(excess, 0.0))
            errors.shortfalls.setdefault(name, []).append(shortfall(a, factors))
    return errors


def seconds_per_call(function: Callable[[HostMatrix], Any], a: HostMatrix) -> float:
    """The median over a few tenths of a second. The caller has run it before, if it compiles."""
    seconds: list[float] = []
    while sum(seconds) < _SECONDS_TO_TIME:
        start = time.perf_counter()
        jax.block_until_ready(function(a))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)
