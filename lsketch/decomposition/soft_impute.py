"""Soft-impute for one penalty: proximal gradient descent with momentum, on factors.

It minimises `|P(A - X)|_F^2 / 2 + penalty |X|_*`, where P keeps the observed entries. A step moves
X towards those entries, which adds a sparse matrix to it, and shrinks the sum's singular values.
The sum changes little, so one step of subspace iteration from the last vectors stands in for its
SVD. Only the last step takes an accurate SVD.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lsketch.backend.arrays import squared_distance
from lsketch.decomposition.numpy_svd import svd_on_host
from lsketch.decomposition.observed import Observed
from lsketch.decomposition.result import Progress
from lsketch.operators.base import Operator
from lsketch.operators.centered import Corrected
from lsketch.subspace.goal import Goal
from lsketch.subspace.iteration import project, row_basis

MOST_STEPS = 1000
_OVERSAMPLING = 8  # vectors beyond the rank, among which it can grow
_LENGTHENING = 1.25  # the factor by which the step size may grow in one step
_EXACT_FIT = 1e-7  # a gradient of this share of the data's spread counts as zero


class Iterate(NamedTuple):
    """The matrix `X = (u * s) @ vt`. Its last values are zero: their vectors are oversampling."""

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


class Descent(NamedTuple):
    """The state of a descent. A descent for another penalty can start from it."""

    x: Iterate
    step_size: float = 1.0
    """A size of one always descends, and larger ones often do if few entries are observed."""
    steps: int = 0
    converged: bool = False


def soft_impute(
    observed: Observed,
    start: Descent,
    penalty: float,
    most_rank: int,
    tolerance: float,
    random: np.random.Generator,
    *,
    is_final: bool,
    progress: Progress,
) -> Descent:
    """Descends from `start` until the gradient's norm is `tolerance` times that of the misfit.

    With `is_final`, a step with an accurate SVD must confirm that.
    """

    def with_fitted(x: Iterate) -> Iterate:
        return x._replace(fitted=observed.centered(observed.entries_of(*x.factors())))

    x = before = with_fitted(start.x)
    values = observed.centered(observed.values)
    least_gradient = _EXACT_FIT * observed.spread * len(values) ** 0.5
    step_size, streak, is_checking, last_objective = start.step_size, 0, False, math.inf
    for step in range(1, MOST_STEPS + 1):
        if progress:
            progress()
        momentum = streak / (streak + 3)  # Nesterov's; it restarts when the objective rises
        ahead = x.fitted + momentum * (x.fitted - before.fitted)
        misfit = values - ahead
        enough = tolerance * float(np.linalg.norm(misfit)) + least_gradient
        left, right = _extrapolated(x, before, momentum)
        moved = Corrected(observed.operator(step_size * misfit), values.dtype, -left, right)
        threshold = step_size * penalty
        atol = step_size * enough / math.sqrt(x.rank + 1) if is_checking else 0
        u, s, vt = _top_of(moved, x, most_rank, threshold, atol, random)
        s = np.where(np.arange(len(s)) < most_rank, np.maximum(s - threshold, 0), 0)
        new = with_fitted(Iterate(u, s, vt, ahead))

        squared_change = squared_distance(new.factors(), (left, right))
        observed_change = float(np.linalg.norm(new.fitted - ahead))
        is_small = squared_change <= (step_size * enough) ** 2
        if step_size > 1 and step_size * observed_change**2 > squared_change and not is_small:
            step_size = max(min(step_size / 2, squared_change / observed_change**2), 1)
            continue  # the step was too long to be sure of descent, so it is taken again
        objective = np.linalg.norm(values - new.fitted) ** 2 / 2 + penalty * s.sum()
        streak = streak + 1 if objective <= last_objective else 0
        x, before, last_objective = new, x, objective
        if is_small and (is_checking or not is_final):
            return Descent(x, step_size, start.steps + step, converged=True)
        is_checking = is_small  # a small step is confirmed by one with an accurate SVD
        if step_size * _LENGTHENING * observed_change**2 < squared_change:
            step_size *= _LENGTHENING
    return Descent(x, step_size, start.steps + MOST_STEPS)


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
    """The triplets of `a` above the threshold, with residuals of at most `atol`.

    If `atol` is zero, it gives rough triplets instead, with oversampling, from one power iteration.
    """
    if atol:
        goal = Goal(most_rank, 1e-12, threshold=threshold, atol=atol)
        svd, _ = svd_on_host(a, goal, a.dtype, False, (x.u, x.vt), random, is_draft=True)
        return tuple(svd)
    is_growing = x.rank == len(x.s)
    width = min(
        x.rank + max(_OVERSAMPLING, is_growing * x.rank // 2), most_rank + _OVERSAMPLING, *a.shape
    )
    fresh = random.standard_normal((a.shape[0], max(width - len(x.s), 0)))
    return project(a, row_basis(a, np.hstack([x.u[:, :width], fresh]))).top(width)
