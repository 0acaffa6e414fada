"""The three routes by which a sequence is solved in NumPy.

`IteratingRoute` is subspace iteration from the previous result, `GramRoute` is for matrices with a
short side, and `ResidualRoute` is for `rtol`. `precision.py` solves a matrix again if single
precision was too coarse for it.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.adaptive.precision import solve_in_double, solve_on_host
from lsketch.adaptive.state import State, first_state
from lsketch.adaptive.step import Report, Solution
from lsketch.backend.arrays import with_fixed_signs
from lsketch.core.matrices import real_dtype
from lsketch.decomposition.on_host import svd_on_host
from lsketch.operators import on_host
from lsketch.operators.stack import SMALL_ENTRIES
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import gram_svd


@dataclasses.dataclass
class IteratingRoute:
    """Solves each matrix by subspace iteration, from the state that the one before it left."""

    state: State

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """The solution of each matrix of a batch. `names` are for errors."""
        for a, name in zip(matrices, names, strict=False):
            self.state, solution = solve_on_host(self.state, a, name)
            yield solution


@dataclasses.dataclass
class ResidualRoute:
    """Solves each matrix as `svd` does, started from the previous result.

    A report's `excess` holds the largest relative residual.

    Attributes:
        last: The previous result's u and vt.
        count: The matrices so far, which with `seed` decides the next one's random vectors.
    """

    goal: Goal
    dtype: np.dtype
    center: bool
    seed: int
    last: tuple | None = None
    count: int = 0

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """The solution of each matrix of a batch. `names` are for errors."""
        for a, name in zip(matrices, names, strict=False):
            random = np.random.default_rng([self.seed, self.count])
            options = self.goal, self.dtype, self.center, self.last, random
            result, cycles = svd_on_host(on_host(a), *options, name=name)
            self.last, self.count = (result.u.copy(), result.vt.copy()), self.count + 1
            worst, rtol = float(result.residuals.max()), self.goal.rtol
            if not result.converged and worst <= rtol:
                worst = 1.0  # the residuals are small, but a larger singular value may be missing
            report = Report(np.float64(worst), result.error, np.int32(cycles - 1), np.False_)
            arrays = (*result, result.mean) if self.center else tuple(result)
            yield Solution(arrays, report, 0 * result.error)


@dataclasses.dataclass(frozen=True)
class GramRoute:
    """Solves matrices with a short side from their Gram matrices. It keeps no state."""

    plan: Plan
    tolerance: float
    dtype: np.dtype
    seed: int

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """The solution of each matrix of a batch. `names` are for errors.

        The Gram matrix squares the condition number. A matrix for which that costs accuracy is
        solved again: first from a Gram matrix in double precision, and then without one.
        """
        plan = self.plan
        is_small = plan.n * plan.d <= SMALL_ENTRIES
        # Single precision saves time only for a large matrix: a small one spends it in `eigh`.
        precise = is_small or real_dtype(self.dtype) != np.float32
        if is_small:  # a plan this wide makes `solve_in_double` take the exact SVD
            plan = plan._replace(width=min(plan.shape))
        for a, solution, name in zip(
            matrices, self._from_gram(matrices, precise), names, strict=False
        ):
            if solution is None and not precise:
                (solution,) = self._from_gram([a], precise=True)
            if solution is None:
                state = first_state(
                    np.random.default_rng(self.seed), plan, self.tolerance, self.dtype
                )
                _, solution = solve_in_double(state, a, name)
            yield solution

    def _from_gram(self, matrices: Sequence[Any], precise: bool) -> list[Solution | None]:
        """Solves all the matrices together. An inaccurate solution is replaced by None."""
        plan = self.plan
        prepared = [on_host(a).prepared(self.dtype, plan.center) for a in matrices]
        is_wide = plan.shape[0] < plan.shape[1]
        tall = [a.T if is_wide else a for a, *_ in prepared]
        (u, s, vt), errors, is_accurate = gram_svd(tall, plan.rank, precise)
        if is_wide:
            u, s, vt = with_fixed_signs((vt.mT, s, u.mT))
        zero, no_iterations = errors.dtype.type(0), np.int32(0)

        def solution(index: int) -> Solution:
            arrays = u[index], s[index], vt[index], *prepared[index][1:]
            return Solution(arrays, Report(zero, errors[index], no_iterations, np.False_), zero)

        return [solution(index) if is_accurate[index] else None for index in range(len(matrices))]
