"""One-pass row samplers, from sections 2.1 and 3.2 of Desai, Ghashami and Phillips.

A sampler holds a reservoir of l = `size` rows, each with a *mark*. It is offered the norms of new
rows, or in a merge the marks of another reservoir. It returns the winners, numbered among the held
rows followed by the offered ones, and their new marks. Unlike in the print, a whole chunk is
offered at once. So that no scale of data overflows, a mark is the square root of the paper's
number, and norms are squared only after division by the largest.
"""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, reciprocal
from lsketch.core.matrices import Matrix, to_host, working_dtype
from lsketch.stream.summary import RandomSummary, random_fields

# The purposes for `key_for`, which keep the two uses of random numbers independent.
_DRAWING = 1
_CHOOSING = 2

Winners = tuple[Int[Array, " capacity"], Float[Array, " capacity"]]


def norm_sampling(
    key: PRNGKeyArray, state: Reservoir, offered: Float[Array, " n"], is_merge: bool
) -> Winners:
    """Norm sampling: each slot holds row i with the chance `|a_i|^2 / |A|_F^2`, independently.

    Every mark is the root of the paper's `w_i = |A|_F^2 / l`.
    """
    slots = jnp.arange(state.size, dtype=jnp.int32)
    if is_merge:
        drawn, new = slots, offered
    else:
        drawing_key = state.key_for(state.count, _DRAWING)
        drawn = draw_by_weight(drawing_key, _relative_squares(offered), state.size)
        new = frobenius_norm(offered) / state.size**0.5
    # A slot takes its new row with the new rows' share of `|A|_F^2`.
    total = jnp.hypot(state.marks, new)
    is_new = jax.random.uniform(key, slots.shape, total.dtype) < (new * reciprocal(total)) ** 2
    return jnp.where(is_new | (state.marks == 0), state.size + drawn, slots), total


def priority_sampling(
    key: PRNGKeyArray, state: Reservoir, offered: Float[Array, " n"], is_merge: bool
) -> Winners:
    """Priority sampling: keeps the l rows of highest priority `rho_i = |a_i|^2 / u_i`.

    The marks are the roots of the priorities. One further slot holds the next highest, which is the
    threshold tau. The print takes the l-th, which is biased. `Reservoir.weights` gives each row the
    squared norm `max(|a_i|^2, tau)`.
    """
    if not is_merge:
        keys = state.row_keys(len(offered))
        u = 1 - jax.vmap(lambda key: jax.random.uniform(key, (), offered.dtype))(keys)
        offered = offered * lax.rsqrt(u)
    marks, winners = lax.top_k(jnp.concatenate([state.marks, offered]), state.size + 1)
    return winners, marks


def varopt_sampling(
    key: PRNGKeyArray, state: Reservoir, offered: Float[Array, " n"], is_merge: bool
) -> Winners:
    """VarOpt sampling: keeps exactly l rows, each with the chance `min(1, w_i / tau)`.

    A new row has `w_i = |a_i|^2`, and the mark of a kept one is the root of `max(w_i, tau)`.
    Sampling again by these adjusted weights gives a VarOpt sample of the whole stream (Cohen et
    al., 2009). So a merge is no different, and the print's stored priorities are not needed.
    """
    marks = jnp.concatenate([state.marks, offered])
    winners, tau = draw_varopt(key, _relative_squares(marks), state.size)
    return winners, jnp.maximum(marks[winners], marks.max() * jnp.sqrt(tau))


SAMPLERS = {"norm": norm_sampling, "priority": priority_sampling, "varopt": varopt_sampling}


class Reservoir(RandomSummary):
    """The state of a sampler. `rows` holds the sampled rows, unscaled.

    Attributes:
        indices: The number of each sampled row in the stream.
        marks: The number by which each row competes for its slot. It is zero for an unused slot.
    """

    indices: Int[Array, " capacity"]
    marks: Float[Array, " capacity"]

    @jax.jit
    def weights(self) -> Float[Array, " size"]:
        """The factor on each sampled row."""
        norms = row_norms(self.rows[: self.size])
        if self.method == "priority":
            return jnp.maximum(norms, self.marks[-1]) * reciprocal(norms)
        return self.marks * reciprocal(norms)

    def _add(self, chunk: Matrix, count: Int[Array, ""]) -> Self:
        rows = jnp.asarray(chunk)
        indices = jnp.arange(len(rows), dtype=jnp.int32)
        return self._offer(rows, indices, row_norms(rows), count, is_merge=False)

    def _merge(self, other: Self) -> Self:
        return self._offer(other.rows, other.indices, other.marks, other.count, is_merge=True)

    def _offer(
        self, rows: Array, indices: Array, offered: Array, count: Array, is_merge: bool
    ) -> Self:
        """The state after `rows` compete for the slots. They are `indices` of `count` new rows."""
        key = self.key_for(self.count + count, _CHOOSING)
        winners, marks = SAMPLERS[self.method](key, self, offered, is_merge)
        is_finite = jnp.isfinite(jnp.concatenate([self.marks, offered, marks])).all()
        marks = jnp.where(is_finite, marks, jnp.nan)
        is_used = marks > 0

        held = len(self.rows)
        new_rows = rows[jnp.maximum(winners - held, 0)]
        old_rows = self.rows[jnp.minimum(winners, held - 1)]
        winning_rows = jnp.where((winners < held)[:, None], old_rows, new_rows)
        all_indices = jnp.concatenate([self.indices, self.count + indices])
        return self.replace(
            rows=jnp.where(is_used[:, None], winning_rows, 0),
            indices=jnp.where(is_used, all_indices[winners], 0),
            marks=marks,
            count=self.count + count,
        )

    def _read(self) -> Float[Array, "size width"]:
        return self.weights()[:, None] * self.rows[: self.size]

    def _is_consistent(self) -> bool:
        is_seen = (self.indices >= 0) & (self.indices < jnp.maximum(self.count, 1))
        return super()._is_consistent() and bool((is_seen & (self.marks >= 0)).all())


def empty_reservoir(
    key: PRNGKeyArray, method: str, size: int, width: int, dtype: DTypeLike
) -> Reservoir:
    """The state before any row."""
    slots = size + 1 if method == "priority" else size
    return Reservoir(
        method,
        size,
        rows=jnp.zeros((slots, width), dtype),
        indices=jnp.zeros(slots, jnp.int32),
        marks=jnp.zeros(slots, dtype),
        **random_fields(key),
    )


def draw_by_weight(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Array:
    """Indices drawn independently, in proportion to `weights`.

    An index of weight zero is drawn only if all weights are zero.
    """
    # A long running sum in float32 is not monotone, so rows of zeros could be drawn.
    cumulative = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    draws = cumulative[-1] * (1 - jax.random.uniform(key, (count,), weights.dtype))
    return jnp.searchsorted(cumulative, draws).astype(jnp.int32)


def draw_varopt(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> tuple[Array, Array]:
    """Returns distinct indices, drawn with the chances `min(1, weights / tau)`, and tau."""
    threshold = _threshold(weights, count)
    chances = jnp.where(weights >= threshold, jnp.sign(weights), weights * reciprocal(threshold))
    _, drawn = lax.top_k(_pivotal_sampling(key, chances), count)
    return drawn, threshold


def row_norms(a: Matrix) -> Float[Array, " n"]:
    """The norm of each row, in the working dtype. A sparse `a` stays sparse."""
    dtype = working_dtype(a.dtype)
    if isinstance(a, np.ndarray | jax.Array):
        return jax.vmap(frobenius_norm)(jnp.asarray(a, dtype))
    return jnp.asarray(scipy.sparse.linalg.norm(to_host(a).astype(np.float64), axis=1), dtype)


def _relative_squares(norms: Array) -> Array:
    return (norms * reciprocal(norms.max())) ** 2


def _threshold(weights: Array, size: int) -> Float[Array, ""]:
    """The tau for which `min(1, weights / tau)` adds up to `size`; zero if too few are positive."""
    top, places = lax.top_k(weights, size)
    rest = weights.at[places].set(0).sum()
    # If the h heaviest are certain to be drawn, the chances of the others add up to `size - h`. The
    # correct h is the one that gives the least tau.
    taus = (rest + lax.cumsum(top, reverse=True)) / jnp.arange(size, 0, -1, dtype=top.dtype)
    return jnp.where(rest > 0, taus.min(), 0)


def _pivotal_sampling(key: PRNGKeyArray, chances: Float[Array, " n"]) -> Float[Array, " n"]:
    """Rounds each chance to 0 or 1, keeping its mean and the sum, with no positive correlation.

    Each entry in turn is paired with the pivot, the one earlier entry that is still undecided. One
    of the pair is rounded, and the other takes the remaining chance and becomes the next pivot.
    """

    def meet(carry: tuple, entry: tuple) -> tuple[tuple, tuple[Array, Array]]:
        pivot, pivot_chance = carry
        index, chance, uniform = entry
        total = pivot_chance + chance
        rounds_up = total >= 1
        pivot_stays = jnp.where(
            rounds_up, uniform * (2 - total) >= 1 - chance, uniform * total < pivot_chance
        )
        next_pivot = jnp.where(pivot_stays, pivot, index)
        decided = jnp.where(pivot_stays, index, pivot)
        remainder = jnp.where(rounds_up, total - 1, total)
        outcome = rounds_up.astype(chances.dtype)
        return (next_pivot, remainder), (decided, outcome)

    n = len(chances)
    indices = jnp.arange(n, dtype=jnp.int32)
    uniforms = jax.random.uniform(key, (n,), chances.dtype)
    no_pivot = jnp.int32(n), jnp.zeros((), chances.dtype)  # out of range, so it is never written
    (last, remainder), (decided, outcomes) = lax.scan(meet, no_pivot, (indices, chances, uniforms))
    return jnp.zeros_like(chances).at[decided].set(outcomes).at[last].set(remainder)
