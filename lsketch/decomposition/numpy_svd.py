"""`svd` in NumPy: chooses precision and orientation, calls a route, and computes the error."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from lsketch.backend.arrays import adjoint, column_norms, epsilon
from lsketch.core.matrices import check_finite, double_dtype, real_dtype
from lsketch.decomposition.result import SVD, assembled
from lsketch.decomposition.routes import LEAST_DIFFERENCE, Spectrum, top_triplets
from lsketch.decomposition.starts import short_side_guesses
from lsketch.operators.base import Operator
from lsketch.operators.centered import prepared
from lsketch.operators.dense import Dense
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.subspace.cycles import MOST_CYCLES
from lsketch.subspace.goal import Goal
from lsketch.subspace.lanczos import Triplets


def svd_on_host(
    a: Operator,
    goal: Goal,
    dtype: np.dtype,
    center: bool,
    start: Any,
    random: np.random.Generator,
    *,
    name: str = "a",
    most_cycles: int = MOST_CYCLES,
    is_draft: bool = False,
) -> tuple[SVD, int]:
    """The truncated SVD of an operator in `dtype`, and the number of Lanczos cycles that it took.

    If single precision cannot resolve the smallest wanted value, the solve continues in double. It
    never warns. With `is_draft`, which is for the steps of a loop, the signs are arbitrary and the
    error is reported as zero; that saves some passes over the matrix.

    Raises:
        ValueError: If the matrix is not finite, or its singular values do not fit in `dtype`.
    """
    goal = goal._replace(length=max(a.shape))
    double = double_dtype(dtype)
    may_widen = dtype != double and a.can_widen
    solve = functools.partial(_solve, a, goal, center, random, most_cycles, is_draft)
    with one_blas_thread(), np.errstate(all="ignore"):
        first = double if may_widen and _needs_double(goal) else dtype
        result, cycles, is_resolved = solve(first, start)
        is_finite = np.isfinite(result.error)
        if not is_finite and (entries := a.entries()) is not None:
            check_finite(entries, name)
        if may_widen and first != double and not is_resolved:
            result, more, _ = solve(double, (result.u, result.vt) if is_finite else start)
            cycles = min(cycles + more, most_cycles)
        if result.u.dtype != dtype:
            result = _rounded(result, dtype, a, center)
    converged = bool(result.converged and goal.is_within_reach(result.s))
    if dtype != double and not may_widen and not is_draft:
        converged = converged and not _is_below_the_floor(result, goal)
    result = dataclasses.replace(result, converged=converged)
    if not all(np.isfinite(x).all() for x in (result.s, result.residuals, result.error)):
        raise ValueError(
            f"The singular values of {name} are too near the limits of {result.s.dtype}: "
            "rescale it."
        )
    return result, cycles


def shortfall_text(result: SVD, goal: Goal) -> str:
    """Why a result has not converged, and what to do."""
    worst, rtol = float(np.max(result.residuals, initial=0)), goal.rtol
    if not goal.is_within_reach(result.s):
        return f"rtol={rtol:g} is beyond {result.s.dtype}: raise it, or pass more precise data."
    if result.s.dtype == np.float32 and _is_below_the_floor(result, goal):
        return (
            "The smallest singular values are lost in the rounding of the largest. Lower the rank, "
            "or pass float64: for a LinearOperator as its dtype, and for JAX with jax_enable_x64."
        )
    if worst <= rtol:
        return "The SVD may have missed a larger singular value, as many are close: raise rtol."
    return (
        f"The SVD has not converged: a residual is {worst:.2g} of its singular value, and rtol is "
        f"{rtol:g}. Raise rtol. For a LinearOperator, check that rmatvec is the adjoint of matvec, "
        "and that both are as precise as its dtype."
    )


def _is_below_the_floor(result: SVD, goal: Goal) -> bool:
    """Whether a residual is above `rtol` for a value so small that the floor would excuse it."""
    if not len(result.s):
        return False
    floor = goal._replace(length=max(len(result.u), result.vt.shape[1])).floor(result.s)
    residuals = result.residuals * np.maximum(result.s, floor)
    return bool(((residuals > goal.rtol * result.s) & (floor > goal.rtol * result.s)).any())


def _needs_double(goal: Goal) -> bool:
    """Whether single precision is too coarse, whatever the matrix."""
    eps = float(np.finfo(np.float32).eps)
    is_fine = goal.rtol < 4 * goal.rounding(eps) and not goal.atol
    return is_fine or 1 - (goal.share or 0) < LEAST_DIFFERENCE * eps


def _solve(
    a: Operator,
    goal: Goal,
    center: bool,
    random: np.random.Generator,
    most_cycles: int,
    is_draft: bool,
    dtype: np.dtype,
    start: Any,
) -> tuple[SVD, int, bool]:
    """The result, its cycles, and whether this precision was enough for it."""
    (n, d), real = a.shape, real_dtype(dtype)
    a, mean = prepared(a, dtype, center)
    tall = a if n >= d else a.T
    goal = goal._replace(cancelled_norm=real.type(a.cancelled_norm))
    if goal.share is not None:
        goal = goal._replace(norm=_norm_by_any_means(tall))

    def draw(count: int) -> np.ndarray:
        return random.standard_normal((min(n, d), count), real).astype(dtype, copy=False)

    def guesses() -> np.ndarray:
        return np.asarray(short_side_guesses(a, start, goal.rank, goal.is_fixed, np))

    spectrum = top_triplets(tall, goal, guesses, draw, most_cycles)
    s, floor = spectrum.values, goal.floor(spectrum.values)
    found = spectrum.triplets.top(goal.count(s))
    if not np.isfinite(s).all():
        error = math.nan
    else:
        error = 0.0 if is_draft else _error(tall, found, spectrum, goal)
    diagnostics = real.type(error), found.relative_residuals(floor), spectrum.converged
    result = assembled(found.left, found.s, found.v, n < d, mean, *diagnostics)
    result = result if is_draft else result.with_fixed_signs()
    # Double precision may help if the squares underflow, if the iteration has stalled, or if the
    # rounding floor is above the residual that the smallest wanted value may have.
    is_in_range = np.finfo(real).tiny / epsilon(s) ** 2 < s[0] and math.isfinite(error)
    is_stuck = not spectrum.converged and spectrum.cycles < most_cycles
    is_fine = spectrum.needs_no_floor or floor <= max(goal.rtol * goal.cutoff(s), goal.atol)
    return result, spectrum.cycles, bool(is_in_range and not is_stuck and is_fine)


def _norm_by_any_means(a: Operator) -> float:
    """The Frobenius norm. If the operator cannot give it, that takes a product for each column."""
    norm = a.norm()
    return (
        math.hypot(*(Dense(x, x.dtype).norm() for x in a.column_blocks())) if norm is None else norm
    )


def _error(a: Operator, found: Triplets, spectrum: Spectrum, goal: Goal) -> float:
    """`|A - X|_F`: by Pythagoras, or from the residual matrix if that difference cancels."""
    if len(found.s) == a.shape[1]:
        return 0.0
    if spectrum.error is not None:
        return spectrum.error
    norm = goal.norm or a.norm()
    if norm is not None:
        unit = math.hypot(norm, goal.cancelled_norm) or 1
        difference = (norm / unit) ** 2 - float(((found.s.astype(float) / unit) ** 2).sum())
        if not difference <= LEAST_DIFFERENCE * epsilon(found.s):
            return unit * math.sqrt(difference)
    top = spectrum.values[0] or spectrum.values.dtype.type(1)
    energies = a.residual_energies(found.left * found.s, found.v.conj().T, top)
    return float(top) * math.sqrt(energies.sum(dtype=float))


def _rounded(result: SVD, dtype: np.dtype, a: Operator, center: bool) -> SVD:
    """Casts a result from double to single precision, and measures its residuals again."""
    rounded = result.astype(dtype)
    if not len(result.s) or not np.isfinite(rounded.s).all():
        return rounded
    a, _ = prepared(a, result.u.dtype, center)
    u, s, vt = rounded.astype(result.u.dtype)
    both = a.times(adjoint(vt)) - u * s, a.adjoint_times(u) - adjoint(vt) * s
    sizes = np.maximum(s, max(epsilon(s) * s[0], float(np.finfo(s.dtype).tiny)))
    residuals = np.maximum(*map(column_norms, both)) / sizes
    return dataclasses.replace(rounded, residuals=residuals.astype(rounded.s.dtype))
