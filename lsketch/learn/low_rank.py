"""Learning a sketch for `low_rank`: the stages, put together."""

import functools
from collections.abc import Callable, Iterable

import jax
import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice, check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.meshes import off_the_mesh
from lsketch.learn.data.compression import compress_sides
from lsketch.learn.data.training_set import TrainingSet
from lsketch.learn.objectives.losses import at_rank, bound_loss, exact_loss, few_shot_loss
from lsketch.learn.options import METHODS, Recipe
from lsketch.learn.placement.greedy import Weights
from lsketch.learn.placement.wide import learn_by_clustering
from lsketch.learn.training.progress import Callback
from lsketch.learn.training.sharding import check_mesh, shard
from lsketch.sketches.base import Sketch

_LOSSES: dict[str, Callable] = {
    "bound": bound_loss,
    "exact": exact_loss,
    "few_shot": functools.partial(few_shot_loss, best_scale=True),
}


@off_the_mesh
def learn_low_rank(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    rank: int,
    size: int,
    method: str = "search",
    nonzeros: int = 1,
    effort: int = 1,
    loss: str = "bound",
    sweeps: int | None = None,
    order: str = "norm",
    weights: Weights = "signs",
    greedy_matrices: int = 24,
    steps: int | None = None,
    batch_size: int = 8,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Sketch:
    """Learns a sketch with which `low_rank` does well on matrices like the given ones.

    Matrices are read once, one at a time, and weigh the same whatever their scale. A learned
    sketch has no guarantee on data unlike them: `mixed_sketch` and `approx_check` add one.
    The papers' methods are from Li et al., "Learning the Positions in CountSketch" (ICLR 2023).

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of shapes (n, d_i).
        rank: The rank that will be asked of `low_rank`.
        size: The number of rows of the sketch. Twice the rank is a good choice, and for
            "cluster" an eighth of n.
        method: One of
            "cluster": a wide sketch with orthonormal rows, from a clustering of the rows. It needs
            one to eight matrices and no training. Solve with `low_rank(..., oversample=4)`.
            "search": position search, then trained values. The most accurate narrow sparse one.
            "greedy": the paper's Algorithm 3, then trained values.
            "inner_product": the paper's Algorithm 4 on the mean matrix, then trained values.
            "values": random positions, trained values (Indyk, Vakilian and Yuan, 2019).
            "random": a CountSketch. The matrices are only checked.
            "dense": the top left singular vectors that the matrices share. The most accurate
            sketch, but slower to apply.
        nonzeros: Non-zeros per column of a sparse sketch. More lower the error, and cost time.
        effort: Multiplies the default sweeps, steps and rounds: a longer time, for a lower error.
        loss: What the values are trained on: "bound", "exact" or "few_shot". See `bound_loss`,
            `exact_loss` and `few_shot_loss`.
        sweeps: Sweeps of the search; see `search_positions`.
        order: The order in which "greedy" places the rows: by falling "norm", or "random".
        weights: Its candidate values: "signs", "grid", or a sequence; see `greedy_placement`.
        greedy_matrices: How many matrices, drawn at random, it places the rows for.
        steps: Steps on the values. By default 150 after a search, and 1,000 otherwise.
        batch_size: Matrices per step on the values.
        optimizer: An optax optimiser for the values; see `train_values`.
        mesh: Devices to split the matrices over, for "search" and "values". With several processes,
            each passes its own matrices and the same key, and all get the same sketch.
        callback: Called with a `Progress` (stage, step, steps, loss) as the work goes on.
        progress: Whether to draw progress bars on a terminal.

    Returns:
        A sketch of shape (size, n): a `SparseSketch`, except for the method "dense".
    """
    check_key(key)
    check_choice("loss", loss, _LOSSES)
    if steps is None:
        steps = check_count("effort", effort) * (150 if method == "search" else 1000)
    recipe = Recipe(
        size=size,
        steps=steps,
        nonzeros=nonzeros,
        sweeps=sweeps,
        effort=effort,
        order=order,
        weights=weights,
        greedy_matrices=greedy_matrices,
        batch_size=batch_size,
        optimizer=optimizer,
        callback=callback,
        progress=progress,
    )
    recipe.check_method(method, (*METHODS, "cluster"))
    rank = check_rank(rank, size=size)
    if mesh is not None:
        check_mesh(mesh)
        check_choice("method for a mesh", method, ("search", "values", "random"))

    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    training = TrainingSet(matrices, keep_mean=method == "inner_product", progress=progress)
    if method == "random":
        training.check()
        check_rank(rank, size=size, shape=training.shape)
        return recipe.random(place_key, training.shape[0], training.dtype)

    if method == "cluster":
        return learn_by_clustering(place_key, training, rank, (recipe.size,), effort)[0]

    # The dense sketch reads only the top `rank` directions, so a smaller form serves it.
    (data,) = compress_sides(compress_key, training, rank if method == "dense" else recipe.size)
    check_rank(rank, size=size, shape=training.shape)
    data, mean = data if mesh is None else shard(data, mesh), None
    if method == "inner_product":
        mean = compress_sides(compress_key, [training.mean()], recipe.size)[0].rows[0]
    sketch = recipe.place_for_low_rank((place_key, search_key), method, data, mean, rank)
    if method == "dense" or size >= training.shape[0]:
        return sketch
    return recipe.train(values_key, sketch, data, at_rank(_LOSSES[loss], rank))
