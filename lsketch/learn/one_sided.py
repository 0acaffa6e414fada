"""Learning a sketch for `low_rank`: the stages, put together."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice, check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.learn.compression import compress_all
from lsketch.learn.dense import dense_sketch
from lsketch.learn.inner_product import inner_product_placement
from lsketch.learn.losses import bound_loss, exact_loss
from lsketch.learn.progress import Callback
from lsketch.learn.search import search_positions
from lsketch.learn.training_set import TrainingSet
from lsketch.learn.values import Loss, check_optimizer, train_values
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch, concatenate

METHODS = ("random", "values", "inner_product", "search", "dense")
_LOSSES = {"bound": bound_loss, "exact": exact_loss}


def learn_low_rank(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    rank: int,
    size: int,
    method: str = "search",
    nonzeros: int = 1,
    loss: str = "bound",
    sweeps: int | None = None,
    steps: int | None = None,
    batch_size: int = 8,
    optimizer: optax.GradientTransformation | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Sketch:
    """Learns a sketch with which `low_rank` does well on matrices like the given ones.

    Matrices are read once, one at a time, and weigh the same whatever their scale. A learned
    sketch has no guarantee on data unlike them: `stack` it with a `count_sketch` to get one.
    The papers' methods are from Li et al., "Learning the Positions in CountSketch" (ICLR 2023).

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of shapes (n, d_i).
        rank: The rank that will be asked of `low_rank`.
        size: The number of rows of the sketch. Twice the rank is a good choice.
        method: One of
            "search": position search, then trained values. The most accurate sparse sketch.
            "inner_product": the paper's Algorithm 4 on the mean matrix, then trained values.
            "values": random positions, trained values (Indyk, Vakilian and Yuan, 2019).
            "random": a CountSketch. The matrices are only checked.
            "dense": the top left singular vectors that the matrices share. The most accurate
            sketch, but slower to apply.
        nonzeros: Non-zeros per column of a sparse sketch. More lower the error, and cost time.
        loss: What the values are trained on: "bound" or "exact" (`bound_loss`, `exact_loss`).
        sweeps: Sweeps of the search; see `search_positions`.
        steps: Steps on the values. By default 250 after a search, and 1,000 otherwise.
        batch_size: Matrices per step on the values.
        optimizer: An optax optimiser for the values; see `train_values`.
        callback: Called with a `Progress` (stage, step, steps, loss) for each sweep and step.
        progress: Whether to draw progress bars on a terminal.

    Returns:
        A sketch of shape (size, n): a `SparseSketch`, except for the method "dense".
    """
    check_key(key)
    check_choice("method", method, METHODS)
    check_choice("loss", loss, _LOSSES)
    size = check_count("size", size)
    rank = check_rank(rank, size=size)
    layer_sizes = _layer_sizes(size, nonzeros, method)
    # The later stages check these too, but only after the long read.
    if steps is None:
        steps = 250 if method == "search" else 1000
    check_count("steps", steps, minimum=0)
    check_count("sweeps", sweeps or 0, minimum=0)
    check_count("batch_size", batch_size)
    check_optimizer(optimizer)

    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    training = TrainingSet(matrices, keep_mean=method == "inner_product", progress=progress)
    if method == "random":
        training.check()
    else:
        # The dense sketch reads only the top `rank` directions, so a smaller form serves it.
        data = compress_all(compress_key, training, rank if method == "dense" else size)
    check_rank(rank, size=size, shape=training.shape)
    if method == "dense":
        return dense_sketch(place_key, data, rank, size)

    height = training.shape[0]
    if method == "inner_product":
        mean = compress_all(compress_key, [training.mean()], size).rows[0]
        place = functools.partial(inner_product_placement, a=mean, rank=rank)
    else:
        place = functools.partial(count_sketch, n=height, dtype=training.dtype)
    layers = zip(jax.random.split(place_key, nonzeros), layer_sizes, strict=True)
    sketch = concatenate([place(key, size=size) for key, size in layers])
    if method == "random":
        return sketch
    if size >= height:  # a bucket for every row loses nothing
        positions = jnp.broadcast_to(jnp.arange(height), sketch.positions.shape)
        return SparseSketch(positions, jnp.ones_like(sketch.values), size)

    if method == "search":
        sketch = search_positions(
            search_key, sketch, data, rank=rank, sweeps=sweeps, callback=callback, progress=progress
        )
    return train_values(
        values_key,
        sketch,
        data,
        _loss_at_rank(loss, rank),
        steps=steps,
        batch_size=batch_size,
        optimizer=optimizer,
        callback=callback,
        progress=progress,
    )


def _layer_sizes(size: int, nonzeros: int, method: str) -> list[int]:
    """Splits the buckets, so that the non-zeros of a column start in different ones."""
    nonzeros = check_count("nonzeros", nonzeros)
    if nonzeros > size:
        raise ValueError(f"nonzeros is {nonzeros}, but a column has only size = {size} entries.")
    if nonzeros > 1 and method == "dense":
        raise ValueError('nonzeros applies to sparse sketches: leave it out for method "dense".')
    return [(size + layer) // nonzeros for layer in range(nonzeros)]


@functools.cache  # a new function object would be compiled anew
def _loss_at_rank(name: str, rank: int) -> Loss:
    return functools.partial(_LOSSES[name], rank=rank)
