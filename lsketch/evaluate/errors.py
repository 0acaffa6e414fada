"""The errors of solvers on a user's own matrices, beside the exact SVD's."""

import dataclasses
import statistics
from collections.abc import Iterable, Mapping

import numpy as np
import scipy.linalg

from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.evaluate.solvers import Solver
from lsketch.metrics import best_error, excess_error
from lsketch.runtime.blas_threads import one_blas_thread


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
