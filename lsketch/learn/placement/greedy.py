"""Greedy placement: each row in turn goes, for good, where it lowers the loss most."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.core.linalg.lapack import one_blas_thread
from lsketch.core.matrices import to_float, working_dtype
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.objective import Objective, total_gains
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.training.progress import Callback, reporting
from lsketch.learn.training.values import Loss
from lsketch.sketches.random import layer_sizes
from lsketch.sketches.sparse import SparseSketch

ORDERS = ("norm", "random")
# The grid is that of "A Framework for Learned CountSketch", appendix D.2. Ties go to the first.
_WEIGHTS = {
    "signs": (1.0, -1.0),
    "grid": tuple(sorted(np.linspace(-2, 2, 10), key=lambda t: -abs(t))),
}
_ROWS_PER_REPORT = 64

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
    This is Algorithm 1 of "A Framework for Learned CountSketch", and Algorithm 3 of Li et al.,
    "Learning the Positions in CountSketch".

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
    return _run(place, None, dtype, size, order, weights, nonzeros, callback, progress)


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
    buckets of their own, and beats a random sketch by a constant factor ("A Framework for Learned
    CountSketch", Theorem 4.5). `data` comes from `compress`; the other arguments are the same.
    """
    objective = Bound(check_rank(rank, size=check_count("size", size)))
    return greedy_by_scores(objective, data, size, order, weights, nonzeros, callback, progress)


def greedy_by_scores(
    objective: Objective,
    data: Any,
    size: int,
    order: ArrayLike,
    weights: Weights,
    nonzeros: int,
    callback: Callback | None,
    progress: bool,
    founders: int = 0,
) -> SparseSketch:
    """Greedy placement of the rows of `data.rows`, for any objective with a closed form.

    The first `founders` rows are not scored: each opens a bucket of its own.
    """
    count, height, width = data.rows.shape
    if np.size(order) != height:
        raise ValueError(f"order has {np.size(order)} entries, but the data has {height} rows.")
    buckets = jnp.zeros((count, size, width), data.rows.dtype)
    place = functools.partial(_place_by_scores, data=data, objective=objective, founders=founders)
    return _run(place, buckets, buckets.dtype, size, order, weights, nonzeros, callback, progress)


def row_order(key: PRNGKeyArray, rows: Float[Array, "count n width"], order: str) -> Array:
    """The rows by falling mean squared norm, or in random order."""
    check_choice("order", order, ORDERS)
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


def _run(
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
    rows = np.asarray(order)
    if rows.ndim != 1 or not rows.size or not np.array_equal(np.sort(rows), np.arange(rows.size)):
        raise ValueError("order must name each row once: pass a permutation of range(n).")
    shape = len(layer_sizes(size, nonzeros)), rows.size
    sketch = SparseSketch(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype), size)
    candidates = jnp.asarray(candidate_weights(weights), dtype)
    total, rows = sketch.values.size, rows.astype(np.int32)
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
    def mean_loss(sketch: SparseSketch) -> Array:
        return jax.vmap(loss, in_axes=(None, 0))(sketch, data).mean()

    def place(step: Array, sketch: SparseSketch) -> SparseSketch:
        entry = step // len(order), order[step % len(order)]

        def put(bucket: Array, weight: Array) -> SparseSketch:
            positions = sketch.positions.at[entry].set(bucket)
            return SparseSketch(positions, sketch.values.at[entry].set(weight), sketch.size)

        candidates = jnp.meshgrid(jnp.arange(sketch.size, dtype=jnp.int32), weights)
        losses = jax.vmap(lambda *move: mean_loss(put(*move)))(*map(jnp.ravel, candidates))
        before = jnp.nan_to_num(mean_loss(sketch), nan=0, posinf=0)
        gains = before - losses.reshape(len(weights), -1)
        return put(*_best_move(gains, before, weights, sketch.positions, entry))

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
    founders: int,
) -> tuple[SparseSketch, Array, Array]:
    count = len(buckets)
    targets = objective.targets(data, jnp.arange(count), jnp.ones(count, buckets.dtype))
    fit_all = jax.vmap(objective.fit)
    unplaced = jnp.zeros(1, jnp.int32), jnp.zeros(1, buckets.dtype)

    def place(step: Array, carry: tuple) -> tuple:
        positions, values, buckets = carry
        entry = step // len(order), order[step % len(order)]
        rows = data.rows[:, entry[1]]
        score = jax.vmap(lambda fit, row: objective.curves(fit, row[None], *unplaced))
        fits = fit_all(buckets, targets)
        gains = total_gains(score(fits, rows), weights[:, None])
        bucket, weight = _best_move(gains, fits.loss.sum(), weights, positions, entry)
        bucket = jnp.where(step < founders, step, bucket).astype(bucket.dtype)
        weight = jnp.where(step < founders, 1, weight)
        return (
            positions.at[entry].set(bucket),
            values.at[entry].set(weight),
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
    entry: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The first move as good as the best up to rounding, into a bucket that the row is not in."""
    layer, row = entry
    earlier = jnp.where(jnp.arange(len(positions)) < layer, positions[:, row], -1)
    is_free = (jnp.arange(gains.shape[1])[None, :] != earlier[:, None]).all(axis=0, keepdims=True)
    gains = jnp.where(jnp.isfinite(gains) & is_free, gains, -jnp.inf)
    eps = jnp.finfo(gains.dtype).eps
    slack = jnp.sqrt(eps) * jnp.abs(gains.max()) + 16 * eps * jnp.abs(loss)
    weight, bucket = jnp.divmod((gains >= gains.max() - slack).argmax(), gains.shape[1])
    return bucket.astype(jnp.int32), weights[weight]
