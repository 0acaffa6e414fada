"""Subspace iteration on one matrix, from the last matrix's vectors, until two checks pass.

The first check is the estimate of the relative excess, which measures how far the Ritz vectors are
from converging. It cannot see a singular vector that is orthogonal to the start, and iterating
would never find one. So the second check looks for signs of such a *missed direction* in the
residual matrix A - X. If there are any, the result is *in doubt*, and the next iteration searches
for the direction: it adds a random sample of the residual matrix to the basis.

An *energy* is a squared norm. Energies are in units of `unit ** 2`, so that none overflows.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

from lsketch.adaptive.state import State
from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import (
    Factors,
    abs2,
    epsilon,
    largest,
    matmul,
    noise_level,
    ratio,
    reciprocal,
)
from lsketch.operators.base import Operator
from lsketch.subspace.estimate import PROBES, Findings, examine, unit_of
from lsketch.subspace.iteration import Ritz, dense_operator, project_onto, rough_iterations, shifted

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

_MOST_ITERATIONS = 60
_SHARE_FOR_ROUNDING = 0.1  # of the tolerance, which rounding the basis to bytes may use up
# A difference of energies below this many eps of their size has lost its digits to cancellation.
_LEAST_DIFFERENCE = 1000
# The signs of a missed direction: a row's squared error has grown by this factor, a Ritz value has
# fallen to this share, or one iteration has lowered the error by this many tolerances.
_ROW_GROWTH = 2
_VALUE_FALL = 0.8
_LARGE_GAIN = 6
_FILLING_TURN = 100  # for `State.draw`; the probes use the number of their iteration


class Verdict(NamedTuple):
    """What the two checks say of some Ritz triplets."""

    findings: Findings
    row_energies: Float[Array, " n"]
    """The squared error of each row."""
    is_in_doubt: Bool[Array, ""]
    """Whether a direction may have been missed."""


class Refined(NamedTuple):
    """A matrix's result, and what the next matrix needs of it."""

    factors: Factors
    verdict: Verdict
    left: Inexact[Array, "n width"]
    """The top left Ritz vectors."""
    s: Float[Array, " width"]
    """Their Ritz values."""
    iterations: Int[Array, ""]
    """The iterations after the first attempt. The first of them always searches."""
    first_excess: Float[Array, ""]
    """The first attempt's relative excess: its estimate, or the later gain if that is larger."""


class _Attempt(NamedTuple):
    ritz: Ritz
    verdict: Verdict
    iterations: Int[Array, ""]


def solve(state: State, a: Operator) -> Refined:
    """Makes a first attempt, and iterates while the result misses the tolerance or is in doubt."""
    backend, plan = backend_of(state.noise), state.plan
    xp = backend.xp
    ritz = _project(state, a, _start(state, a), turn=0)
    unit = unit_of(ritz)
    energies = a.row_energies(unit)

    def judge(ritz: Ritz) -> tuple[Findings, Array]:
        """The findings of the estimate, and the squared error of each row at the plan's rank."""
        outside = _outside_energies(a, ritz, energies, unit)
        dropped = _energies_within(ritz.u[:, plan.rank :], ritz.s[plan.rank :], unit)
        return examine(ritz, plan.rank, unit, outside.sum(), plan.width), outside + dropped

    def goes_on(now: _Attempt) -> Array:
        falls_short = now.verdict.findings.excess > state.tolerance
        return (falls_short | now.verdict.is_in_doubt) & (now.iterations < _MOST_ITERATIONS)

    def step(now: _Attempt) -> _Attempt:
        turn = now.iterations + 1
        searches = now.verdict.is_in_doubt | (now.iterations == 0)
        start = _next_start(state, now.ritz, searches, turn)
        ritz = _project(state, a, shifted(start, rough_iterations(a, start.u, 0)), turn)
        findings, rows = judge(ritz)
        # A large gain means that a direction was missing, and there may be more of them.
        gain = now.verdict.findings.error - findings.error
        least = state.tolerance * findings.error
        is_large = gain > xp.where(
            _has_strong_residual(state, ritz, findings), least, _LARGE_GAIN * least
        )
        is_in_doubt = is_large & _could_hide_a_direction(state, ritz, findings)
        return _Attempt(ritz, Verdict(findings, rows, is_in_doubt), turn)

    def refine() -> Refined:
        widened = first._replace(ritz=_padded(ritz, plan.full_width))
        return _refined(state, first, backend.while_loop(goes_on, step, widened))

    findings, rows = judge(ritz)
    has_signs = _has_strong_residual(state, ritz, findings) | _has_changed(
        state, ritz, findings, rows
    )
    is_in_doubt = has_signs & _could_hide_a_direction(state, ritz, findings)
    first = _Attempt(ritz, Verdict(findings, rows, is_in_doubt), xp.int32(0))
    return backend.cond(goes_on(first), refine, lambda: _refined(state, first, first))


def _start(state: State, a: Operator) -> Inexact[Array, "d width"]:
    """Approximate right singular vectors of A, made from the last matrix's left ones.

    With a sketch S, one iteration on the small matrix `S A` stands in for those on A.
    """

    def through_sketch() -> Array:
        sketched = dense_operator(a.sketched_by(state.sketch))
        return rough_iterations(sketched, state.sketch @ state.left, rounds=1)

    def directly() -> Array:
        return rough_iterations(a, state.left, state.schedule.rounds)

    if state.sketch is None:
        return directly()
    # Both starts are dear, so under `vmap` each must run only if some matrix takes it.
    backend, has_sketch = backend_of(state.left), state.schedule.has_sketch
    zeros = functools.partial(backend.xp.zeros, (state.plan.d, state.plan.width), a.dtype)
    return backend.rarely(
        ~has_sketch, directly, lambda: backend.rarely(has_sketch, through_sketch, zeros)
    )


def _project(state: State, a: Operator, right: Array, turn: Array | int) -> Ritz:
    """The Ritz triplets in the span of the columns of `right`, with new probes."""
    probes = state.draw(turn, (state.plan.d, PROBES))
    return project_onto(a, right, state.plan.rank, probes, _SHARE_FOR_ROUNDING * state.tolerance)


def _outside_energies(
    a: Operator, ritz: Ritz, energies: Array | None, unit: Array
) -> Float[Array, " n"]:
    """The energy of each row of A outside all Ritz triplets.

    It follows from the rows' whole `energies` by Pythagoras, unless that difference cancels.
    """

    def measured() -> Array:
        return a.residual_energies(ritz.u * ritz.s[None, :], ritz.vt, unit)

    if energies is None:
        return measured()
    difference = energies - _energies_within(ritz.u, ritz.s, unit)
    has_cancelled = difference.sum() < _LEAST_DIFFERENCE * epsilon(ritz.s) * energies.sum()
    return backend_of(ritz.s).rarely(has_cancelled, measured, lambda: difference)


def _energies_within(u: Array, s: Array, unit: Array) -> Float[Array, " n"]:
    """The energy of each row of `(u * s) @ vt`, for any vt with orthonormal rows."""
    return matmul(abs2(u), (s / unit) ** 2)


def _harmful_energy(state: State, ritz: Ritz, findings: Findings) -> Float[Array, ""]:
    """The squared singular value from which a missed direction would cost the whole tolerance."""
    weakest = backend_of(ritz.s).xp.maximum(ritz.s[state.plan.rank - 1], 16 * noise_level(ritz.s))
    return (weakest / findings.unit) ** 2 + 2 * state.tolerance * findings.squared_error


def _could_hide_a_direction(state: State, ritz: Ritz, findings: Findings) -> Bool[Array, ""]:
    """Whether the residual matrix has enough energy to hold a harmful direction."""
    return findings.squared_error > _harmful_energy(state, ritz, findings)


def _has_strong_residual(state: State, ritz: Ritz, findings: Findings) -> Bool[Array, ""]:
    """Whether a typical singular value of the residual matrix is near the result's smallest."""
    return findings.typical_square > (ritz.s[state.plan.rank - 1] / findings.unit) ** 2 / 2


def _has_changed(state: State, ritz: Ritz, findings: Findings, rows: Array) -> Bool[Array, ""]:
    """Whether the error has changed enough, since the last search, to hide a harmful direction.

    That search left no singular value above the last Ritz value, so a harmful direction must have
    added energy since. The total error can conceal this if something else has vanished from the
    data at the same time. But then the energy still shows in single rows, or a Ritz value has
    fallen.
    """
    xp, unit = backend_of(rows).xp, findings.unit
    margin = _harmful_energy(state, ritz, findings) - (ritz.s[-1] / unit) ** 2
    growth = findings.squared_error - (state.usual_error / unit) ** 2
    growth_in_rows = xp.maximum(rows - _ROW_GROWTH * (state.usual_rows / unit) ** 2, 0).sum()
    has_fallen = (ritz.s < _VALUE_FALL * state.usual_values).any()
    return (growth > margin) | (growth_in_rows > margin) | has_fallen


def _next_start(state: State, ritz: Ritz, searches: Array, turn: Array) -> Ritz:
    """The left vectors to multiply by next, in the form of Ritz triplets.

    Vectors of rounding noise are replaced. If the iteration `searches`, so are the last vectors, by
    the probes' sample of the residual matrix. A replacement gets the value zero, so it is not
    shifted.
    """
    xp, plan = backend_of(ritz.s).xp, state.plan
    is_for_probes = xp.arange(plan.full_width) >= plan.width
    is_kept = (ritz.s > noise_level(ritz.s)) & ~(searches & is_for_probes)
    sample = ritz.across * reciprocal(largest(ritz.across))
    random = state.draw(_FILLING_TURN + turn, (plan.n, plan.width))
    others = xp.concatenate([random, sample], axis=1)
    return ritz._replace(
        u=xp.where(is_kept[None, :], ritz.u, others), s=xp.where(is_kept, ritz.s, 0)
    )


def _padded(ritz: Ritz, width: int) -> Ritz:
    """Appends zero triplets up to `width`, since a compiled loop needs fixed shapes."""
    u, s, vt, along = (ritz.u.T, ritz.s, ritz.vt, ritz.along)
    return Ritz(_pad(u, width).T, _pad(s, width), _pad(vt, width), _pad(along, width), ritz.across)


def _pad(x: Array, length: int) -> Array:
    xp = backend_of(x).xp
    return xp.concatenate([x, xp.zeros((length - len(x), *x.shape[1:]), x.dtype)])


def _refined(state: State, first: _Attempt, last: _Attempt) -> Refined:
    ritz, plan = last.ritz, state.plan
    left, s, _ = ritz.top(plan.width)
    before, after = first.verdict.findings, last.verdict.findings
    first_excess = backend_of(s).xp.maximum(before.excess, ratio(before.error, after.error) - 1)
    return Refined(ritz.top(plan.rank), last.verdict, left, s, last.iterations, first_excess)
