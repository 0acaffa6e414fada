"""How a sequence is solved in NumPy, in the precision that it needs.

`IteratingSolver` is subspace iteration from the previous result, `GramSolver` is for matrices with
a short side, and `ResidualSolver` is for `rtol`. A matrix is solved again in double precision if it
is so near to rank k that rounding is much of the error, or if its scale is near float32's limits.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.adaptive.state import State, first_state
from lsketch.adaptive.step import Report, StepResult, solve_and_learn
from lsketch.backend.arrays import adjoint, epsilon, frobenius_norm, reciprocal, with_fixed_signs
from lsketch.core.matrices import check_range, double_dtype, out_of_range, real_dtype
from lsketch.decomposition.numpy_svd import svd_on_host
from lsketch.operators import on_kernels
from lsketch.operators.base import Operator
from lsketch.operators.centered import prepared
from lsketch.operators.dense import SMALL_ENTRIES
from lsketch.operators.sparse import as_csc
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import gram_svd

# A row's relative residual below this many eps is just the rounding of its entries. The keys are
# the bytes of a float. The limit is higher for float64, since no wider type can measure it.
_OWN_ROUNDING = {4: 1.5, 8: 1024}
_NOISE = 64  # what float64 leaves in place of a zero, in units of eps


@dataclasses.dataclass
class IteratingSolver:
    """Solves each matrix by subspace iteration, from the state that the one before it left."""

    state: State

    def solve(self, matrices: Sequence[Operator], names: Iterable[str]) -> Iterator[StepResult]:
        """The solution of each matrix of a batch. `names` are for errors."""
        for a, name in zip(matrices, names, strict=False):
            self.state, solution = solve_on_host(self.state, a, name)
            yield solution


@dataclasses.dataclass
class ResidualSolver:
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

    def solve(self, matrices: Sequence[Operator], names: Iterable[str]) -> Iterator[StepResult]:
        """The solution of each matrix of a batch. `names` are for errors."""
        for a, name in zip(matrices, names, strict=False):
            random = np.random.default_rng([self.seed, self.count])
            options = self.goal, self.dtype, self.center, self.last, random
            result, cycles = svd_on_host(a, *options, name=name)
            self.last, self.count = (result.u.copy(), result.vt.copy()), self.count + 1
            worst, rtol = float(result.residuals.max()), self.goal.rtol
            if not result.converged and worst <= rtol:
                worst = 1.0  # the residuals are small, but a larger singular value may be missing
            report = _report(np.float64(worst), result.error, cycles - 1)
            arrays = (*result, result.mean) if self.center else tuple(result)
            yield StepResult(arrays, report, 0 * result.error)


@dataclasses.dataclass(frozen=True)
class GramSolver:
    """Solves matrices with a short side from their Gram matrices. It keeps no state."""

    plan: Plan
    tolerance: float
    dtype: np.dtype
    seed: int

    def solve(self, matrices: Sequence[Operator], names: Iterable[str]) -> Iterator[StepResult]:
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
                draw = np.random.default_rng(self.seed).standard_normal
                state = first_state(draw, plan, self.tolerance, self.dtype)
                _, solution = solve_in_double(state, a, name)
            yield solution

    def _from_gram(self, matrices: Sequence[Operator], precise: bool) -> list[StepResult | None]:
        """Solves all the matrices together. An inaccurate solution is replaced by None."""
        plan = self.plan
        ready, means = zip(*(prepared(a, self.dtype, plan.center) for a in matrices), strict=True)
        is_wide = plan.shape[0] < plan.shape[1]
        tall = [a.T if is_wide else a for a in ready]
        (u, s, vt), errors, is_accurate = gram_svd(tall, plan.rank, precise)
        if is_wide:
            u, s, vt = with_fixed_signs((vt.mT, s, u.mT))
        zero = errors.dtype.type(0)

        def solution(index: int) -> StepResult:
            factors = u[index], s[index], vt[index]
            arrays = (*factors, means[index]) if plan.center else factors
            return StepResult(arrays, _report(zero, errors[index], 0), zero)

        return [solution(index) if is_accurate[index] else None for index in range(len(matrices))]


def solve_on_host(state: State, a: Operator, name: str) -> tuple[State, StepResult]:
    """Solves one checked matrix. The report's excess includes what rounding may have added.

    Raises:
        ValueError: If the matrix is not finite, or is beyond the range of the state's dtype.
    """
    after, solution = solve_and_learn(state, on_kernels(a), _scipy_sketch)
    arrays, report, rounding = solution
    is_sound = _is_in_range(solution, state.noise.dtype) and not _is_zero_matrix(solution)
    if is_sound and rounding <= state.tolerance / 2:
        return after, StepResult(arrays, report._replace(excess=report.excess + rounding), rounding)
    return solve_in_double(state, a, name)


def solve_in_double(state: State, a: Operator, name: str) -> tuple[State, StepResult]:
    """Solves a matrix in double precision, and casts the result and state back."""
    dtype = state.noise.dtype
    if (entries := a.entries()) is not None:
        check_range(entries, dtype, name)
    after, solution = solve_and_learn(_cast(state, double_dtype(dtype)), a, _scipy_sketch)
    (_, s, *_), report, _ = solution
    if _is_zero_matrix(solution):
        arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
        report = report._replace(excess=real.type(0), error=real.type(report.error))
        return _cast(after, dtype), StepResult(arrays, report, report.excess)
    if not _is_in_range(solution, dtype):
        raise out_of_range(f"The result for {name}", s[0], dtype)
    return _cast(after, dtype), _rounded_back(solution, a, state)


def _report(excess: Any, error: Any, iterations: int) -> Report:
    """The report of a solver that learns no sketch."""
    return Report._make([excess, error, np.int32(iterations), np.False_])


def _scipy_sketch(positions: Any, values: Any, plan: Plan) -> Any:
    return as_csc(plan.size, positions[None], values[None])


def _is_zero_matrix(solution: StepResult) -> bool:
    """Whether the matrix is zero, or has equal rows of which centring leaves only rounding."""
    u, s, _, *mean = solution.arrays
    means_norm = len(u) ** 0.5 * float(frobenius_norm(mean[0])) if mean else 0
    return float(s[0]) <= _NOISE * np.finfo(float).eps * means_norm


def _is_in_range(solution: StepResult, dtype: np.dtype) -> bool:
    """Whether the result is finite, and its top singular value well within the dtype's range."""
    limits, top = np.finfo(dtype), solution.arrays[1][0]
    is_finite = bool(np.isfinite(solution.report.excess))
    return is_finite and limits.tiny / limits.eps <= top <= limits.max


def _cast(state: State, dtype: np.dtype) -> State:
    def cast(dtype: np.dtype, *names: str) -> dict:
        arrays = {name: getattr(state, name) for name in names}
        return {name: x.astype(dtype, copy=False) for name, x in arrays.items() if x is not None}

    reals = cast(real_dtype(dtype), "tolerance", "usual_error", "usual_rows", "usual_values")
    return dataclasses.replace(state, **reals, **cast(dtype, "noise", "left", "sketch"))


def _arrays_in(solution: StepResult, dtype: np.dtype) -> tuple:
    u, s, *others = solution.arrays
    return u.astype(dtype), s.astype(real_dtype(dtype)), *(x.astype(dtype) for x in others)


def _rounded_back(solution: StepResult, a: Operator, state: State) -> StepResult:
    """Casts a solution to the state's dtype, and adds the error of that cast to its report.

    If the matrix has rank k but for the rounding of its own entries, the best error is itself
    rounding, and a relative excess means nothing. Such a result counts as exact.
    """
    dtype, (u, s, vt, *_) = state.noise.dtype, solution.arrays
    arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
    a, _ = prepared(a, u.dtype, state.plan.center)
    excess, error = solution.report[:2]
    added = solution.rounding_excess
    if dtype != u.dtype:
        left, right = arrays[0].astype(u.dtype) * arrays[1], arrays[2].astype(u.dtype)
        # The cast has changed the product of the factors by `tall @ wide`. The norm of that follows
        # from two small Gram matrices.
        tall, wide = np.hstack([left - u * s, left]), np.vstack([vt, right - vt])
        rounding = np.sqrt(abs(np.vdot(adjoint(tall) @ tall, wide @ adjoint(wide))))
        added = (rounding * reciprocal(error)) ** 2 / 2
        error = np.hypot(error, rounding)
    limit = _OWN_ROUNDING[real.itemsize] * epsilon(arrays[1])
    sides = (a, u * s, vt), (a.T, vt.T * s, u.T)
    if excess + added > state.tolerance and all(
        _relative_row_residual(*x, s[0]) < limit for x in sides
    ):
        excess = added = real.type(0)
    report = solution.report._replace(excess=real.type(excess + added), error=real.type(error))
    return StepResult(arrays, report, solution.rounding_excess)


def _relative_row_residual(a: Operator, left: np.ndarray, right: np.ndarray, unit: Any) -> float:
    """The 90% quantile, over the rows, of the norm in `A - left @ right` over the norm in A."""
    residuals = a.residual_energies(left, right, unit)
    totals = residuals + (abs(left / unit) ** 2).sum(axis=1)
    # A row of zeros has only the solve's own rounding as its residual, so it is left out.
    is_nonzero = totals > (_NOISE * epsilon(totals)) ** 2
    return float(np.sqrt(np.quantile(residuals[is_nonzero] / totals[is_nonzero], 0.9)))
