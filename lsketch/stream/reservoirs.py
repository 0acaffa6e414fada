"""One-pass row samplers, which hold a reservoir: a fixed number of slots for the stream's rows.

For each chunk, a sampler names candidate rows (`_candidates`), and then chooses among those and the
rows that it holds (`_choose`). A merge uses the other reservoir's rows as the candidates. Norms are
squared only after division by the largest, so that no scale of data overflows.
"""

import abc
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, reciprocal
from lsketch.operators.products import Operand, row_norms
from lsketch.stream.summary import RandomSummary, random_fields

# The purposes for `key_for`, which keep the two uses of random numbers independent.
_DRAWING = 1
_MERGING = 2


class Reservoir(RandomSummary):
    """The state of a sampler. `rows` holds the sampled rows, unscaled.

    Attributes:
        indices: The number of each sampled row in the stream.
        marks: The number by which each row competes for its slot: the square root of its priority
            or adjusted weight, and so in the units of a norm. It is zero for an unused slot.
    """

    indices: Int[Array, " capacity"]
    marks: Float[Array, " capacity"]

    @abc.abstractmethod
    def _candidates(self, norms: Array) -> tuple[Int[Array, " some"], Float[Array, " some"]]:
        """Which rows of a chunk compete for the slots, and with which marks."""

    @abc.abstractmethod
    def _choose(self, key: PRNGKeyArray, marks: Array) -> tuple[Array, Array]:
        """The indices of the winners among `marks`, and the winners' new marks.

        `marks` lists those of the rows held, followed by those of the candidates.
        """

    def _target_norms(self) -> Float[Array, " size"]:
        """The norm that each sampled row is scaled to."""
        return self.marks

    def weights(self) -> Float[Array, " size"]:
        """The factor on each sampled row."""
        return self._target_norms() * reciprocal(row_norms(self.rows[: self.size]))

    def _add(self, chunk: Operand, count: Int[Array, ""]) -> Self:
        rows = jnp.asarray(chunk)
        places, marks = self._candidates(row_norms(rows))
        return self._compete(rows, places, places, marks, count)

    def _merge(self, other: Self) -> Self:
        places = jnp.arange(len(other.rows), dtype=jnp.int32)
        return self._compete(other.rows, places, other.indices, other.marks, other.count)

    def _compete(
        self, rows: Array, places: Array, indices: Array, marks: Array, count: Array
    ) -> Self:
        """The state after the candidates `rows[places]`, with `marks`, compete for the slots.

        The candidates come from `count` new rows of the stream, among which they have the numbers
        `indices`.
        """
        key = self.key_for(self.count + count, _MERGING)
        all_marks = jnp.concatenate([self.marks, marks])
        winners, marks = self._choose(key, all_marks)
        marks = jnp.where(jnp.isfinite(all_marks).all(), marks, jnp.nan)
        is_used = marks > 0

        held = len(self.rows)
        new_rows = rows[places[jnp.maximum(winners - held, 0)]]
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


class NormSampler(Reservoir):
    """Sampling by squared norm, with replacement. Every mark is `|A|_F / sqrt(size)`."""

    def _candidates(self, norms: Array) -> tuple[Array, Array]:
        key = self.key_for(self.count, _DRAWING)
        places = draw_by_weight(key, _relative_squares(norms), self.size)
        return places, jnp.full(self.size, frobenius_norm(norms) / self.size**0.5)

    def _choose(self, key: PRNGKeyArray, marks: Array) -> tuple[Array, Array]:
        old, new = jnp.split(marks, 2)
        total = jnp.hypot(old, new)
        is_new = jax.random.uniform(key, (self.size,), marks.dtype) < (new * reciprocal(total)) ** 2
        return jnp.arange(self.size) + jnp.where(is_new | (old == 0), self.size, 0), total


class PrioritySampler(Reservoir):
    """Priority sampling: keeps the rows of highest priority, `norm^2 / uniform`.

    One further slot holds the next highest priority, which is the threshold for the weights.
    """

    def _candidates(self, norms: Array) -> tuple[Array, Array]:
        keys = self.row_keys(len(norms))
        uniform = 1 - jax.vmap(lambda key: jax.random.uniform(key, (), norms.dtype))(keys)
        return jnp.arange(len(norms), dtype=jnp.int32), norms * lax.rsqrt(uniform)

    def _choose(self, key: PRNGKeyArray, marks: Array) -> tuple[Array, Array]:
        best, winners = lax.top_k(marks, self.size + 1)
        return winners, best

    def _target_norms(self) -> Float[Array, " size"]:
        return jnp.maximum(row_norms(self.rows[: self.size]), self.marks[-1])


class VarOptSampler(Reservoir):
    """VarOpt sampling (Cohen et al., 2009), without replacement.

    A sampled row's adjusted weight is the larger of its weight and the threshold. Sampling again by
    adjusted weights gives a VarOpt sample of the whole stream.
    """

    def _candidates(self, norms: Array) -> tuple[Array, Array]:
        return jnp.arange(len(norms), dtype=jnp.int32), norms

    def _choose(self, key: PRNGKeyArray, marks: Array) -> tuple[Array, Array]:
        winners, threshold = draw_varopt(key, _relative_squares(marks), self.size)
        return winners, jnp.maximum(marks[winners], marks.max() * jnp.sqrt(threshold))


SAMPLERS: dict[str, type] = {
    "norm": NormSampler,
    "priority": PrioritySampler,
    "varopt": VarOptSampler,
}


def empty_reservoir(
    key: PRNGKeyArray, method: str, size: int, width: int, dtype: DTypeLike
) -> Reservoir:
    """The state before any row."""
    slots = size + 1 if method == "priority" else size
    return SAMPLERS[method](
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
