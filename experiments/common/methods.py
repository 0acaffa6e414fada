"""The rows of the low-rank tables, by name: `BASE`, or `BASE+STEP`.

The base says how the sketch is made. A step then trains it further, or adds a guard.
Algorithm 4 is that of Li et al., "Learning the Positions in CountSketch" (ICLR 2023).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import is_video
from lsketch import learn
from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.core.matrices import to_numpy
from lsketch.evaluate.solvers import solver_for
from lsketch.learn.options import METHODS
from lsketch.sketches import two_sided_sketch

_FEW_SHOT_MATRICES = 3
_FEW_SHOT_STEPS = 50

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
BASES = (*METHODS, *WIDE, *_FROM_ONE_MATRIX, *_FROM_THE_MEAN)
STEPS = ("few_shot_sgd", "mixed", "approx_check")


def check_methods(config: ConfigDict) -> None:
    """Refuses a config that would fail only after long work."""
    check_rank(config.rank, size=check_count("size", config.size))
    check_count("trials", config.trials)
    if not config.methods:
        raise ValueError(f"methods is empty: name some of {BASES}.")
    for method in config.methods:
        base, plus, step = method.partition("+")
        check_choice("method", base, BASES)
        if plus:
            check_choice("step", step, STEPS)
        if step == "few_shot_sgd" and (config.two_sided or base in ("dense", "exact_svd")):
            raise ValueError(f"{method} is not defined: FewShotSGD trains one sparse sketch.")


def make_base(key: PRNGKeyArray, base: str, training: Sequence, config: ConfigDict) -> Any:
    """The sketch of a method, before any step is applied to it."""
    if base in WIDE:
        return wide_sketch(key, base, training, config)
    if base in METHODS:
        return _learned_sketch(key, base, training, config)
    if base in _FROM_ONE_MATRIX:
        (a,) = _draw(key, training, 1)
        make = _FROM_ONE_MATRIX[base]
    else:
        matrices = (to_numpy(matrix, "a") for matrix in training)
        a = sum(matrix / (np.linalg.norm(matrix) or 1) for matrix in matrices)
        make = functools.partial(_algorithm_4, **_FROM_THE_MEAN[base])
    left_key, right_key, inner_key = jax.random.split(key, 3)
    left = make(left_key, a, config.rank, config.size)
    if not config.two_sided:
        return left
    right = make(right_key, a.T, config.rank, config.size)
    return two_sided_sketch(inner_key, left, right)


def _learned_sketch(key: PRNGKeyArray, method: str, training: Sequence, config: ConfigDict) -> Any:
    """Passes on those options of `config.learn` that are set, and that the learner takes."""
    options = {name: value for name, value in config.learn.items() if value is not None}
    if method == "dense":
        options.pop("nonzeros", None)
    if config.two_sided:
        options.pop("loss", None)
    learner: Callable = lsketch.learn_two_sided if config.two_sided else lsketch.learn_low_rank
    return learner(key, training, rank=config.rank, size=config.size, method=method, **options)


def wide_sketch(key: PRNGKeyArray, base: str, training: Sequence, config: ConfigDict) -> Any:
    """The clustered sketch, or an untrained one of its size. That is no less than `config.size`."""
    n, d = training[0].shape
    rows = _wide_size(n, "rows_per_bucket", config)
    columns = _wide_size(d, "columns_per_bucket", config)
    if base == "cluster":
        few = evenly_spaced(training, config.wide.matrices)
        options = {"rank": config.rank, "method": base}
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
    """At most `count` of them, from the first to the last."""
    places = np.linspace(0, len(matrices) - 1, check_count("matrices", count))
    return [matrices[place] for place in np.unique(places.astype(int))]


def _wide_size(length: int, field: str, config: ConfigDict) -> int:
    buckets = length // check_count(field, config.wide[field])
    return min(max(buckets, config.size), length)


def _neighbour_means(size: int, n: int, channels: int) -> lsketch.SparseSketch:
    """Each bucket holds a run of neighbouring pixels, of one colour."""
    rows = np.arange(n)
    pixel, colour = np.divmod(rows, channels)
    place_by_colour = colour * (n // channels) + pixel
    positions = place_by_colour * size // n
    values = np.bincount(positions)[positions] ** -0.5
    return lsketch.SparseSketch(jnp.array([positions]), jnp.array([values], jnp.float32), size)


def apply_step(key: PRNGKeyArray, step: str, sketch: Any, training: Sequence, rank: int) -> Any:
    """The sketch after a step. ApproxCheck changes only the solver."""
    if step == "mixed":
        return lsketch.mixed_sketch(jax.random.fold_in(key, 1), sketch)
    if step != "few_shot_sgd":
        return sketch
    few = _draw(key, training, _FEW_SHOT_MATRICES)
    data = learn.compress(key, few, size=min(few[0].shape))  # keeps all of U, as the loss has it
    return learn.train_values(key, sketch, data, _few_shot_loss(rank), steps=_FEW_SHOT_STEPS)


def solver_of(method: str, sketch: Any, seed: int, config: ConfigDict) -> Callable:
    """The function from a matrix to a method's low-rank approximation of it."""
    base, _, step = method.partition("+")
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
    return functools.partial(learn.few_shot_loss, rank=rank, best_scale=True)
