"""Position search: keep moving non-zeros to the bucket and value that lower the loss most.

docs/explanation/method.md describes the method.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.core.checks import check_count, check_key, check_rank
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.objective import Objective, total_gains
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.training.progress import Callback, reporting
from lsketch.learn.training.sharding import Axes, DataParallelStep, mean_over, own_row
from lsketch.learn.training.values import normalise_buckets
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch

# Early sweeps give the matrices random weights, which shakes the search out of poor local optima.
# The weights are log-normal, and their spread falls from this to zero.
_START_SPREAD = 1.5
_WARM_PART = 0.75  # the share of the sweeps that have such weights
_BLOCKS = 24  # in a sweep, as far as these lengths allow
_MIN_BLOCK_LENGTH = 8
_MAX_BLOCK_LENGTH = 256
# How the share of a block that may move changes after a success, and after a failure.
_GROW = 1.3
_SHRINK = 0.5


class _State(NamedTuple):
    """The sketch's non-zeros, flattened, and what they give on each matrix of the batch."""

    positions: Int[Array, " entries"]
    values: Float[Array, " entries"]
    buckets: Float[Array, "batch size width"]
    fit: Any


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
        sweeps: By default 12, rising to 80 for short matrices, where sweeps are cheap.
        callback: Called with a `Progress` after each sweep.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        A sketch of the same shape, with as many non-zeros per column.
    """
    check_key(key)
    objective = Bound(check_rank(rank, size=sketch.size))
    sweeps = default_sweeps(sketch.shape[1]) if sweeps is None else sweeps
    return search_by_scores(
        key, objective, sketch, data, sweeps=sweeps, callback=callback, progress=progress
    )


def default_sweeps(height: int) -> int:
    """More for short matrices, where sweeps are cheap."""
    return _affordable_count(height, budget=40_000, least=12, most=80)


def search_by_scores(
    key: PRNGKeyArray,
    objective: Objective,
    sketch: SparseSketch,
    data: Any,
    *,
    sweeps: int,
    callback: Callback | None,
    progress: bool,
    polish: bool = False,
) -> SparseSketch:
    """The position search on `data.rows`, for any objective with a closed form.

    To `polish` a good start, it sweeps on large batches, with no random weights.
    """
    height = sketch.shape[1]
    if polish:
        batch_size = _affordable_count(height, budget=160_000, least=32, most=512)
    else:
        batch_size = _affordable_count(height, budget=64_000, least=32, most=64)
    sweeps = check_count("sweeps", sweeps, minimum=0)
    sketch = sketch.replace(values=sketch.values.astype(data.rows.dtype))
    share = np.ones((), sketch.dtype)
    random = generator_of(key)
    run_sweep = DataParallelStep(_sweep, data, objective=objective)
    with one_blas_thread(), reporting("search", sweeps, callback, progress) as report:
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
    """Visits every non-zero. `share` is the part of a block that may move at once."""
    height = sketch.shape[1]
    batch = own_row(axes, batches)
    weights = own_row(axes, all_weights)
    targets = objective.targets(data, batch, weights)

    def evaluate(positions: Array, values: Array, buckets: Array) -> _State:
        return _State(positions, values, buckets, jax.vmap(objective.fit)(buckets, targets))

    def visit(carry: tuple[_State, Array], block: Array) -> tuple[tuple[_State, Array], None]:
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


def _affordable_count(height: int, *, budget: int, least: int, most: int) -> int:
    """Work grows with the height, so short matrices can afford more sweeps and larger batches."""
    return min(max(budget // height, least), most)


def _cut_into_blocks(order: np.ndarray) -> np.ndarray:
    length = min(max(len(order) // _BLOCKS, _MIN_BLOCK_LENGTH), _MAX_BLOCK_LENGTH, len(order))
    # The last block is filled up with entries from the first.
    return np.resize(order, (math.ceil(len(order) / length), length))


def _make_moves(
    objective: Objective,
    state: _State,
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
    place_in_block = (gain[None, :] > gain[:, None]).sum(axis=1).astype(share.dtype)
    is_moved = (gain > 0) & (place_in_block < share * len(block))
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
