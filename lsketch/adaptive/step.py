"""One step of a sequence: solves a matrix, and prepares the next one's start and sketch."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from lsketch.adaptive.attempts import Refined, solve
from lsketch.adaptive.plan import Plan
from lsketch.adaptive.state import Schedule, State
from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import (
    Factors,
    adjoint,
    frobenius_norm,
    noise_level,
    top,
    with_fixed_signs,
)
from lsketch.operators.base import Operator
from lsketch.operators.centered import prepared
from lsketch.subspace.clustering import cluster_rows, row_features
from lsketch.subspace.estimate import rounding_excess

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_CLUSTER_ROUNDS = 2
# Learning pauses only after this many misses in a row. On smooth data, even a sketch that misses
# the tolerance saves an iteration.
_FREE_STRIKES = 4
_MOST_STRIKES = 10
_MOST_ROUNDS = 2
_GAIN_OF_A_ROUND = 8  # an unchecked iteration divides the excess by about this much
_LEARNING_TURN = 200  # for `State.draw`; no iteration uses it

MakeSketch = Callable[[Array, Array, Plan], Any]
"""Builds a sketch from positions and values: a SciPy matrix, or for JAX a `SparseSketch`."""


class Report(NamedTuple):
    """How a matrix was solved."""

    excess: Float[Array, ""]
    """The estimated relative excess, `|A - X|_F / |A - A_k|_F - 1`."""
    error: Float[Array, ""]
    """`|A - X|_F`: sampled for a `LinearOperator`, and for a sparse A that X nearly equals."""
    iterations: Int[Array, ""]
    """The power iterations beyond the start. Zero if the start sufficed, or the SVD is exact."""
    learned: Bool[Array, ""]
    """Whether a new sketch was learned from this matrix."""


class StepResult(NamedTuple):
    """A matrix's result."""

    arrays: tuple
    """u, s and vt, and the mean if the plan centres."""
    report: Report
    rounding_excess: Float[Array, ""]
    """The relative excess that rounding may cause. `solve_and_learn` reports without it."""


def solve_and_learn(state: State, a: Operator, make_sketch: MakeSketch) -> tuple[State, StepResult]:
    """The next state and a matrix's solution, in the state's precision and on its backend."""
    plan = state.plan
    a, mean = prepared(a, state.noise.dtype, plan.center)
    a = a.T if plan.is_transposed else a
    if plan.is_tiny:
        (u, s, vt), report = _exactly(state, a)
        state = dataclasses.replace(state, count=state.count + 1)
    else:
        state, (u, s, vt), report = _adaptively(state, a, make_sketch)
    factors = with_fixed_signs((vt.T, s, u.T) if plan.is_transposed else (u, s, vt), for_jax=True)
    rounding = 0 * s[0] if plan.rank == min(a.shape) else rounding_excess(s, report.error)
    return state, StepResult(factors if mean is None else (*factors, mean), report, rounding)


def _exactly(state: State, a: Operator) -> tuple[Factors, Report]:
    """The exact SVD, for a matrix whose short side is hardly longer than the basis."""
    backend, rank = backend_of(state.noise), state.plan.rank
    xp, short = backend.xp, min(a.shape)
    identity = xp.eye(short, dtype=a.dtype)
    if a.shape[1] == short:
        u, s, vt = backend.truncated_svd(a.times(identity), short)
    else:
        v, s, ut = backend.truncated_svd(a.adjoint_times(identity), short)
        u, vt = adjoint(ut), adjoint(v)
    error = frobenius_norm(xp.where(xp.arange(short) < rank, 0, s))
    return top((u, s, vt), rank), Report(0 * error, error, xp.int32(0), xp.bool_(False))


def _adaptively(
    state: State, a: Operator, make_sketch: MakeSketch
) -> tuple[State, Factors, Report]:
    """Iterates to the tolerance, and records in the state what the next matrix needs."""
    backend = backend_of(state.noise)
    xp = backend.xp
    outcome = solve(state, a)
    findings, row_energies, _ = outcome.verdict
    schedule, sketch, learned = _keep_or_learn(state, outcome, make_sketch)

    # The next matrix is compared with these figures, as `State` explains.
    error, rows = findings.error, findings.unit * xp.sqrt(abs(row_energies))
    is_signal = outcome.s > noise_level(outcome.s)

    def after_a_search() -> tuple:  # zeros in place of NaN let the next matrix start afresh
        return tuple(xp.where(xp.isfinite(error), x, 0) for x in (error, rows, outcome.s))

    def with_no_search() -> tuple:
        least = xp.minimum(error, state.usual_error), xp.minimum(rows, state.usual_rows)
        return *least, state.usual_values

    def filled() -> Array:  # random vectors replace those beyond the matrix's numerical rank
        random = state.draw(_LEARNING_TURN, outcome.left.shape)
        return xp.where(is_signal[None, :], outcome.left, random)

    has_searched = (outcome.iterations > 0) | ~xp.isfinite(error)
    error, rows, values = backend.cond(has_searched, after_a_search, with_no_search)
    left = backend.cond(is_signal[-1], lambda: outcome.left, filled)
    unchecked = xp.where(state.schedule.has_sketch, 0, state.schedule.rounds)
    report = Report(findings.excess, findings.error, unchecked + outcome.iterations, learned)
    state = dataclasses.replace(
        state,
        count=state.count + 1,
        left=left,
        usual_error=error,
        usual_rows=rows,
        usual_values=values,
        schedule=schedule,
        sketch=sketch,
    )
    return state, outcome.factors, report


def _keep_or_learn(
    state: State, outcome: Refined, make_sketch: MakeSketch
) -> tuple[Schedule, Any, Array]:
    """The next schedule and sketch, and whether that sketch is new.

    A sketch is kept while the first attempts meet the tolerance, and otherwise learned again from
    this matrix's left vectors. If new sketches keep failing, learning pauses for a number of
    matrices that doubles each time.

    With no sketch, the next matrix gets one more unchecked iteration if this one's first attempt
    missed the tolerance, and one fewer if it was far within it.
    """
    backend, plan = backend_of(state.noise), state.plan
    xp = backend.xp
    has_sketch, strikes, pause, rounds = state.schedule
    fell_short = outcome.first_excess > state.tolerance
    was_far_better = outcome.first_excess < state.tolerance / _GAIN_OF_A_ROUND
    change = xp.where(has_sketch, 0, fell_short.astype(xp.int32) - was_far_better.astype(xp.int32))
    rounds = xp.minimum(xp.maximum(rounds + change, 0), _MOST_ROUNDS)
    if not plan.size:
        return state.schedule._replace(rounds=rounds), None, xp.bool_(False)
    has_passed, has_failed = has_sketch & ~fell_short, has_sketch & fell_short
    strikes = xp.minimum(strikes + has_failed.astype(xp.int32), _MOST_STRIKES)
    strikes = xp.where(has_passed, 0, strikes)
    new_pause = 2**strikes // 2**_FREE_STRIKES
    pause = xp.maximum(xp.where(has_failed, new_pause, pause - 1), 0)
    learns = ~has_passed & (pause == 0) & (outcome.s[0] > 0)

    def learn() -> Any:
        features = row_features(outcome.left, outcome.s, plan.rank)
        noise = state.draw(_LEARNING_TURN, (plan.n,))
        positions, values = cluster_rows(features, noise, plan.size, _CLUSTER_ROUNDS, is_even=True)
        return make_sketch(positions, values.astype(noise.dtype), plan)

    sketch = backend.rarely(learns, learn, lambda: state.sketch)
    return Schedule(has_passed | learns, strikes, pause, rounds), sketch, learns
