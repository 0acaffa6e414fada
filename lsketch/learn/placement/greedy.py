"""Greedy placement: each row in turn gets the bucket and value that lower the loss most.

A row is never moved again. `greedy_placement` evaluates any loss for every candidate, while
`greedy_by_scores` uses the closed form of an `Objective`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.core.matrices import working_dtype
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.objective import Objective, total_gains
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.training.progress import Callback, reporting
from lsketch.learn.training.values import Loss
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches.random import layer_sizes
from lsketch.sketches.sparse import SparseSketch

ORDERS = ("norm", "index", "random")
# The grid is that of "A Framework for Learned CountSketch", appendix D.2. Among candidates of equal
# gain, the first is chosen.
_WEIGHTS = {
    "signs": (1.0, -1.0),
    "grid": tuple(sorted(np.linspace(-2, 2, 10), key=lambda t: -abs(t))),
}
_ROWS_PER_REPORT = 64
_LOSS_ROUNDING = 16  # gains that differ by this many eps times the loss count as equal

Weights = str | Sequence[float]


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
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(data)))
    place = functools.partial(_place_by_loss, data=data, loss=loss)
    return _place_all_rows(place, None, dtype, size, order, weights, nonzeros, callback, progress)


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
    buckets of their own, and beats a random sketch by a constant factor: Theorem 4.5 of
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
    objective = Bound(check_rank(rank, size=check_count("size", size)))
    return greedy_by_scores(
        objective,
        data,
        size=size,
        order=order,
        weights=weights,
        nonzeros=nonzeros,
        callback=callback,
        progress=progress,
    )


def greedy_by_scores(
    objective: Objective,
    data: Any,
    *,
    size: int,
    order: ArrayLike,
    weights: Weights,
    nonzeros: int,
    callback: Callback | None,
    progress: bool,
    seed_rows: int = 0,
) -> SparseSketch:
    """Greedy placement of the rows of `data.rows`, for any objective with a closed form.

    The first `seed_rows` rows are not scored: each gets a bucket of its own, with the value one.
    """
    count, height, width = data.rows.shape
    if np.size(order) != height:
        raise ValueError(f"order has {np.size(order)} entries, but the data has {height} rows.")
    buckets = jnp.zeros((count, size, width), data.rows.dtype)
    place = functools.partial(_place_by_scores, data=data, objective=objective, seed_rows=seed_rows)
    return _place_all_rows(
        place, buckets, buckets.dtype, size, order, weights, nonzeros, callback, progress
    )


def row_order(key: PRNGKeyArray, rows: Float[Array, "count n width"], order: str) -> Array:
    """The order in which to place the rows: by falling mean squared norm, by index, or random."""
    check_choice("order", order, ORDERS)
    if order == "index":
        return jnp.arange(rows.shape[1])
    if order == "random":
        return jax.random.permutation(key, rows.shape[1])
    return jnp.argsort(-(rows**2).sum(axis=(0, 2)))


def candidate_weights(weights: Weights) -> np.ndarray:
    """The values that `weights` names or lists."""
    if isinstance(weights, str):
        check_choice("weights", weights, _WEIGHTS)
        weights = _WEIGHTS[weights]
    values = np.asarray(to_float(weights, "weights"))
    if values.ndim != 1 or not values.any():
        raise ValueError(f"weights must list numbers, not all of them zero, but is {weights!r}.")
    return values


def _place_all_rows(
    place: Callable,
    state: Any,
    dtype: np.dtype,
    size: int,
    order: ArrayLike,
    weights: Weights,
    nonzeros: int,
    callback: Callback | None,
    progress: bool,
) -> SparseSketch:
    """Builds the sketch by calling `place` for a few rows at a time, reporting in between.

    `place` is `_place_by_loss` or `_place_by_scores`, and hands `state` from one call to the next.
    """
    rows = np.asarray(order)
    if rows.ndim != 1 or not rows.size or not np.array_equal(np.sort(rows), np.arange(rows.size)):
        raise ValueError("order must name each row once: pass a permutation of range(n).")
    shape = len(layer_sizes(size, nonzeros)), rows.size
    sketch = SparseSketch(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype), size)
    candidates = jnp.asarray(candidate_weights(weights), dtype)
    total = sketch.values.size
    rows = rows.astype(np.int32)
    with one_blas_thread(), reporting("greedy", total, callback, progress) as report:
        for start in range(0, total, _ROWS_PER_REPORT):
            stop = min(start + _ROWS_PER_REPORT, total)
            sketch, state, loss = place(sketch, state, rows, candidates, start, stop)
            if not np.isfinite(loss):
                raise FloatingPointError(
                    f"The loss is {loss} after {stop} rows: it must be finite for a sketch whose "
                    "later columns are still zero, and the data must be finite."
                )
            report(stop, float(loss))
    return sketch


@jax.jit(static_argnames="loss")
def _place_by_loss(
    sketch: SparseSketch,
    state: None,
    order: Int[Array, " n"],
    weights: Array,
    start: int,
    stop: int,
    data: Any,
    loss: Loss,
) -> tuple[SparseSketch, None, Array]:
    """Places the non-zeros from `start` to `stop`, evaluating `loss` for every candidate."""

    def mean_loss(sketch: SparseSketch) -> Array:
        return jax.vmap(loss, in_axes=(None, 0))(sketch, data).mean()

    def place(step: Array, sketch: SparseSketch) -> SparseSketch:
        layer = step // len(order)
        row = order[step % len(order)]

        def put(bucket: Array, weight: Array) -> SparseSketch:
            positions = sketch.positions.at[layer, row].set(bucket)
            return SparseSketch(positions, sketch.values.at[layer, row].set(weight), sketch.size)

        def loss_after(bucket: Array, weight: Array) -> Array:
            return mean_loss(put(bucket, weight))

        all_buckets, all_weights = jnp.meshgrid(jnp.arange(sketch.size, dtype=jnp.int32), weights)
        losses = jax.vmap(loss_after)(all_buckets.ravel(), all_weights.ravel())
        before = jnp.nan_to_num(mean_loss(sketch), nan=0, posinf=0)
        gains = before - losses.reshape(len(weights), -1)
        bucket, weight = _best_move(gains, before, weights, sketch.positions, layer, row)
        return put(bucket, weight)

    sketch = lax.fori_loop(start, stop, place, sketch)
    return sketch, state, mean_loss(sketch)


@jax.jit(static_argnames="objective")
def _place_by_scores(
    sketch: SparseSketch,
    buckets: Float[Array, "count size width"],
    order: Int[Array, " n"],
    weights: Array,
    start: int,
    stop: int,
    data: Any,
    objective: Objective,
    seed_rows: int,
) -> tuple[SparseSketch, Array, Array]:
    """Places the non-zeros from `start` to `stop` in closed form, and updates the bucket sums."""
    count = len(buckets)
    targets = objective.targets(data, jnp.arange(count), jnp.ones(count, buckets.dtype))
    fit_all = jax.vmap(objective.fit)
    # A row that is not yet placed has the value zero.
    old_position = jnp.zeros(1, jnp.int32)
    old_value = jnp.zeros(1, buckets.dtype)

    def curves_of(fit: Any, row: Array) -> Any:
        return objective.curves(fit, row[None], old_position, old_value)

    def place(step: Array, carry: tuple) -> tuple:
        positions, values, buckets = carry
        layer = step // len(order)
        row = order[step % len(order)]
        rows = data.rows[:, row]  # that row of each matrix
        fits = fit_all(buckets, targets)
        gains = total_gains(jax.vmap(curves_of)(fits, rows), weights[:, None])
        bucket, weight = _best_move(gains, fits.loss.sum(), weights, positions, layer, row)
        bucket = jnp.where(step < seed_rows, step, bucket).astype(bucket.dtype)
        weight = jnp.where(step < seed_rows, 1, weight)
        return (
            positions.at[layer, row].set(bucket),
            values.at[layer, row].set(weight),
            buckets.at[:, bucket].add(weight * rows),
        )

    carry = sketch.positions, sketch.values, buckets
    positions, values, buckets = lax.fori_loop(start, stop, place, carry)
    sketch = SparseSketch(positions, values, sketch.size)
    return sketch, buckets, fit_all(buckets, targets).loss.mean()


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
