"""One matrix's iteration: a first attempt from the last matrix, and more until the checks pass.

Here a matrix is laid out so that the sketch acts on its rows. There are two checks. The estimate
of the excess sees how far the Ritz vectors are from converging. It cannot see a direction that is
orthogonal to the start, and iterating would keep it so. The second check asks whether such a
direction may be hiding in the residual. If so, the next iteration *searches* for it: a random
sample of the residual joins the start.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from lsketch.adaptive.state import State
from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import Factors, abs2, epsilon, matmul, noise_level, ratio, reciprocal
from lsketch.operators.base import Operator
from lsketch.subspace.estimate import PROBES, Findings, examine, unit_of
from lsketch.subspace.starts import dense_operator, rough_iterations
from lsketch.subspace.step import Ritz, project, shifted

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

_MOST_ITERATIONS = 60
_LEAST_DIFFERENCE = 1000  # in units of eps times the squared norm; a smaller one has cancelled
_ROW_GROWTH = 2  # a row's residual energy that grows more than this many times holds something new
_VALUE_FALL = 0.8  # a Ritz value that falls to this share shows that something has gone
_LARGE_GAIN = 6  # tolerances
_FILLING_TURN = 100  # for draws other than the probes, whose turns are the iterations


class Verdict(NamedTuple):
    """What the checks say of some Ritz triplets. Energies are squared norms, in one unit."""

    findings: Findings
    row_energies: Float[Array, " n"]
    """The squared error of each row."""
    is_in_doubt: Bool[Array, ""]
    """Whether a direction may have been missed."""


class Outcome(NamedTuple):
    """A matrix's result, and what the next matrix needs of it."""

    factors: Factors
    verdict: Verdict
    left: Inexact[Array, "n width"]
    """The top left Ritz vectors."""
    s: Float[Array, " width"]
    iterations: Int[Array, ""]
    """Those after the first attempt. The first of them always searches."""
    first_excess: Float[Array, ""]
    """That of the first attempt: its estimate, or what the iterations gained if that is more."""


class _Iterate(NamedTuple):
    ritz: Ritz
    verdict: Verdict
    iterations: Int[Array, ""]


def solve(state: State, a: Operator) -> Outcome:
    """Iterates for as long as the result falls short or is in doubt."""
    backend, plan = backend_of(state.noise), state.plan
    xp = backend.xp
    ritz = _project(state, a, _start(state, a), turn=0)
    unit = unit_of(ritz)
    energies = a.row_energies(unit)

    def judge(ritz: Ritz) -> tuple[Findings, Array]:
        outside = _outside_energies(a, ritz, energies, unit)
        spare = _kept_energies(ritz.u[:, plan.rank :], ritz.s[plan.rank :], unit)
        return examine(ritz, plan.rank, unit, outside.sum(), plan.width), outside + spare

    def goes_on(now: _Iterate) -> Array:
        falls_short = now.verdict.findings.excess > state.tolerance
        return (falls_short | now.verdict.is_in_doubt) & (now.iterations < _MOST_ITERATIONS)

    def step(now: _Iterate) -> _Iterate:
        turn = now.iterations + 1
        searches = now.verdict.is_in_doubt | (now.iterations == 0)
        start = _next_start(state, now.ritz, searches, turn)
        ritz = _project(state, a, shifted(start, a.adjoint_times(start.u)), turn)
        findings, rows = judge(ritz)
        # An iteration that gains much may have left more of the same.
        gain = now.verdict.findings.error - findings.error
        least = state.tolerance * findings.error
        is_large = gain > xp.where(_is_strong(state, ritz, findings), least, _LARGE_GAIN * least)
        is_in_doubt = is_large & _has_room(state, ritz, findings)
        return _Iterate(ritz, Verdict(findings, rows, is_in_doubt), turn)

    def refine() -> Outcome:
        widened = first._replace(ritz=_padded(ritz, plan.full_width))
        return _outcome(state, first, backend.while_loop(goes_on, step, widened))

    findings, rows = judge(ritz)
    has_signs = _is_strong(state, ritz, findings) | _has_changed(state, ritz, findings, rows)
    is_in_doubt = has_signs & _has_room(state, ritz, findings)
    first = _Iterate(ritz, Verdict(findings, rows, is_in_doubt), xp.int32(0))
    return backend.cond(goes_on(first), refine, lambda: _outcome(state, first, first))


def _start(state: State, a: Operator) -> Inexact[Array, "d width"]:
    """From the last matrix's left vectors, by iterating on the sketched matrix or on A itself."""

    def through_sketch() -> Array:
        sketched = dense_operator(a.sketched_by(state.sketch))
        return rough_iterations(sketched, state.sketch @ state.left, rounds=1)

    def directly() -> Array:
        return rough_iterations(a, state.left, state.schedule.rounds)

    if state.sketch is None:
        return directly()
    return backend_of(state.left).cond(state.schedule.has_sketch, through_sketch, directly)


def _project(state: State, a: Operator, right: Array, turn: Array | int) -> Ritz:
    basis = backend_of(right).column_basis(right)
    return project(a, basis, state.draw(turn, (state.plan.d, PROBES)))


def _outside_energies(a: Operator, ritz: Ritz, energies: Array, unit: Array) -> Float[Array, " n"]:
    """The energy of each row beyond the Ritz triplets: by Pythagoras, unless that cancels."""

    def measured() -> Array:
        return a.residual_energies(ritz.u * ritz.s[None, :], ritz.vt, unit)

    if energies is None:
        return measured()
    difference = energies - _kept_energies(ritz.u, ritz.s, unit)
    has_cancelled = difference.sum() < _LEAST_DIFFERENCE * epsilon(ritz.s) * energies.sum()
    return backend_of(ritz.s).cond(has_cancelled, measured, lambda: difference)


def _kept_energies(u: Array, s: Array, unit: Array) -> Float[Array, " n"]:
    return matmul(abs2(u), (s / unit) ** 2)


def _harmful_energy(state: State, ritz: Ritz, findings: Findings) -> Float[Array, ""]:
    """The squared singular value from which a missed direction would cost the whole tolerance."""
    weakest = backend_of(ritz.s).xp.maximum(ritz.s[state.plan.rank - 1], 16 * noise_level(ritz.s))
    return (weakest / findings.unit) ** 2 + 2 * state.tolerance * findings.squared_error


def _has_room(state: State, ritz: Ritz, findings: Findings) -> Bool[Array, ""]:
    """Whether the error is large enough to hold a harmful direction."""
    return findings.squared_error > _harmful_energy(state, ritz, findings)


def _is_strong(state: State, ritz: Ritz, findings: Findings) -> Bool[Array, ""]:
    """Whether the residual's typical direction is nearly as strong as the weakest in the result."""
    return findings.strength > (ritz.s[state.plan.rank - 1] / findings.unit) ** 2 / 2


def _has_changed(state: State, ritz: Ritz, findings: Findings, rows: Array) -> Bool[Array, ""]:
    """Whether the error has changed enough, since the last search, to hide a harmful direction.

    That search left nothing above the last Ritz value, so such a direction has added energy.
    If something else has gone at the same time, the total can hide that. But then the energy still
    shows in single rows, or a Ritz value has fallen.
    """
    xp, unit = backend_of(rows).xp, findings.unit
    margin = _harmful_energy(state, ritz, findings) - (ritz.s[-1] / unit) ** 2
    growth = findings.squared_error - (state.usual_error / unit) ** 2
    growth_in_rows = xp.maximum(rows - _ROW_GROWTH * (state.usual_rows / unit) ** 2, 0).sum()
    has_fallen = (ritz.s < _VALUE_FALL * state.usual_values).any()
    return (growth > margin) | (growth_in_rows > margin) | has_fallen


def _next_start(state: State, ritz: Ritz, searches: Array, turn: Array) -> Ritz:
    """The triplets to iterate on. Vectors that are none of them get the value zero."""
    xp, plan = backend_of(ritz.s).xp, state.plan
    is_spare = xp.arange(plan.full_width) >= plan.width
    is_kept = (ritz.s > noise_level(ritz.s)) & ~(searches & is_spare)
    sample = ritz.across * reciprocal(abs(ritz.across).max())
    random = state.draw(_FILLING_TURN + turn, (plan.n, plan.width))
    others = xp.concatenate([random, sample], axis=1)
    return ritz._replace(
        u=xp.where(is_kept[None, :], ritz.u, others), s=xp.where(is_kept, ritz.s, 0)
    )


def _padded(ritz: Ritz, width: int) -> Ritz:
    """The same with triplets of zeros, so that all iterations have one shape."""
    u, s, vt, along = (ritz.u.T, ritz.s, ritz.vt, ritz.along)
    return Ritz(_pad(u, width).T, _pad(s, width), _pad(vt, width), _pad(along, width), ritz.across)


def _pad(x: Array, length: int) -> Array:
    xp = backend_of(x).xp
    return xp.concatenate([x, xp.zeros((length - len(x), *x.shape[1:]), x.dtype)])


def _outcome(state: State, first: _Iterate, last: _Iterate) -> Outcome:
    ritz, plan = last.ritz, state.plan
    left, s, _ = ritz.top(plan.width)
    before, after = first.verdict.findings, last.verdict.findings
    first_excess = backend_of(s).xp.maximum(before.excess, ratio(before.error, after.error) - 1)
    return Outcome(ritz.top(plan.rank), last.verdict, left, s, last.iterations, first_excess)
