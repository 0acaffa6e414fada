"""The methods that `lra` and `kmeans` compare, each named `BASE` or `BASE+STEP`.

The base says how the sketch is made (`make_base`). The optional step then trains it further, or
adds a guard (`apply_step`). `solver_of` gives the solver that goes with the result. Algorithms 3
and 4 are those of Li et al., "Learning the Positions in CountSketch" (ICLR 2023).
"""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common import own
from experiments.common.data import is_video, mean_matrix
from experiments.common.learning import (
    GREEDY,
    TRAINING,
    Training,
    check_training,
    learn_with,
    options_for,
    own_keywords,
    own_sketch,
    refuse_ignored,
    train_on_own_loss,
)
from experiments.common.run import Run
from experiments.common.sweep import Point
from lsketch import learn
from lsketch.core.checks import check_count, check_rank
from lsketch.evaluate import left_sketch, solver_for
from lsketch.learn.compression import compress_for_low_rank
from lsketch.learn.losses import at_rank
from lsketch.learn.low_rank import LOSSES, usual_steps
from lsketch.learn.options import METHODS, LearningOptions
from lsketch.learn.two_sided import two_sided_loss
from lsketch.learn.values import decaying_adam
from lsketch.sketches import two_sided_sketch

# The training matrices and the gradient steps of "+few_shot_sgd".
_FEW_SHOT_MATRICES = 3
_FEW_SHOT_STEPS = 50
_DENSE = ("dense", "exact_svd")  # the bases whose sketch is not sparse

# Each maps a key, one matrix, the rank and the size to a sketch, with no training of values.
_FROM_ONE_MATRIX: dict[str, Callable] = {
    "1shot1vec": lambda key, a, rank, size: learn.one_shot_sketch(key, a, size=size, vectors=1),
    "1shot2vec": lambda key, a, rank, size: learn.one_shot_sketch(key, a, size=size, vectors=2),
    "1shot_inner_product": lambda key, a, rank, size: _algorithm_4(key, a, rank, size),
    "exact_svd": lambda key, a, rank, size: learn.exact_svd_sketch(a, size=size),
    "column_sampling": lambda key, a, rank, size: learn.column_sampling_sketch(key, a, size=size),
}
# Each is Algorithm 4 with these options, on the sum of the normalised training matrices.
_FROM_THE_MEAN: dict[str, dict] = {
    "algorithm_4": {},
    "algorithm_4_stacked": {"stacked": True},
    "norm_sampling": {"sampling": "norm"},
    "only_ridge_sampling": {"grouping": "none"},
    "random_grouping": {"grouping": "random"},
}
WIDE = ("cluster", "wide_random", "neighbour_means")
BASES = (*METHODS, "algorithm_3", "bands", *WIDE, *_FROM_ONE_MATRIX, *_FROM_THE_MEAN)
STEPS = ("values", "few_shot_sgd", "mixed", "approx_check")


def check_methods(config: ConfigDict) -> None:
    """Refuses a config that would fail only after long work, or whose options would be ignored."""
    check_rank(config.rank, size=check_count("size", config.size))
    check_count("trials", config.trials)
    own.check_names(config.methods, BASES, STEPS)
    for method in config.methods:
        base, step = own.split_method(method)
        if step == "few_shot_sgd" and (config.two_sided or base in _DENSE):
            raise ValueError(f"{method} is not defined: FewShotSGD trains one sparse sketch.")
        if step == "values" and (base in _DENSE or base in WIDE):
            raise ValueError(f"{method} is not defined: +values trains a narrow sparse sketch.")
    check_options(config, config.methods, config.size)


def check_options(config: ConfigDict, methods: Iterable[str], size: int) -> None:
    """Refuses an option of `config.learn` that is out of range, or that no method would use."""
    parts = list(map(own.split_method, methods))
    two_sided = config.get("two_sided", False)
    used = [
        used_by(base, two_sided) + (used_by("bands", two_sided) if step == "values" else ())
        for base, step in parts
    ]
    refuse_ignored(config, used + [own_keywords(config, base) for base, _ in parts])
    options: dict = {"steps": 0} | options_for(config, [name for names in used for name in names])
    check_training(options, () if two_sided else LOSSES)
    LearningOptions(size=size, **options)


def used_by(base: str, two_sided: bool) -> tuple[str, ...]:
    """The options of `config.learn` that a method reads."""
    training = (*TRAINING, "loss") if two_sided else (*TRAINING, "loss", "effort")
    greedy = (*training, *GREEDY, "nonzeros", "greedy_loss")
    return {
        "random": ("nonzeros",),
        "values": (*training, "nonzeros"),
        "inner_product": (*training, "nonzeros"),
        "greedy": greedy,
        "algorithm_3": (*TRAINING, "greedy_matrices"),
        "search": (*training, "nonzeros", "sweeps", "effort"),
        "dense": training if two_sided else (),
        "bands": training,
        "cluster": ("effort",),
    }.get(base, ())


def training_set(matrices: Sequence, config: ConfigDict) -> Training:
    """The matrices, ready to be compressed once for all of the config's methods."""
    bases = [own.split_method(method)[0] for method in config.methods]
    return Training(matrices, with_mean="inner_product" in bases)


def learned(
    run: Run, training: Training, config: ConfigDict, method: str, point: Point, seed: int
) -> dict:
    """The record of a method's sketch: its file, and its training and compile times.

    The sketch is learned only if the run has not saved it. Methods with the same base share the
    base's sketch, and each is charged its training time.
    """
    base, step = own.split_method(method)
    key = jax.random.key(seed)

    def learn_base() -> dict:
        return training.learn(config.size, lambda: make_base(key, base, training, config))

    def take_step() -> dict:
        start = learned(run, training, config, base, point, seed)
        sketch = run.sketch(start)
        result = training.learn(
            config.size, lambda: apply_step(key, step, sketch, training, config)
        )
        result["training_seconds"] += start["training_seconds"]
        return result

    label = {"method": method, **point, "seed": seed, "part": "sketch"}
    return run.saved(label, take_step if step else learn_base)


def make_base(key: PRNGKeyArray, base: str, training: Sequence, config: ConfigDict) -> Any:
    """The sketch of a method, before any step is applied to it."""
    if own.is_own(base):
        result = own_sketch(config, base, key, list(training), rank=config.rank, size=config.size)
        return own.as_sketch(base, result, config.size, training[0].shape[0], config.two_sided)
    if base in WIDE:
        return wide_sketch(key, base, training, config)
    if base in METHODS or base == "algorithm_3":
        return _learned_sketch(key, base, training, config)
    if base == "bands":
        return _with_trained_values(key, _bands(key, training[0].shape, config), training, config)
    if base in _FROM_ONE_MATRIX:
        (a,) = _draw(key, training, 1)
        make = _FROM_ONE_MATRIX[base]
    else:
        a = mean_matrix(training)
        make = functools.partial(_algorithm_4, **_FROM_THE_MEAN[base])
    left_key, right_key, inner_key = jax.random.split(key, 3)
    left = make(left_key, a, config.rank, config.size)
    if not config.two_sided:
        return left
    right = make(right_key, a.T, config.rank, config.size)
    return two_sided_sketch(inner_key, left, right)


def _learned_sketch(key: PRNGKeyArray, method: str, training: Sequence, config: ConfigDict) -> Any:
    """The sketch from the library's learner. "algorithm_3" is "greedy" with the paper's options."""
    options = options_for(config, used_by(method, config.two_sided))
    if method == "algorithm_3":
        as_printed = {"greedy_loss": "exact", "order": "index", "greedy_matrices": len(training)}
        options = as_printed | options | ({} if config.two_sided else {"loss": "exact"})
        method = "greedy"
    learner: Callable = lsketch.learn_two_sided if config.two_sided else lsketch.learn_low_rank
    return learn_with(
        learner, key, (training,), options, rank=config.rank, size=config.size, method=method
    )


def _bands(key: PRNGKeyArray, shape: tuple[int, int], config: ConfigDict) -> Any:
    """A sketch with values of one, in which each bucket adds up a band of neighbouring rows."""

    def bands_of(n: int) -> lsketch.SparseSketch:
        positions = np.arange(n) * config.size // n
        return lsketch.SparseSketch(jnp.array([positions]), jnp.ones((1, n)), config.size)

    height, width = shape
    if not config.two_sided:
        return bands_of(height)
    return two_sided_sketch(key, bands_of(height), bands_of(width))


def _with_trained_values(
    key: PRNGKeyArray, sketch: Any, training: Sequence, config: ConfigDict
) -> Any:
    """`sketch` with its values trained as by the method "values", on the same compressed data."""
    if isinstance(sketch, lsketch.DenseSketch) and (sketch.matrix != 0).sum(axis=0).max() <= 1:
        positions, values = abs(sketch.matrix).argmax(axis=0), sketch.matrix.sum(axis=0)
        sketch = lsketch.SparseSketch(positions[None], values[None], config.size)
    if not isinstance(left_sketch(sketch), lsketch.SparseSketch):
        raise ValueError(
            "+values follows a method that gives no sparse sketch. Leave it out, or return a "
            "SparseSketch, or an array with one non-zero in each column."
        )
    options = options_for(config, used_by("bands", config.two_sided))
    if config.two_sided:
        usual = inspect.signature(lsketch.learn_two_sided).parameters
        options = {name: usual[name].default for name in ("steps", "batch_size")} | options
    options.setdefault("steps", usual_steps("values", options.pop("effort", 1)))
    if (rate := options.pop("learning_rate", None)) is not None:
        options["optimizer"] = decaying_adam(options["steps"], rate)
    loss = options.pop("loss", "bound")
    if own.is_own(loss):
        return train_on_own_loss(key, sketch, loss, (training,), config.rank, **options)
    # The key is split as in `learn_low_rank`, so that both share one compression.
    compress_key, _, _, values_key = jax.random.split(key, 4)
    sides = compress_for_low_rank(
        compress_key, training, config.size, sides=2 if config.two_sided else 1
    ).sides
    data, function = (sides, two_sided_loss) if config.two_sided else (sides[0], LOSSES[loss])
    return learn.train_values(values_key, sketch, data, at_rank(function, config.rank), **options)


def wide_sketch(key: PRNGKeyArray, base: str, training: Sequence, config: ConfigDict) -> Any:
    """The wide sketch of a base in `WIDE`, of which only "cluster" is learned.

    Its size follows from `config.wide`, but is at least `config.size`.
    """
    n, d = training[0].shape
    rows = _wide_size(n, "rows_per_bucket", config)
    columns = _wide_size(d, "columns_per_bucket", config)
    if base == "cluster":
        few = evenly_spaced(training, config.wide.matrices)
        options = {"rank": config.rank, "method": base} | options_for(config, ("effort",))
        if config.two_sided:
            return lsketch.learn_two_sided(key, few, size=(rows, columns), **options)
        return lsketch.learn_low_rank(key, few, size=rows, **options)
    if base == "wide_random":
        left = lsketch.count_sketch(key, rows, n)
        right = lsketch.count_sketch(jax.random.fold_in(key, 1), columns, d)
    else:
        left = _neighbour_means(rows, n, channels=3 if is_video(config.data) else 1)
        right = _neighbour_means(columns, d, channels=1)
    return lsketch.TwoSidedSketch(left, right) if config.two_sided else left


def evenly_spaced(matrices: Sequence, count: int) -> list:
    """At most `count` of the matrices, evenly spaced from the first to the last."""
    places = np.linspace(0, len(matrices) - 1, check_count("matrices", count))
    return [matrices[place] for place in np.unique(places.astype(int))]


def _wide_size(length: int, field: str, config: ConfigDict) -> int:
    buckets = length // check_count(field, config.wide[field])
    return min(max(buckets, config.size), length)


def _neighbour_means(size: int, n: int, channels: int) -> lsketch.SparseSketch:
    """A sketch with orthonormal rows, whose buckets hold neighbouring pixels of one colour."""
    rows = np.arange(n)
    pixel, colour = np.divmod(rows, channels)
    place_by_colour = colour * (n // channels) + pixel
    positions = place_by_colour * size // n
    values = np.bincount(positions)[positions] ** -0.5
    return lsketch.SparseSketch(jnp.array([positions]), jnp.array([values], jnp.float32), size)


def apply_step(
    key: PRNGKeyArray, step: str, sketch: Any, training: Sequence, config: ConfigDict
) -> Any:
    """The sketch after a step. "approx_check" leaves it as it is, and changes only the solver."""
    if step == "values":
        return _with_trained_values(key, sketch, training, config)
    if step == "mixed":
        return lsketch.mixed_sketch(jax.random.fold_in(key, 1), sketch)
    if step != "few_shot_sgd":
        return sketch
    few = _draw(key, training, _FEW_SHOT_MATRICES)
    # The few-shot loss is defined on all left singular vectors, so none is cut off.
    data = learn.compress(key, few, size=min(few[0].shape))
    loss = _few_shot_loss(config.rank)
    return learn.train_values(key, sketch, data, loss, steps=_FEW_SHOT_STEPS)


def solver_of(method: str, sketch: Any, seed: int, config: ConfigDict) -> Callable:
    """The function from a matrix to a method's low-rank approximation of it."""
    base, step = own.split_method(method)
    options = {"rank": config.rank}
    if base in WIDE and not config.two_sided:
        options["oversample"] = config.wide.oversample
    return functools.partial(_solve, sketch, step, seed, **options)


def _solve(sketch: Any, step: str, seed: int, a: Any, **options: Any) -> tuple:
    solver = solver_for(sketch)
    if step == "approx_check":
        return lsketch.approx_check(jax.random.key(seed), solver, sketch, a, **options).solution
    return solver(sketch, a, **options)


def _algorithm_4(key: PRNGKeyArray, a: Any, rank: int, size: int, **options: Any) -> Any:
    if options.get("stacked"):
        # Stacking doubles the sketch, and all methods in a table must have the same size.
        size = math.ceil(size / 2)
    return learn.inner_product_placement(key, a, rank=rank, size=size, **options)


def _draw(key: PRNGKeyArray, training: Sequence, count: int) -> list:
    return [training[index] for index in jax.random.permutation(key, len(training))[:count]]


@functools.cache
def _few_shot_loss(rank: int) -> Callable:
    """The loss of FewShotSGD. It is cached, since JAX compiles anew for each function object."""
    return functools.partial(learn.few_shot_loss, rank=rank, best_scale=True)
