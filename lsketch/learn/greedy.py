"""Greedy placement: each row in turn gets the bucket and value that lower the loss most.

A row is never moved again. The candidates are scored `ByEvaluation` of any loss, or `InClosedForm`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.core.checks import check_rank
from lsketch.core.matrices import working_dtype
from lsketch.learn.compression import Compressed
from lsketch.learn.options import Callback, LearningOptions, Weights, candidate_weights, reporting
from lsketch.learn.scores import Bound, Objective, total_gains
from lsketch.learn.values import Loss
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches.sparse import SparseSketch

_ROWS_PER_REPORT = 64
_LOSS_ROUNDING = 16  # gains that differ by this many eps times the loss count as equal


class _Draft(struct.PyTreeNode):
    """A half-built sketch, in which the rows that are not yet placed have the value zero."""

    positions: Int[Array, "s n"]
    values: Float[Array, "s n"]
    sums: Float[Array, "count size width"] | None
    """The bucket sums `sketch @ rows` of each matrix, which only the closed form needs."""
    size: int = struct.field(pytree_node=False)

    def put(self, layer: Array, row: Array, bucket: Array, weight: Array) -> "_Draft":
        """The draft with one more non-zero. The bucket sums are not updated."""
        positions = self.positions.at[layer, row].set(bucket)
        return self.replace(positions=positions, values=self.values.at[layer, row].set(weight))

    def sketch(self) -> SparseSketch:
        """The draft as a sketch."""
        return SparseSketch(self.positions, self.values, self.size)


@jax.jit(static_argnames="scorer")
def place_greedily(
    scorer: "ByEvaluation | InClosedForm",
    data: Any,
    draft: _Draft,
    order: Int[Array, " n"],
    weights: Float[Array, " weights"],
    start: Int[Array, ""],
    stop: Int[Array, ""],
    seed_rows: Int[Array, ""],
) -> tuple[_Draft, Float[Array, ""]]:
    """Algorithm 3 of Li et al., which is Algorithm 1 of "A Framework for Learned CountSketch".

    The paper's S is `draft`, Tr is `data`, i is `row`, j is `bucket`, and the sign is `weight`.
    `scorer` stands for `f(A, ALG(S, A))`. `greedy_sketch` starts from S = 0 (line 1), and calls
    this for the steps from `start` to `stop`, to report the mean loss in between.

    The loop is the printed one for the rows in their own order, the weights 1 and -1, one layer,
    no seed rows, and a scorer `ByEvaluation`. Otherwise it departs from the print:

    - `InClosedForm` may score another objective: for low rank, an upper bound on the loss.
    - The rows come in any `order`, and the values from any `weights`.
    - Each further layer is another pass, which adds another non-zero to every column.
    - The first `seed_rows` rows each get a bucket of their own, with the value one.

    Line 3 always takes the first move whose gain is within about `sqrt(eps)` of the best, and the
    result has the values beside the positions of line 6.
    """

    def place(step: Array, draft: _Draft) -> _Draft:
        layer = step // len(order)
        row = order[step % len(order)]

        # Line 3: find the bucket and the weight that lower the loss on the training set most.
        gains, loss = scorer.gains(data, draft, layer, row, weights)
        bucket, weight = _best_move(gains, loss, weights, draft.positions, layer, row)
        bucket = jnp.where(step < seed_rows, step, bucket).astype(bucket.dtype)
        weight = jnp.where(step < seed_rows, 1, weight)

        # Line 4: add that non-zero to the sketch.
        draft = draft.put(layer, row, bucket, weight)
        if draft.sums is None:
            return draft
        # The closed form, which is not in the print, needs S A kept up to date.
        return draft.replace(sums=draft.sums.at[:, bucket].add(weight * data.rows[:, row]))

    draft = lax.fori_loop(start, stop, place, draft)  # line 2
    return draft, scorer.mean_loss(data, draft)


@dataclasses.dataclass(frozen=True)
class ByEvaluation:
    """Scores the candidates as the paper does, by evaluating `loss` for each."""

    loss: Loss

    def gains(
        self, data: Any, draft: _Draft, layer: Array, row: Array, weights: Float[Array, " weights"]
    ) -> tuple[Float[Array, "weights size"], Float[Array, ""]]:
        """The fall in the loss for each weight and bucket, and the loss that it falls from."""

        def loss_after(bucket: Array, weight: Array) -> Array:
            return self.mean_loss(data, draft.put(layer, row, bucket, weight))

        all_buckets, all_weights = jnp.meshgrid(jnp.arange(draft.size, dtype=jnp.int32), weights)
        losses = jax.vmap(loss_after)(all_buckets.ravel(), all_weights.ravel())
        before = jnp.nan_to_num(self.mean_loss(data, draft), nan=0, posinf=0)
        return before - losses.reshape(len(weights), -1), before

    def mean_loss(self, data: Any, draft: _Draft) -> Float[Array, ""]:
        """The mean of the loss over the examples."""
        return jax.vmap(self.loss, in_axes=(None, 0))(draft.sketch(), data).mean()


@dataclasses.dataclass(frozen=True)
class InClosedForm:
    """Scores all candidates from one fit of each matrix. The methods are as in `ByEvaluation`."""

    objective: Objective

    def gains(
        self, data: Any, draft: _Draft, layer: Array, row: Array, weights: Float[Array, " weights"]
    ) -> tuple[Float[Array, "weights size"], Float[Array, ""]]:
        """The gains of moving the row from bucket zero, where it has the value zero."""
        old_position = jnp.zeros(1, jnp.int32)
        old_value = jnp.zeros(1, weights.dtype)

        def curves_of(fit: Any, entries: Array) -> Any:
            return self.objective.curves(fit, entries[None], old_position, old_value)

        fits = self._fits(data, draft)
        curves = jax.vmap(curves_of)(fits, data.rows[:, row])
        return total_gains(curves, weights[:, None]), fits.loss.sum()

    def mean_loss(self, data: Any, draft: _Draft) -> Float[Array, ""]:
        """The mean of the loss over the matrices."""
        return self._fits(data, draft).loss.mean()

    def _fits(self, data: Any, draft: _Draft) -> Any:
        assert draft.sums is not None
        count = len(data.rows)
        targets = self.objective.targets(data, jnp.arange(count), jnp.ones(count, data.rows.dtype))
        return jax.vmap(self.objective.fit)(draft.sums, targets)


def _best_move(
    gains: Float[Array, "weights size"],
    loss: Array,
    weights: Array,
    positions: Int[Array, "s n"],
    layer: Array,
    row: Array,
) -> tuple[Array, Array]:
    """The first bucket and value whose gain is the largest, up to rounding.

    Buckets that hold the row's non-zeros of earlier layers are excluded.
    """
    earlier = jnp.where(jnp.arange(len(positions)) < layer, positions[:, row], -1)
    is_free = (jnp.arange(gains.shape[1])[None, :] != earlier[:, None]).all(axis=0, keepdims=True)
    gains = jnp.where(jnp.isfinite(gains) & is_free, gains, -jnp.inf)
    eps = jnp.finfo(gains.dtype).eps
    slack = jnp.sqrt(eps) * jnp.abs(gains.max()) + _LOSS_ROUNDING * eps * jnp.abs(loss)
    first_best = (gains >= gains.max() - slack).argmax()
    weight_index, bucket = jnp.divmod(first_best, gains.shape[1])
    return bucket.astype(jnp.int32), weights[weight_index]


def greedy_placement(
    data: Any,
    loss: Loss,
    *,
    size: int,
    order: ArrayLike,
    weights: Weights = "signs",
    nonzeros: int = 1,
    callback: Callback | None = None,
    progress: bool = True,
) -> SparseSketch:
    """Builds a sketch one non-zero at a time, for any loss.

    For each row, all pairs of a bucket and a weight are evaluated on all examples, as one vmapped
    batch. That suits accelerators and new problems; `greedy_low_rank` is far faster for low rank.
    This is Algorithm 3 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), and Algorithm 1 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        data: A pytree of arrays whose leading axis counts the examples.
        loss: Maps a sketch and one example to a scalar. Rows not yet placed have the value zero.
        size: The number of buckets.
        order: A permutation of `range(n)`: the order in which to place the rows.
        weights: The candidate values: "signs" for plus and minus one, "grid" for ten from -2 to
            2, or a sequence of numbers.
        nonzeros: How many passes to make, each adding a non-zero to every column.
        callback: Called with a `Progress` after every 64 rows.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        A sketch of shape (size, n).
    """
    options = LearningOptions(
        size=size, weights=weights, nonzeros=nonzeros, callback=callback, progress=progress
    )
    return greedy_sketch(ByEvaluation(loss), data, order, options)


def greedy_low_rank(
    data: Compressed,
    *,
    rank: int,
    size: int,
    order: ArrayLike,
    weights: Weights = "signs",
    nonzeros: int = 1,
    callback: Callback | None = None,
    progress: bool = True,
) -> SparseSketch:
    """`greedy_placement` for `bound_loss` at `rank`, with all candidates scored in closed form.

    With the rows in order of falling norm, it gives the heavy rows of spiked and Zipfian matrices
    buckets of their own. For the exact loss on one such matrix, and `size == rank`, that beats a
    random sketch by a constant factor: Theorem 4.5 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).

    Args:
        data: The training matrices, from `compress`.
        rank: The rank that the sketch is for, at most the size.
        size: The number of buckets.
        order: A permutation of `range(n)`: the order in which to place the rows.
        weights: As in `greedy_placement`.
        nonzeros: As in `greedy_placement`.
        callback: Called with a `Progress` after every 64 rows.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        A sketch of shape (size, n).
    """
    options = LearningOptions(
        size=size, weights=weights, nonzeros=nonzeros, callback=callback, progress=progress
    )
    objective = Bound(check_rank(rank, size=size))
    height = data.rows.shape[1]
    if np.size(order) != height:
        raise ValueError(f"order has {np.size(order)} entries, but the data has {height} rows.")
    return greedy_sketch(InClosedForm(objective), data, order, options)


def greedy_on_a_sample(
    key: PRNGKeyArray,
    scorer: ByEvaluation | InClosedForm,
    data: Any,
    options: LearningOptions,
    seed_rows: int = 0,
) -> SparseSketch:
    """`greedy_sketch` on `options.greedy_matrices` of the matrices, in the `options.order`."""
    batch_key, order_key = jax.random.split(key)
    count, height, _ = data.rows.shape
    batch = jax.random.permutation(batch_key, count)[: options.greedy_matrices]
    sample = jax.tree.map(lambda leaf: leaf[batch], data)
    if options.order == "index":
        order = jnp.arange(height)
    elif options.order == "random":
        order = jax.random.permutation(order_key, height)
    else:
        order = jnp.argsort(-(sample.rows**2).sum(axis=(0, 2)))
    return greedy_sketch(scorer, sample, order, options, seed_rows)


def greedy_sketch(
    scorer: ByEvaluation | InClosedForm,
    data: Any,
    order: ArrayLike,
    options: LearningOptions,
    seed_rows: int = 0,
) -> SparseSketch:
    """Runs `place_greedily` from the zero sketch, a few rows at a time, and reports in between."""
    rows = np.asarray(order)
    if rows.ndim != 1 or not rows.size or not np.array_equal(np.sort(rows), np.arange(rows.size)):
        raise ValueError("order must name each row once: pass a permutation of range(n).")
    rows = rows.astype(np.int32)
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(data)))
    buckets = None
    if isinstance(scorer, InClosedForm):
        count, _, width = data.rows.shape
        dtype = data.rows.dtype
        buckets = jnp.zeros((count, options.size, width), dtype)
    weights = jnp.asarray(candidate_weights(options.weights), dtype)
    shape = options.nonzeros, rows.size
    draft = _Draft(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype), buckets, options.size)
    total = draft.values.size
    with (
        one_blas_thread(),
        reporting("greedy", total, options.callback, options.progress) as report,
    ):
        for start in range(0, total, _ROWS_PER_REPORT):
            stop = min(start + _ROWS_PER_REPORT, total)
            draft, loss = place_greedily(scorer, data, draft, rows, weights, start, stop, seed_rows)
            if not np.isfinite(loss):
                raise FloatingPointError(
                    f"The loss is {loss} after {stop} rows: it must be finite for a sketch whose "
                    "later columns are still zero, and the data must be finite."
                )
            report(stop, float(loss))
    return draft.sketch()
