"""The step in NumPy: with its checks, the Gram matrix, and a second try in double precision."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.adaptive.state import State
from lsketch.adaptive.step import Report, Solution, solve_and_learn
from lsketch.backend.arrays import adjoint, epsilon, reciprocal, with_fixed_signs
from lsketch.core.matrices import check_range, out_of_range
from lsketch.operators import on_host
from lsketch.operators.base import Operator
from lsketch.operators.sparse import as_csc
from lsketch.subspace.gram import gram_svd

# A residual is the data's own rounding below these multiples of eps: in float32, where it is
# measured in higher precision, and in float64, where the solve adds its own.
_OWN_ROUNDING = {4: 1.5, 8: 64}


def solve_on_host(state: State, a: Any, name: str) -> tuple[State, Solution]:
    """Solves a result of `as_solvable`. The report's excess includes what rounding has added.

    Raises:
        ValueError: If the matrix is not finite, or is beyond the range of the state's dtype.
    """
    operator, dtype = on_host(a), state.noise.dtype
    after, solution = solve_and_learn(state, operator, _scipy_sketch)
    if _is_in_range(solution, dtype) and solution.rounding_excess <= state.tolerance / 2:
        return after, _with_excess(solution, solution.rounding_excess)
    if operator is not a:  # a `LinearOperator` has checked its products
        check_range(operator.source, dtype, name)
    if not solution.arrays[1].any() and solution.report.error == 0:
        return after, solution

    if dtype == np.float32:
        after, solution = solve_and_learn(_cast(state, np.float64), operator, _scipy_sketch)
    if not _is_in_range(solution, dtype):
        raise out_of_range(f"The result for {name}", solution.arrays[1][0], dtype)
    return _cast(after, dtype), _rounded(solution, operator, state)


def solve_by_gram(state: State, matrices: Sequence[Any]) -> list[Solution | None]:
    """Solves all at once. Where squaring would cost accuracy, there is None."""
    plan = state.plan
    prepared = [on_host(a).prepared(state.noise.dtype, plan.center) for a in matrices]
    is_wide = plan.shape[0] < plan.shape[1]
    (u, s, vt), errors, is_accurate = gram_svd(
        [x[0].T if is_wide else x[0] for x in prepared], plan.rank
    )
    factors = with_fixed_signs((vt.mT, s, u.mT) if is_wide else (u, s, vt))
    zero = errors.dtype.type(0)
    return [
        Solution((u, s, vt, *mean), Report(zero, error, np.int32(0), np.False_), zero)
        if ok
        else None
        for u, s, vt, (_, *mean), error, ok in zip(
            *factors, prepared, errors, is_accurate, strict=True
        )
    ]


def _scipy_sketch(positions: np.ndarray, values: np.ndarray, plan: Plan) -> Any:
    return as_csc(plan.size, positions[None], values[None])


def _is_in_range(solution: Solution, dtype: np.dtype) -> bool:
    limits, top = np.finfo(dtype), solution.arrays[1][0]
    return limits.tiny / limits.eps <= top <= limits.max and np.isfinite(solution.report.excess)


def _with_excess(solution: Solution, more: Any) -> Solution:
    report = solution.report
    return solution._replace(report=report._replace(excess=report.excess + more))


def _cast(state: State, dtype: Any) -> State:
    names = "tolerance", "noise", "left", "usual_error", "usual_rows", "usual_values", "sketch"
    arrays = {name: getattr(state, name) for name in names}
    cast = {name: array.astype(dtype) for name, array in arrays.items() if array is not None}
    return dataclasses.replace(state, **cast)


def _rounded(solution: Solution, a: Operator, state: State) -> Solution:
    """A result whose error is near the rounding, in the state's dtype, with what that adds.

    If the matrix has rank k but for the rounding of its own entries, the result counts as exact.
    """
    dtype, (u, s, vt, *_) = state.noise.dtype, solution.arrays
    arrays = tuple(array.astype(dtype) for array in solution.arrays)
    a, *_ = a.prepared(s.dtype, state.plan.center)
    excess, error = solution.report[:2]
    more = solution.rounding_excess
    if dtype != s.dtype:
        left, right = arrays[0].astype(s.dtype) * arrays[1], arrays[2].astype(s.dtype)
        # What rounding has changed is `tall @ wide`, whose norm follows from two Gram matrices.
        tall, wide = np.hstack([left - u * s, left]), np.vstack([vt, right - vt])
        rounding = np.sqrt(abs(np.vdot(adjoint(tall) @ tall, wide @ adjoint(wide))))
        more = (rounding * reciprocal(error)) ** 2 / 2
        error = np.hypot(error, rounding)
    limit = _OWN_ROUNDING[dtype.itemsize] * epsilon(arrays[1])
    sides = (a, u * s, vt), (a.T, vt.T * s, u.T)
    if excess + more > state.tolerance and all(_share_left(*x, s[0]) < limit for x in sides):
        more = 0
    report = solution.report._replace(excess=dtype.type(excess + more), error=dtype.type(error))
    return Solution(arrays, report, solution.rounding_excess)


def _share_left(a: Operator, left: np.ndarray, right: np.ndarray, unit: Any) -> float:
    """The root mean square, over the rows, of the share that `left @ right` leaves of a row."""
    residuals = a.residual_energies(left, right, unit)
    totals = residuals + (abs(left / unit) ** 2).sum(axis=1)
    # A row of zeros is left with the solve's own rounding, which is no share of it.
    is_real = totals > (_OWN_ROUNDING[8] * epsilon(totals)) ** 2
    return float(np.sqrt((residuals[is_real] / totals[is_real]).mean()))
