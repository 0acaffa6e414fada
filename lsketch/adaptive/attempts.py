"""The two ways to solve a matrix, each with its check: through the sketch, and by power iterations.

Here a matrix is laid out so that the sketch acts on its rows.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int

from lsketch.adaptive.reads import combine_rows, squared_distance, times_columns
from lsketch.adaptive.state import State
from lsketch.core.implicit.centered import Centered
from lsketch.core.linalg.basis import column_basis, small_basis
from lsketch.core.linalg.lapack import Factors, noise_level, reciprocal
from lsketch.core.parallel.control import while_loop
from lsketch.core.products import frobenius_norm, matmul
from lsketch.solvers.svd.estimate import PROBES, Projection, estimate_error, project

_MOST_ITERATIONS = 60


class Attempt(NamedTuple):
    """A result, its errors, and the start that it leaves for a power iteration."""

    factors: Factors
    excess: Float[Array, ""]
    error: Float[Array, ""]
    is_in_doubt: Bool[Array, ""]
    """Whether it may have missed a direction that the estimate cannot see."""
    left: Float[Array, "n full_width"]
    """Left singular vectors. The last few may be a sample of the residual instead."""
    s: Float[Array, " full_width"]
    """Their singular values, and zero for that sample."""

    @property
    def best_error(self) -> Float[Array, ""]:
        """An estimate of `|A - A_k|_F`."""
        return self.error / (1 + self.excess)


class Refinement(NamedTuple):
    """Where the power iterations stand."""

    attempt: Attempt
    shift: Float[Array, "full_width d"]
    """What the next iteration subtracts from its product."""
    iterations: Int[Array, ""]
    has_searched: Bool[Array, ""]
    """Whether one of them has searched the residual for a missed direction."""


def no_attempt(state: State) -> Attempt:
    """It falls short, and leaves the last matrix's vectors as the start."""
    plan = state.plan
    zeros = functools.partial(jnp.zeros, dtype=state.noise.dtype)
    return Attempt(
        factors=(zeros((plan.n, plan.rank)), zeros(plan.rank), zeros((plan.rank, plan.d))),
        excess=zeros(()) + jnp.inf,
        error=zeros(()),
        is_in_doubt=jnp.bool_(False),
        left=state.left,
        s=zeros(plan.full_width),
    )


def through_sketch(state: State, a: Any) -> Attempt:
    """One dense product, after a round on the sketched matrix from the last matrix's vectors."""
    assert state.sketch is not None
    sketched = state.sketch.apply(a)
    start = state.sketch.apply(state.left[:, : state.plan.width])
    rows = combine_rows(small_basis(start), sketched)
    rows *= reciprocal(jnp.abs(rows[0]).max())  # or the next product could overflow
    rows = combine_rows(small_basis(matmul(sketched, rows.T)), sketched)
    projection = _project(state, a, rows, turn=0)
    factors, excess, error = _measure(state, a, projection)
    has_grown = _is_far_above(error / (1 + excess), state.usual_error, factors, state)
    left, s = _with_residual(state, projection)
    return Attempt(factors, excess, error, is_in_doubt=has_grown, left=left, s=s)


def refine(state: State, a: Any, first: Attempt) -> Refinement:
    """Power iterations, for as long as the result falls short or is in doubt.

    The estimate cannot see a new direction that is nearly orthogonal to the start. But the error
    then grows by at least that direction's strength. So a result whose error has grown that much
    is in doubt, and the next iteration searches its residual. The doubt ends if that finds little.
    """

    def goes_on(now: Refinement) -> Array:
        falls_short = now.attempt.excess > state.tolerance
        return (falls_short | now.attempt.is_in_doubt) & (now.iterations < _MOST_ITERATIONS)

    def iterate(now: Refinement) -> Refinement:
        last, turn = now.attempt, now.iterations + 1
        projection = _project(state, a, combine_rows(last.left, a) - now.shift, turn)
        factors, excess, error = _measure(state, a, projection)
        best_error = error / (1 + excess)
        has_searched = now.has_searched | last.is_in_doubt
        has_grown = _is_far_above(best_error, state.usual_error, factors, state)
        has_found = _is_far_above(last.best_error, best_error, factors, state)
        is_in_doubt = jnp.where(has_searched, last.is_in_doubt & has_found, has_grown)

        searching_left, searching_s = _with_residual(state, projection)
        plain_left, plain_s = _without_noise(projection)
        left = jnp.where(is_in_doubt, searching_left, plain_left)
        s = jnp.where(is_in_doubt, searching_s, plain_s)
        # Iterating with A'A - s_min^2 / 2 speeds up a flat spectrum (dashSVD: Feng et al., 2024).
        weakest = projection.s[-1]
        shift = (weakest / 2 * (weakest * reciprocal(s)))[:, None] * projection.vt
        attempt = Attempt(factors, excess, error, is_in_doubt, left, s)
        return Refinement(attempt, shift, turn, has_searched)

    no_shift = jnp.zeros((state.plan.full_width, state.plan.d), state.noise.dtype)
    start = Refinement(first, no_shift, iterations=jnp.int32(0), has_searched=jnp.bool_(False))
    return while_loop(goes_on, iterate, start)


def _project(state: State, a: Any, rows: Array, turn: Array | int) -> Projection:
    probes = state.draw(turn, (state.plan.d, PROBES))
    return project(functools.partial(times_columns, a), column_basis(rows.T), probes)


def _measure(state: State, a: Any, projection: Projection) -> tuple[Factors, Array, Array]:
    """The factors, the estimated excess, and the error: by Pythagoras, unless that cancels."""
    u, s, vt = projection.top(state.plan.rank)
    estimate = estimate_error(projection, state.plan.rank)
    unit = jnp.maximum(s[0], estimate.error)
    scale = reciprocal(unit)
    if isinstance(a, Centered):
        mean_norm = frobenius_norm(a.left) * frobenius_norm(a.right)
        total = ((scale * a.source.data) ** 2).sum()
        kept = scale * jnp.append(s, mean_norm)
    elif isinstance(a, BCOO):
        total = ((scale * a.data) ** 2).sum()
        kept = scale * s
    else:  # the top triplet, which may be a large mean, is taken out first
        total = squared_distance(a, scale * s[0] * u[:, 0], vt[0], scale)
        kept = scale * s[1:]
    finest = scale * jnp.minimum(s[-1], estimate.error / 4)
    is_accurate = 16 * jnp.finfo(s.dtype).eps * total < finest**2
    error = unit * jnp.sqrt(jnp.abs(total - (kept**2).sum()))
    return (u, s, vt), estimate.excess, jnp.where(is_accurate, error, estimate.error)


def _is_far_above(error: Array, other: Array, factors: Factors, state: State) -> Bool[Array, ""]:
    """Whether two errors differ by the tolerance, and by a direction that belongs in the result."""
    s = factors[1]
    weakest = jnp.maximum(s[-1], 16 * noise_level(s))
    return error > jnp.hypot((1 + state.tolerance) * other, weakest)


def _without_noise(projection: Projection) -> tuple[Array, Array]:
    """The left vectors and singular values, or zeros where they are rounding error."""
    is_signal = projection.s > noise_level(projection.s)
    return jnp.where(is_signal[None, :], projection.u, 0), jnp.where(is_signal, projection.s, 0)


def _with_residual(state: State, projection: Projection) -> tuple[Array, Array]:
    """The same, with a sample of the residual in the last places."""
    u, s = _without_noise(projection)
    sample = projection.across * reciprocal(jnp.abs(projection.across).max())
    width = state.plan.width
    return jnp.hstack([u[:, :width], sample]), jnp.pad(s[:width], (0, PROBES))
