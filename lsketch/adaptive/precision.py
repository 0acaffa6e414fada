"""One step in NumPy, which is repeated in double precision if single precision was too coarse.

That happens if the matrix is so near to rank k that rounding is much of the error, or if its
scale is near the limits of float32.
"""

import dataclasses
from typing import Any

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.adaptive.state import State
from lsketch.adaptive.step import Solution, solve_and_learn
from lsketch.backend.arrays import adjoint, epsilon, frobenius_norm, reciprocal
from lsketch.core.matrices import check_range, double_dtype, out_of_range, real_dtype
from lsketch.operators import on_host, on_kernels
from lsketch.operators.base import Operator
from lsketch.operators.sparse import as_csc

# A row's relative residual below this many eps is just the rounding of its entries. The keys are
# the bytes of a float. The limit is higher for float64, since no wider type can measure it.
_OWN_ROUNDING = {4: 1.5, 8: 1024}
_NOISE = 64  # what float64 leaves in place of a zero, in units of eps


def solve_on_host(state: State, a: Any, name: str) -> tuple[State, Solution]:
    """Solves one checked matrix. The report's excess includes what rounding may have added.

    Raises:
        ValueError: If the matrix is not finite, or is beyond the range of the state's dtype.
    """
    after, solution = solve_and_learn(state, on_kernels(a), _scipy_sketch)
    arrays, report, rounding = solution
    is_sound = _is_in_range(solution, state.noise.dtype) and not _is_zero_matrix(solution)
    if is_sound and rounding <= state.tolerance / 2:
        return after, Solution(arrays, report._replace(excess=report.excess + rounding), rounding)
    return solve_in_double(state, a, name)


def solve_in_double(state: State, a: Any, name: str) -> tuple[State, Solution]:
    """Solves a matrix in double precision, and casts the result and state back."""
    operator, dtype = on_host(a), state.noise.dtype
    if operator is not a:  # a `LinearOperator` checks its products
        check_range(operator.source, dtype, name)
    after, solution = solve_and_learn(_cast(state, double_dtype(dtype)), operator, _scipy_sketch)
    (_, s, *_), report, _ = solution
    if _is_zero_matrix(solution):
        arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
        report = report._replace(excess=real.type(0), error=real.type(report.error))
        return _cast(after, dtype), Solution(arrays, report, report.excess)
    if not _is_in_range(solution, dtype):
        raise out_of_range(f"The result for {name}", s[0], dtype)
    return _cast(after, dtype), _rounded_back(solution, operator, state)


def _scipy_sketch(positions: np.ndarray, values: np.ndarray, plan: Plan) -> Any:
    return as_csc(plan.size, positions[None], values[None])


def _is_zero_matrix(solution: Solution) -> bool:
    """Whether the matrix is zero, or has equal rows of which centring leaves only rounding."""
    u, s, _, *mean = solution.arrays
    means_norm = len(u) ** 0.5 * float(frobenius_norm(mean[0])) if mean else 0
    return float(s[0]) <= _NOISE * np.finfo(float).eps * means_norm


def _is_in_range(solution: Solution, dtype: np.dtype) -> bool:
    """Whether the result is finite, and its top singular value well within the dtype's range."""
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


def _rounded_back(solution: Solution, a: Operator, state: State) -> Solution:
    """Casts a solution to the state's dtype, and adds the error of that cast to its report.

    If the matrix has rank k but for the rounding of its own entries, the best error is itself
    rounding, and a relative excess means nothing. Such a result counts as exact.
    """
    dtype, (u, s, vt, *_) = state.noise.dtype, solution.arrays
    arrays, real = _arrays_in(solution, dtype), real_dtype(dtype)
    a, *_ = a.prepared(u.dtype, state.plan.center)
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
        excess = added = 0
    report = solution.report._replace(excess=real.type(excess + added), error=real.type(error))
    return Solution(arrays, report, solution.rounding_excess)


def _relative_row_residual(a: Operator, left: np.ndarray, right: np.ndarray, unit: Any) -> float:
    """The 90% quantile, over the rows, of the norm in `A - left @ right` over the norm in A."""
    residuals = a.residual_energies(left, right, unit)
    totals = residuals + (abs(left / unit) ** 2).sum(axis=1)
    # A row of zeros has only the solve's own rounding as its residual, so it is left out.
    is_nonzero = totals > (_NOISE * epsilon(totals)) ** 2
    return float(np.sqrt(np.quantile(residuals[is_nonzero] / totals[is_nonzero], 0.9)))
