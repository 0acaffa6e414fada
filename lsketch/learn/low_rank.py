"""Learning a sketch for `low_rank`: compress the matrices, place the rows, train the values."""

import functools
from collections.abc import Callable, Iterable

import jax
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_choice, check_count, check_key, check_rank
from lsketch.core.matrices import Matrix
from lsketch.learn.baselines import dense_sketch, few_shot_loss
from lsketch.learn.compression import Compressed, compress_for_low_rank
from lsketch.learn.greedy import ByEvaluation, InClosedForm, greedy_on_a_sample
from lsketch.learn.inner_product import inner_product_placement
from lsketch.learn.losses import at_rank, bound_loss, exact_loss
from lsketch.learn.options import VALUE_STEPS, Callback, LearningOptions, Weights
from lsketch.learn.position_search import search_by_scores
from lsketch.learn.scores import Bound
from lsketch.learn.sharding import check_mesh, shard
from lsketch.learn.training_set import TrainingSet
from lsketch.learn.values import train_values
from lsketch.learn.wide import learn_by_clustering
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import draw_sparse_on_host, identity_sketch, in_layers

LOSSES: dict[str, Callable] = {
    "bound": bound_loss,
    "exact": exact_loss,
    "few_shot": functools.partial(few_shot_loss, best_scale=True),
}
_STEPS_AFTER_SEARCH = 150  # the search has set good values already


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
    greedy_loss: str = "bound",
    steps: int | None = None,
    batch_size: int = 8,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Sketch:
    """Learns a sketch with which `low_rank` does well on matrices like the given ones.

    Matrices are read once, one at a time, and weigh the same whatever their scale. A learned sketch
    has no guarantee on unlike data; `mixed_sketch` and `approx_check` can add a guarantee. The
    numbered algorithms are those of [Li et al. (2023)](https://arxiv.org/abs/2306.06611).

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any sequence of dense or sparse matrices of shapes (n, d_i).
        rank: The rank that will be asked of `low_rank`.
        size: The number of rows of the sketch. Twice the rank is a good choice, and for
            "cluster" an eighth of n.
        method: One of these:

            - "cluster": a wide sketch with orthonormal rows, from a clustering of the rows. It
              needs one to eight matrices and no training. Solve with `low_rank(..., oversample=4)`.
            - "search": `search_positions`, then trained values. This gives the most accurate sparse
              sketch at a size near twice the rank.
            - "greedy": Algorithm 3 on `greedy_loss`, then trained values.
            - "inner_product": Algorithm 4 on the mean matrix, then trained values.
            - "values": random positions, trained values (Indyk, Vakilian and Yuan, 2019).
            - "random": a CountSketch. The matrices are only checked.
            - "dense": the top left singular vectors that the matrices share. The most accurate
              sketch, but slower to apply.
        nonzeros: Non-zeros per column of a sparse sketch. A larger number lowers the error, and
            costs time.
        effort: Multiplies the default number of sweeps, of steps and of clustering rounds, which
            trades time for a lower error.
        loss: What the values are trained on: "bound", "exact" or "few_shot". See `bound_loss`,
            `exact_loss` and `few_shot_loss`.
        sweeps: Sweeps of the search; see `search_positions`.
        order: The order in which "greedy" places the rows: by falling "norm", by "index", or
            "random".
        weights: The values that "greedy" tries: "signs", "grid", or a sequence; see
            `greedy_placement`.
        greedy_matrices: How many matrices, drawn at random, "greedy" evaluates its loss on.
        greedy_loss: The loss that "greedy" minimises: "bound", which has a closed form, or "exact",
            the paper's objective, which takes an SVD for each candidate and is far slower.
            Algorithm 3 as printed is "exact", in the order "index", with all the matrices.
        steps: The number of gradient steps on the values. By default 150 after a search, and 1,000
            otherwise.
        batch_size: The number of matrices in each of those steps.
        optimizer: An optax optimiser for the values; see `train_values`.
        mesh: Devices to split the matrices over, for "search" and "values". With several processes,
            each passes its own matrices and the same key, and all get the same sketch.
        callback: Called with a `Progress` (stage, step, steps, loss) as the work goes on.
        progress: Whether to draw progress bars on a terminal.

    Returns:
        A sketch of shape (size, n): a `SparseSketch`, except for the method "dense".

    Examples:
        >>> matrices = np.random.default_rng(0).normal(size=(4, 40, 6))
        >>> sketch = lsketch.learn_low_rank(key, matrices, rank=2, size=12, method="cluster")
        >>> lsketch.low_rank(sketch, matrices[0], rank=2, oversample=4).vt.shape
        (2, 6)
    """
    check_key(key)
    check_choice("loss", loss, LOSSES)
    steps = usual_steps(method, effort) if steps is None else steps
    options = LearningOptions(
        size=size,
        steps=steps,
        nonzeros=nonzeros,
        sweeps=sweeps,
        effort=effort,
        order=order,
        weights=weights,
        greedy_matrices=greedy_matrices,
        greedy_loss=greedy_loss,
        batch_size=batch_size,
        optimizer=optimizer,
        callback=callback,
        progress=progress,
    )
    options.check_method(method)
    rank = check_rank(rank, size=size)
    if mesh is not None:
        check_mesh(mesh)
        check_choice("method for a mesh", method, ("search", "values", "random"))

    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    training = TrainingSet(matrices, progress=progress)
    if method == "random":
        training.check()
        check_rank(rank, size=size, shape=training.shape)
        height, _ = training.shape
        return draw_sparse_on_host(place_key, options.size, height, training.dtype, nonzeros)

    if method == "cluster":
        (wide,) = learn_by_clustering(place_key, training, rank, (options.size,), effort)
        return wide

    # The dense sketch reads only the top `rank` directions, so fewer need to be kept.
    (data,), (mean,), shape = compress_for_low_rank(
        compress_key,
        matrices,
        rank if method == "dense" else options.size,
        with_mean=method == "inner_product",
        progress=progress,
    )
    check_rank(rank, size=size, shape=shape)
    if mesh is not None:
        data = shard(data, mesh)
    sketch = place_for_low_rank(place_key, search_key, method, data, mean, rank, options)
    if method == "dense" or size >= shape[0]:
        return sketch
    loss_at_rank = at_rank(LOSSES[loss], rank)
    return train_values(values_key, sketch, data, loss_at_rank, **options.of_training)


def usual_steps(method: str, effort: int = 1) -> int:
    """The default number of gradient steps on the values."""
    return check_count("effort", effort) * (
        _STEPS_AFTER_SEARCH if method == "search" else VALUE_STEPS
    )


def place_for_low_rank(
    place_key: PRNGKeyArray,
    search_key: PRNGKeyArray,
    method: str,
    data: Compressed,
    mean: Float[Array, "n width"] | None,
    rank: int,
    options: LearningOptions,
) -> Sketch:
    """The sketch before its values are trained. Only "inner_product" reads the mean matrix."""
    height = data.rows.shape[1]
    dtype = data.rows.dtype
    if method == "dense":
        return dense_sketch(place_key, data, rank, options.size)
    if options.size >= height:
        return identity_sketch(options.size, height, dtype, options.nonzeros)
    if method == "inner_product":
        place = functools.partial(inner_product_placement, a=mean, rank=rank)
        return in_layers(place_key, place, options.size, options.nonzeros)
    if method == "greedy" and options.greedy_loss == "exact":
        return greedy_on_a_sample(place_key, ByEvaluation(at_rank(exact_loss, rank)), data, options)
    if method == "greedy":
        return greedy_on_a_sample(place_key, InClosedForm(Bound(rank)), data, options)
    start = draw_sparse_on_host(place_key, options.size, height, dtype, options.nonzeros)
    if method == "search":
        return search_by_scores(search_key, Bound(rank), start, data, options)
    return start
