"""The routes for a sequence in NumPy, and a second try in double precision."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.adaptive.state import State, first_state
from lsketch.adaptive.step import Report, Solution, solve_and_learn
from lsketch.backend.arrays import adjoint, epsilon, frobenius_norm, reciprocal, with_fixed_signs
from lsketch.core.matrices import check_range, double_dtype, out_of_range, real_dtype
from lsketch.decomposition.on_host import svd_on_host
from lsketch.operators import on_host
from lsketch.operators.base import Operator
from lsketch.operators.sparse import as_csc
from lsketch.operators.stack import SMALL_ENTRIES
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import gram_svd

# A residual is the data's own rounding below these multiples of eps: in float32, where it is
# measured in higher precision, and in float64, where the solve adds its own.
_OWN_ROUNDING = {4: 1.5, 8: 1024}
_NOISE = 64  # what float64 leaves in place of a zero, in units of eps


def solve_on_host(state: State, a: Any, name: str) -> tuple[State, Solution]:
    """Solves a result of `as_solvable`. The report's excess includes what rounding has added.

    Raises:
        ValueError: If the matrix is not finite, or is beyond the range of the state's dtype.
    """
    after, solution = solve_and_learn(state, on_host(a), _scipy_sketch)
    arrays, report, rounding = solution
    is_sound = _is_in_range(solution, state.noise.dtype) and not _is_nothing(solution)
    if is_sound and rounding <= state.tolerance / 2:
        return after, Solution(arrays, report._replace(excess=report.excess + rounding), rounding)
    return _solve_in_double(state, a, name)


@dataclasses.dataclass
class IteratingRoute:
    """Solves batches of matrices, each of which starts from the one before."""

    state: State

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """Solves one after another."""
        for a, name in zip(matrices, names, strict=False):
            self.state, solution = solve_on_host(self.state, a, name)
            yield solution


@dataclasses.dataclass
class ResidualRoute:
    """Solves each matrix as `svd` does, from the one before. A report's excess is its residual."""

    goal: Goal
    dtype: np.dtype
    center: bool
    seed: int
    last: tuple | None = None
    count: int = 0

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """Solves one after another."""
        for a, name in zip(matrices, names, strict=False):
            random = np.random.default_rng([self.seed, self.count])
            options = self.goal, self.dtype, self.center, self.last, random
            result, cycles = svd_on_host(on_host(a), *options, name=name)
            self.last, self.count = (result.u.copy(), result.vt.copy()), self.count + 1
            figure, rtol = float(result.residuals.max()), self.goal.rtol
            if not result.converged and figure <= rtol:
                figure = 1.0  # a whole triplet may be missing
            report = Report(np.float64(figure), result.error, np.int32(cycles - 1), np.False_)
            arrays = (*result, result.mean) if self.center else tuple(result)
            yield Solution(arrays, report, 0 * result.error)


@dataclasses.dataclass(frozen=True)
class GramRoute:
    """Solves batches of matrices with a short side. It carries nothing from one to the next."""

    plan: Plan
    tolerance: float
    dtype: np.dtype
    seed: int

    def solve(self, matrices: Sequence[Any], names: Iterable[str]) -> Iterator[Solution]:
        """Solves all at once, and then in a safer way each for which squaring costs accuracy."""
        plan = self.plan
        is_small = plan.n * plan.d <= SMALL_ENTRIES
        # A large float32 matrix has a quicker try first. A small one spends its time in `eigh`.
        precise = is_small or real_dtype(self.dtype) != np.float32
        if is_small:  # with as many vectors as columns, the safer way is the exact SVD
            plan = plan._replace(width=min(plan.shape))
        for a, solution, name in zip(matrices, self._try(matrices, precise), names, strict=False):
            if solution is None and not precise:
                (solution,) = self._try([a], precise=True)
            if solution is None:
                state = first_state(
                    np.random.default_rng(self.seed), plan, self.tolerance, self.dtype
                )
                _, solution = _solve_in_double(state, a, name)
            yield solution

    def _try(self, matrices: Sequence[Any], precise: bool) -> list[Solution | None]:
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


def _solve_in_double(state: State, a: Any, name: str) -> tuple[State, Solution]:
    """For a matrix whose error may be near the rounding, or whose entries may be out of range."""
    operator, dtype = on_host(a), state.noise.dtype
    if operator is not a:  # a `LinearOperator` checks its products
        check_range(operator.source, dtype, name)
    after, solution = solve_and_learn(_cast(state, double_dtype(dtype)), operator, _scipy_sketch)
    (_, s, *_), report, _ = solution
    if _is_nothing(solution):
        arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
        report = report._replace(excess=real.type(0), error=real.type(report.error))
        return _cast(after, dtype), Solution(arrays, report, report.excess)
    if not _is_in_range(solution, dtype):
        raise out_of_range(f"The result for {name}", s[0], dtype)
    return _cast(after, dtype), _rounded(solution, operator, state)


def _scipy_sketch(positions: np.ndarray, values: np.ndarray, plan: Plan) -> Any:
    return as_csc(plan.size, positions[None], values[None])


def _is_nothing(solution: Solution) -> bool:
    """Whether the matrix is zero, or has equal rows of which centring leaves only rounding."""
    u, s, _, *mean = solution.arrays
    means_norm = len(u) ** 0.5 * float(frobenius_norm(mean[0])) if mean else 0
    return float(s[0]) <= _NOISE * np.finfo(float).eps * means_norm


def _is_in_range(solution: Solution, dtype: np.dtype) -> bool:
    limits, top = np.finfo(dtype), solution.arrays[1][0]
    return limits.tiny / limits.eps <= top <= limits.max and np.isfinite(solution.report.excess)


def _cast(state: State, dtype: np.dtype) -> State:
    def cast(dtype: np.dtype, *names: str) -> dict:
        arrays = {name: getattr(state, name) for name in names}
        return {name: x.astype(dtype, copy=False) for name, x in arrays.items() if x is not None}

    reals = cast(real_dtype(dtype), "tolerance", "usual_error", "usual_rows", "usual_values")
    return dataclasses.replace(state, **reals, **cast(dtype, "noise", "left", "sketch"))


def _arrays_in(solution: Solution, dtype: np.dtype) -> tuple:
    u, s, *others = solution.arrays
    return u.astype(dtype), s.astype(real_dtype(dtype)), *(x.astype(dtype) for x in others)


def _rounded(solution: Solution, a: Operator, state: State) -> Solution:
    """A result whose error is near the rounding, in the state's dtype, with what that adds.

    If the matrix has rank k but for the rounding of its own entries, the result counts as exact.
    """
    dtype, (u, s, vt, *_) = state.noise.dtype, solution.arrays
    arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
    a, *_ = a.prepared(u.dtype, state.plan.center)
    excess, error = solution.report[:2]
    more = solution.rounding_excess
    if dtype != u.dtype:
        left, right = arrays[0].astype(u.dtype) * arrays[1], arrays[2].astype(u.dtype)
        # What rounding has changed is `tall @ wide`, whose norm follows from two Gram matrices.
        tall, wide = np.hstack([left - u * s, left]), np.vstack([vt, right - vt])
        rounding = np.sqrt(abs(np.vdot(adjoint(tall) @ tall, wide @ adjoint(wide))))
        more = (rounding * reciprocal(error)) ** 2 / 2
        error = np.hypot(error, rounding)
    limit = _OWN_ROUNDING[real.itemsize] * epsilon(arrays[1])
    sides = (a, u * s, vt), (a.T, vt.T * s, u.T)
    if excess + more > state.tolerance and all(_share_left(*x, s[0]) < limit for x in sides):
        excess = more = 0
    report = solution.report._replace(excess=real.type(excess + more), error=real.type(error))
    return Solution(arrays, report, solution.rounding_excess)


def _share_left(a: Operator, left: np.ndarray, right: np.ndarray, unit: Any) -> float:
    """The share of its norm that `left @ right` leaves of a row, at most, in nine rows of ten."""
    residuals = a.residual_energies(left, right, unit)
    totals = residuals + (abs(left / unit) ** 2).sum(axis=1)
    # A row of zeros is left with the solve's own rounding, which is no share of it.
    is_real = totals > (_NOISE * epsilon(totals)) ** 2
    return float(np.sqrt(np.quantile(residuals[is_real] / totals[is_real], 0.9)))
