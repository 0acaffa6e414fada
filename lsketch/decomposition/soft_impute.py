"""Soft-impute for one penalty: proximal gradient descent with momentum, on factors.

It minimises `|P(A - X)|_F^2 / 2 + penalty |X|_*`, where P keeps the observed entries. A step moves
X towards those entries, which adds a sparse matrix to it, and shrinks the sum's singular values.
The sum changes little, so one step of subspace iteration from the last vectors stands in for its
SVD. Only the last step takes a checked SVD.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lsketch.backend.arrays import adjoint
from lsketch.decomposition.loops import Progress
from lsketch.decomposition.observed import Observed
from lsketch.decomposition.on_host import svd_on_host
from lsketch.operators.base import Operator
from lsketch.operators.corrected import Corrected
from lsketch.subspace.goal import Goal
from lsketch.subspace.step import project, row_basis

MOST_STEPS = 1000
_SPARE = 8  # vectors beyond the rank, among which it can grow
_LENGTHENING = 1.25  # of the step, from one to the next
_EXACT_FIT = 1e-7  # the gradient that is left of data with no noise, over the data's spread


class Iterate(NamedTuple):
    """The matrix `X = (u * s) @ vt`. Its last values are zero, and their vectors are spare."""

    u: np.ndarray
    s: np.ndarray
    vt: np.ndarray
    fitted: np.ndarray
    """X at the observed places, centred if the means are free."""

    @property
    def rank(self) -> int:
        """The number of values above zero."""
        return int(np.count_nonzero(self.s))

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices whose product is X."""
        return self.u[:, : self.rank] * self.s[: self.rank], self.vt[: self.rank]


class Fit(NamedTuple):
    """The state of the descent, from which that for another penalty can start."""

    x: Iterate
    length: float = 1.0
    """Of the step. One always goes downhill, and longer ones often do if few entries are known."""
    steps: int = 0
    converged: bool = False


def soft_impute(
    observed: Observed,
    start: Fit,
    penalty: float,
    most_rank: int,
    tolerance: float,
    random: np.random.Generator,
    *,
    is_final: bool,
    progress: Progress,
) -> Fit:
    """Descends until the gradient is `tolerance` times the misfit. `is_final` checks that."""

    def with_fitted(x: Iterate) -> Iterate:
        return x._replace(fitted=observed.centered(observed.entries_of(*x.factors())))

    x = before = with_fitted(start.x)
    values = observed.centered(observed.values)
    least_gradient = _EXACT_FIT * observed.spread * len(values) ** 0.5
    length, run, is_checking, last_objective = start.length, 0, False, math.inf
    for step in range(1, MOST_STEPS + 1):
        if progress:
            progress()
        momentum = run / (run + 3)  # Nesterov's, after a run of this many steps
        ahead = x.fitted + momentum * (x.fitted - before.fitted)
        misfit = values - ahead
        enough = tolerance * float(np.linalg.norm(misfit)) + least_gradient
        left, right = _extrapolated(x, before, momentum)
        moved = Corrected(observed.operator(length * misfit), values.dtype, -left, right)
        threshold, atol = length * penalty, length * enough / math.sqrt(x.rank + 1) * is_checking
        u, s, vt = _top_of(moved, x, most_rank, threshold, atol, random)
        s = np.where(np.arange(len(s)) < most_rank, np.maximum(s - threshold, 0), 0)
        new = with_fitted(Iterate(u, s, vt, ahead))

        squared_change = _squared_distance(new, left, right)
        seen_change = float(np.linalg.norm(new.fitted - ahead))
        is_small = squared_change <= (length * enough) ** 2
        if length > 1 and length * seen_change**2 > squared_change and not is_small:
            length = max(min(length / 2, squared_change / seen_change**2), 1)
            continue  # the step was too long
        objective = np.linalg.norm(values - new.fitted) ** 2 / 2 + penalty * s.sum()
        x, before, run, last_objective = (
            new,
            x,
            run + 1 if objective <= last_objective else 0,
            objective,
        )
        if is_small and (is_checking or not is_final):
            return Fit(x, length, start.steps + step, converged=True)
        is_checking = is_small
        if length * _LENGTHENING * seen_change**2 < squared_change:
            length *= _LENGTHENING
    return Fit(x, length, start.steps + MOST_STEPS)


def _extrapolated(x: Iterate, before: Iterate, momentum: float) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product is `X + momentum (X - before)`."""
    left, right = x.factors()
    if not momentum:
        return left, right
    old_left, old_right = before.factors()
    return np.hstack([(1 + momentum) * left, -momentum * old_left]), np.vstack([right, old_right])


def _top_of(
    a: Operator,
    x: Iterate,
    most_rank: int,
    threshold: float,
    atol: float,
    random: np.random.Generator,
) -> tuple:
    """The triplets above the threshold, to `atol`. If that is zero, rough ones and a few more."""
    if atol:
        goal = Goal(most_rank, 1e-12, threshold=threshold, atol=atol)
        svd, _ = svd_on_host(a, goal, a.dtype, False, (x.u, x.vt), random, is_draft=True)
        return tuple(svd)
    is_growing = x.rank == len(x.s)
    width = min(x.rank + max(_SPARE, is_growing * x.rank // 2), most_rank + _SPARE, *a.shape)
    fresh = random.standard_normal((a.shape[0], max(width - len(x.s), 0)))
    return project(a, row_basis(a, np.hstack([x.u[:, :width], fresh]))).top(width)


def _squared_distance(x: Iterate, left: np.ndarray, right: np.ndarray) -> float:
    """From X to `left @ right`. Subtracting before squaring keeps a small distance accurate."""
    own, vt = x.factors()
    along = right @ adjoint(vt)
    within, beyond = own - left @ along, right - along @ vt
    return float(
        abs(np.vdot(within, within) + np.vdot(adjoint(left) @ left, beyond @ adjoint(beyond)))
    )
