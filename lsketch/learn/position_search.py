"""Position search: keep moving non-zeros to the bucket and value that lower the loss most.

`search_by_scores` runs sweeps. A sweep (`_sweep`) visits all non-zeros in blocks, and `_make_moves`
moves the most gainful ones of each block. docs/explanation/learning.md describes the method.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.core.checks import check_key, check_rank
from lsketch.learn.compression import Compressed
from lsketch.learn.options import Callback, LearningOptions, reporting
from lsketch.learn.scores import Bound, Objective, total_gains
from lsketch.learn.sharding import Axes, DataParallelStep, mean_over, own_row
from lsketch.learn.values import normalise_buckets
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch

# Early sweeps give the matrices random weights, which shakes the search out of poor local optima.
# The weights are log-normal, and the standard deviation of their logarithm falls from this to zero.
_START_SPREAD = 1.5
_WARM_PART = 0.75  # the share of the sweeps that have such weights
# A sweep has this many blocks, unless their length would then be outside the two limits below.
_BLOCKS = 24
_MIN_BLOCK_LENGTH = 8
_MAX_BLOCK_LENGTH = 256
# Factors on the share of a block that may move: after moves were kept, and after they were undone.
_GROW = 1.3
_SHRINK = 0.5
_POLISH_SWEEPS = 6  # the default for a search that starts from a good sketch


class _Placement(NamedTuple):
    """The non-zeros' places and values within a sweep, and how well they fit the batch.

    Attributes:
        positions: The bucket of each non-zero of the sketch, flattened.
        values: The value of each non-zero, in the same order.
        buckets: The bucket sums `sketch @ rows` of each matrix in the batch.
        fit: The result of `Objective.fit` for each of those matrices.
    """

    positions: Int[Array, " entries"]
    values: Float[Array, " entries"]
    buckets: Float[Array, "batch size width"]
    fit: Any


def search_by_scores(
    key: PRNGKeyArray,
    objective: Objective,
    sketch: SparseSketch,
    data: Any,
    options: LearningOptions,
    polish: bool = False,
) -> SparseSketch:
    """The position search on `data.rows`, for any objective with a closed form.

    `polish` is for a `sketch` that is already good: the sweeps are then fewer, and use larger
    batches and no random weights.
    """
    height = sketch.shape[1]
    if polish:
        batch_size = _affordable_count(height, budget=160_000, least=32, most=512)
        usual_sweeps = _POLISH_SWEEPS
    else:
        batch_size = _affordable_count(height, budget=64_000, least=32, most=64)
        usual_sweeps = _affordable_count(height, budget=40_000, least=12, most=80)
    sweeps = options.effort * usual_sweeps if options.sweeps is None else options.sweeps
    sketch = sketch.replace(values=sketch.values.astype(data.rows.dtype))
    share = np.ones((), sketch.dtype)
    random = generator_of(key)
    run_sweep = DataParallelStep(_sweep, data, objective=objective)
    with (
        one_blas_thread(),
        reporting("search", sweeps, options.callback, options.progress) as report,
    ):
        for sweep in range(sweeps):
            temperature = max(1 - (sweep + 1) / (_WARM_PART * sweeps), 0)
            spread = 0 if polish else _START_SPREAD * temperature**0.5
            batches = run_sweep.draw_batch(random, batch_size)
            weights = random.lognormal(0, spread, batches.shape)
            blocks = _cut_into_blocks(random.permutation(sketch.values.size).astype(np.int32))
            sketch, share, loss = run_sweep(
                sketch, share, batches, weights.astype(sketch.dtype), blocks
            )
            report(sweep + 1, float(loss))
    return sketch


def _sweep(
    data: Any,
    sketch: SparseSketch,
    share: Float[Array, ""],
    batches: Int[Array, "devices batch"],
    all_weights: Float[Array, "devices batch"],
    blocks: Int[Array, "blocks length"],
    objective: Objective,
    axes: Axes,
) -> tuple[SparseSketch, Array, Array]:
    """One sweep over all non-zeros. Returns the sketch, the new `share`, and the mean loss.

    `share` is the fraction of a block's non-zeros that may move at once. `batches` and
    `all_weights` give each device its matrices and their weights, and `blocks` the indices of the
    non-zeros.
    """
    height = sketch.shape[1]
    batch = own_row(axes, batches)
    weights = own_row(axes, all_weights)
    targets = objective.targets(data, batch, weights)

    def evaluate(positions: Array, values: Array, buckets: Array) -> _Placement:
        return _Placement(positions, values, buckets, jax.vmap(objective.fit)(buckets, targets))

    def visit(
        carry: tuple[_Placement, Array], block: Array
    ) -> tuple[tuple[_Placement, Array], None]:
        state, share = carry
        rows = data.rows[batch[:, None], block[None, :] % height]
        positions, values, buckets = _make_moves(objective, state, block, rows, share, axes)
        trial = evaluate(positions, values, buckets)
        new_loss, old_loss = mean_over(axes, (trial.fit.loss.sum(), state.fit.loss.sum()))
        # Moves are scored alone but made together, so they can overshoot: then make fewer.
        is_better = new_loss <= old_loss
        state = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, state)
        share = jnp.clip(jnp.where(is_better, _GROW * share, _SHRINK * share), 1 / len(block), 1)
        return (state, share), None

    buckets = lax.map(lambda index: sketch @ data.rows[index], batch)
    start = evaluate(sketch.positions.ravel(), sketch.values.ravel(), buckets)
    (state, share), _ = lax.scan(visit, (start, share), blocks)
    shape = sketch.values.shape
    sketch = SparseSketch(state.positions.reshape(shape), state.values.reshape(shape), sketch.size)
    if objective.ignores_bucket_scale:
        sketch = normalise_buckets(sketch)
    return sketch, share, mean_over(axes, (state.fit.loss / weights).mean())


def _make_moves(
    objective: Objective,
    state: _Placement,
    block: Int[Array, " length"],
    rows: Float[Array, "batch length width"],
    share: Float[Array, ""],
    axes: Axes,
) -> tuple[Array, Array, Array]:
    """Returns the positions, values and bucket sums after the block's most gainful moves."""
    old_positions, old_values = state.positions[block], state.values[block]
    score = jax.vmap(objective.curves, in_axes=(0, 0, None, None))
    curves = score(state.fit, rows, old_positions, old_values)
    candidates = objective.propose(curves, old_values, axes)
    gains = mean_over(axes, total_gains(curves, candidates))
    gains = jnp.where(jnp.isfinite(gains), gains, 0)

    choice, gain = gains.argmax(axis=1), gains.max(axis=1)
    better_moves = (gain[None, :] > gain[:, None]).sum(axis=1).astype(share.dtype)
    is_moved = (gain > 0) & (better_moves < share * len(block))
    positions = jnp.where(is_moved, choice.astype(jnp.int32), old_positions)
    values = jnp.where(is_moved, candidates[jnp.arange(len(block)), choice], old_values)

    def columns(positions: Array, values: Array) -> Array:
        return SparseSketch(positions[None], values[None], gains.shape[1]).to_dense()

    change = columns(positions, values) - columns(old_positions, old_values)
    return (
        state.positions.at[block].set(positions),
        state.values.at[block].set(values),
        state.buckets + jax.vmap(matmul, in_axes=(None, 0))(change, rows),
    )


@off_the_mesh
def search_positions(
    key: PRNGKeyArray,
    sketch: SparseSketch,
    data: Compressed,
    *,
    rank: int,
    sweeps: int | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> SparseSketch:
    """Improves the positions and values of `sketch` by local search on `bound_loss`.

    A sweep draws a batch of matrices, and visits the non-zeros in random blocks. Every move of
    every non-zero in a block is scored in closed form. The best moves are made together, and
    kept only if the batch's loss falls. This method is lsketch's own.

    Args:
        key: A JAX random key.
        sketch: The starting point, of shape (size, n). A random one serves well.
        data: The training matrices, from `compress`, and perhaps from `shard`.
        rank: The rank that the sketch is for.
        sweeps: The number of sweeps. By default `40,000 / n`, but from 12 to 80, since sweeps are
            cheap on short matrices.
        callback: Called with a `Progress` after each sweep.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        A sketch of the same shape, with as many non-zeros per column.
    """
    check_key(key)
    objective = Bound(check_rank(rank, size=sketch.size))
    options = LearningOptions(size=sketch.size, sweeps=sweeps, callback=callback, progress=progress)
    return search_by_scores(key, objective, sketch, data, options)


def _affordable_count(height: int, *, budget: int, least: int, most: int) -> int:
    """`budget // height`, from `least` to `most`: short matrices can afford more work."""
    return min(max(budget // height, least), most)


def _cut_into_blocks(order: np.ndarray) -> np.ndarray:
    length = min(max(len(order) // _BLOCKS, _MIN_BLOCK_LENGTH), _MAX_BLOCK_LENGTH, len(order))
    # The last block is filled up with entries from the first.
    return np.resize(order, (math.ceil(len(order) / length), length))
