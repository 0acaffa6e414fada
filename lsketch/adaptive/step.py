"""One matrix: solve it, check the result, refine it if need be, and learn from that."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int

from lsketch.adaptive.attempts import Attempt, no_attempt, refine, through_sketch
from lsketch.adaptive.layout import lay_out, shift_if_centered
from lsketch.adaptive.state import Schedule, State
from lsketch.core.implicit.centered import center_columns
from lsketch.core.linalg.basis import truncated_svd, with_fixed_signs
from lsketch.core.linalg.blas_threads import one_blas_thread
from lsketch.core.linalg.lapack import Factors
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.control import cond
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import aligned_rows, frobenius_norm, transpose
from lsketch.core.rounding import check_spectrum
from lsketch.learn.placement.cluster import cluster_rows, row_features
from lsketch.solvers.results import check_result
from lsketch.solvers.svd.factors import CenteredLowRank, LowRank, unshifted

_CLUSTER_ROUNDS = 2
_FREE_STRIKES = 4  # a sketch that falls short still saves an iteration, on smooth data
_MOST_STRIKES = 10


class Report(NamedTuple):
    """How a matrix was solved."""

    excess: Float[Array, ""]
    """The estimate of `|A - X|_F / |A - A_k|_F - 1`. Above the tolerance, it marks a miss."""
    error: Float[Array, ""]
    """`|A - X|_F`, or an estimate of it where that is too small beside A to compute."""
    iterations: Int[Array, ""]
    """The power iterations. With none, the sketch was enough, or the SVD is exact."""
    learned: Bool[Array, ""]
    """Whether a new sketch was learned from it."""


@on_any_mesh
def update(state: State, a: Matrix) -> tuple[State, tuple[LowRank, Report]]:
    """Solves one matrix. It is pure, and works under `jit` and as the body of `lax.scan`.

    Args:
        state: From `init`, or from the last call.
        a: A dense or sparse matrix of the shape that `init` was given.

    Returns:
        The next state, and the matrix's factors and report. Under a JAX transformation, a matrix
        that is not finite gives NaNs, and the matrix after it starts afresh.
    """
    a, origin = shift_if_centered(a, state, "a")
    rows = lay_out(a, state, "a")
    rows = aligned_rows(rows, rows.dtype) if isinstance(rows, np.ndarray) else rows
    with one_blas_thread():
        state, (factors, report) = jax.block_until_ready(solve_and_learn(state, rows))
        check_result(factors.s, (), a)
        check_spectrum(a, factors.s)
    return state, (unshifted(factors, origin), report)


@jax.jit
def solve_and_learn(state: State, a: Array | BCOO) -> tuple[State, tuple[LowRank, Report]]:
    """`update` for a matrix from `lay_out`, without its checks."""
    plan = state.plan
    rows, mean = a, None
    if plan.is_tiny and isinstance(a, BCOO):
        rows = a.todense()
    if plan.center:
        rows, mean = _centered(state, rows)
    if plan.is_tiny:
        (u, s, vt), report = _exactly(state, rows)
    else:
        state, (u, s, vt), report = _adaptively(state, rows)
    u, s, vt = with_fixed_signs((vt.T, s, u.T) if plan.is_transposed else (u, s, vt))
    factors = CenteredLowRank(u, s, vt, mean) if plan.center else LowRank(u, s, vt)
    return dataclasses.replace(state, count=state.count + 1), (factors, report)


def _centered(state: State, a: Any) -> tuple[Any, Array]:
    a = a.astype(state.noise.dtype)
    if not state.plan.is_transposed:
        return center_columns(a)
    centered, mean = center_columns(transpose(a))
    return transpose(centered), mean


def _exactly(state: State, a: Any) -> tuple[Factors, Report]:
    u, s, vt = truncated_svd(a.astype(state.noise.dtype), min(a.shape))
    rank = state.plan.rank
    error = frobenius_norm(jnp.where(jnp.arange(len(s)) < rank, 0, s))
    report = Report(0 * error, error, jnp.int32(0), jnp.bool_(False))
    return (u[:, :rank], s[:rank], vt[:rank]), report


def _adaptively(state: State, a: Any) -> tuple[State, Factors, Report]:
    first = no_attempt(state)
    if state.sketch is not None and isinstance(a, jax.Array):
        first = cond(state.schedule.has_sketch, lambda: through_sketch(state, a), lambda: first)
    refined = refine(state, a, first)
    last = refined.attempt
    schedule, sketch, learned = _keep_or_learn(state, first.excess <= state.tolerance, last)

    usual_before = jnp.where(refined.has_searched, jnp.inf, state.usual_error)
    usual_error = jnp.minimum(usual_before, last.best_error)
    # What a matrix of low rank, or one with a NaN, leaves open is filled at random.
    is_useful = jnp.abs(last.left).max(axis=0) > 0
    state = dataclasses.replace(
        state,
        left=jnp.where(is_useful[None, :], last.left, state.draw(0, last.left.shape)),
        usual_error=jnp.where(jnp.isfinite(usual_error), usual_error, 0),
        schedule=schedule,
        sketch=sketch,
    )
    return state, last.factors, Report(last.excess, last.error, refined.iterations, learned)


def _keep_or_learn(state: State, has_served: Array, last: Attempt) -> tuple[Schedule, Any, Array]:
    """Replaces a sketch that fell short. If that keeps happening, it pauses ever longer first."""
    if state.sketch is None:
        return state.schedule, None, jnp.bool_(False)
    has_sketch, strikes, pause = state.schedule
    has_failed = has_sketch & ~has_served
    strikes = jnp.minimum(strikes + has_failed.astype(jnp.int32), _MOST_STRIKES)
    strikes = jnp.where(has_served, 0, strikes)
    new_pause = 2**strikes // 2**_FREE_STRIKES
    pause = jnp.maximum(jnp.where(has_failed, new_pause, pause - 1), 0)
    learns = ~has_served & (pause == 0) & (last.s[0] > 0)

    def learn() -> Any:
        features = row_features(last.left, last.s, state.plan.rank)
        noise = state.draw(0, (state.plan.n,))
        return cluster_rows(features, noise, state.plan.size, _CLUSTER_ROUNDS, is_even=True)

    sketch = cond(learns, learn, lambda: state.sketch)
    return Schedule(has_served | learns, strikes, pause), sketch, learns
