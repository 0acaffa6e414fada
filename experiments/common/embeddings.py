"""The sketches that `ihs` and `subproblems` compare: random, learned, and a user's own."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common import own
from experiments.common.learning import (
    Training,
    check_on_systems,
    learn_with,
    options_for,
    own_sketch,
    used_on_systems,
)
from experiments.common.report import announce
from experiments.common.run import Run
from experiments.common.sweep import Point, at_point, points_of
from lsketch import sketches
from lsketch.learn.regression import METHODS as LEARNED

RANDOM: dict[str, Callable] = {
    "count_sketch": sketches.count_sketch,
    "sparse_jl": sketches.sparse_jl_sketch,
    "gaussian": sketches.gaussian_sketch,
}
METHODS = (*RANDOM, *LEARNED)


def points_for(config: ConfigDict, shape: tuple[int, int], others: Collection[str]) -> list[Point]:
    """The checked points of the sweep, for matrices A of this shape.

    Each point has a `size` in place of its `rows_per_column`, which counts sketch rows for each
    column of A. `others` names the further fields that may be swept.
    """
    height, width = shape
    usual = [{"rows_per_column": count} for count in config.rows_per_column]
    points = []
    for point in points_of(config, usual, others):
        size = point.pop("rows_per_column") * width
        if size >= height:
            announce(
                f"Warning: a sketch of {size} rows is no smaller than A, so there is nothing to "
                "learn: lower --config.rows_per_column, or use taller systems"
            )
        own.check_saved(config.methods, size, height)
        check_on_systems(at_point(config, point), _used_by)
        points.append({"size": size} | point)
    return points


def _used_by(base: str) -> tuple[str, ...]:
    return ("heavy_share",) if base == "matched_rows" else used_on_systems(base)


@functools.wraps(lsketch.learn_embedding)  # This shows `learn_with` the defaults.
def _learn_embedding(key: PRNGKeyArray, matrices: Training, _: list, **options: Any) -> Any:
    """Leaves out the right-hand sides, which only a user's loss reads."""
    return lsketch.learn_embedding(key, matrices, **options)


def round_keys(key: PRNGKeyArray, rounds: int) -> list[PRNGKeyArray]:
    """A random key for each round of Newton's method.

    The first is `key` itself, so that adding rounds leaves the first round's sketch as it is.
    """
    return [key, *(jax.random.fold_in(key, number) for number in range(1, rounds))]


def sketches_for_rounds(
    run: Run,
    training: Training,
    systems: list[tuple],
    config: ConfigDict,
    base: str,
    point: Point,
    rounds: int,
    seed: int,
) -> tuple[Any, dict[str, Any]]:
    """The source of the method `base`'s sketches, and a record of their files and training times.

    For a random method the source is a function from a key to a sketch, and the record is empty.
    Otherwise the source is a list with a learned sketch for each round. Newton's method sketches
    the square root of the Hessian, which in least squares is A at every x. So all rounds learn from
    the same matrices.
    """
    size, height = point["size"], training[0].shape[0]
    if base in RANDOM:
        return functools.partial(RANDOM[base], size=size, n=height), {}

    def make(key: PRNGKeyArray) -> lsketch.Sketch:
        here = at_point(config, point)
        if own.is_own(base):
            result = own_sketch(here, base, key, list(training), size=size)
            return own.as_sketch(base, result, size, height)
        options = options_for(here, used_on_systems(base))
        data = training, [b for _, b in systems]
        return learn_with(_learn_embedding, key, data, options, size=size, method=base)

    learning = {name: value for name, value in point.items() if name.startswith("learn.")}
    records = [
        run.saved(
            {
                "method": base,
                "size": size,
                **learning,
                "round": number,
                "seed": seed,
                "part": "sketch",
            },
            functools.partial(training.learn, size, functools.partial(make, key)),
        )
        for number, key in enumerate(round_keys(jax.random.key(seed), rounds), 1)
    ]
    return [run.sketch(record) for record in records], {
        "training_s": sum(record["training_seconds"] for record in records),
        "compiling_s": sum(record["compile_seconds"] for record in records),
        "sketches": [record["sketch"] for record in records],
    }
