"""Projection-cost preservation: the certified distortion beside the true one, on held-out matrices.

The cost of a projection P is `|A - A P|_F^2`. A sketch's distortion is the largest relative change
that it makes to the cost of any projection of the given rank. `certify` bounds it from above.

python -m experiments.pcp --config=configs/pcp_pines.py [--config.sizes="(20, 80)"]
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common import own
from experiments.common.command import run_experiment
from experiments.common.data import load_split, thinned, title_of
from experiments.common.figures import colours_of, curves, plain
from experiments.common.learning import Training, learn_with, options_for, own_sketch
from experiments.common.methods import check_options, used_by
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import Cell, Point, at_point, grid, points_of, seeds_of
from lsketch import sketches
from lsketch.core.checks import check_count, check_rank
from lsketch.io.writing.figures import new_figure
from lsketch.solvers import cost_distortion
from lsketch.stream import sample_size

# The methods, by family: sketches drawn without a look at A, samples of A's rows, orthonormal
# sketches of A's range (with their power iterations), and learned ones (with their learner).
_OBLIVIOUS: dict[str, Callable] = {
    "signs": sketches.sign_sketch,
    "fast_jl": sketches.fast_jl_sketch,
    "hashing": sketches.count_sketch,
    "osnap": sketches.sparse_jl_sketch,
}
_SAMPLED = ("norm", "leverage", "mixed", "ridge")
_POWER_ITERATIONS = {"non_oblivious": 0, "randomised_svd": 2}
_LEARNED = {"learned": "search", "learned_dense": "dense"}
METHODS = (*_SAMPLED, *_OBLIVIOUS, *_POWER_ITERATIONS, *_LEARNED)
_SMALLEST_PLOTTED = 1e-7  # a logarithmic axis cannot show zero


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    config = with_plain_values(config)
    methods = config.methods or METHODS
    own.check_names(methods, METHODS)
    points = points_of(config, [{"rank": config.rank, "size": size} for size in config.sizes])
    learners = [
        _LEARNED.get(x, x) for x in own.unlabelled(methods) if x in _LEARNED or own.is_own(x)
    ]
    originals, held_out = load_split(config.data)
    shape = originals[0].shape
    for point in points:
        check_rank(point["rank"], size=point["size"], shape=shape)
        check_options(at_point(config, point), learners, point["size"])
        own.check_saved(methods, point["size"], shape[0])
    training = Training(originals)
    matrices = thinned(held_out, check_count("matrices", config.matrices))

    def trial(method: str, point: Point, seed: int) -> dict:
        rank, size = point["rank"], point["size"]
        learn_key, *keys = jax.random.split(jax.random.key(seed), 1 + len(matrices))
        record: dict = {}
        if method in _LEARNED or own.is_own(method):
            here = at_point(config, point)
            record = training.learn(size, lambda: _learn(learn_key, method, training, size, here))
        record |= {"certified": [], "observed": []}
        cases = []
        for key, a in zip(keys, matrices, strict=True):
            sketch = record["sketch"] if "sketch" in record else _draw(key, method, a, rank, size)
            record["certified"].append(float(lsketch.certify(sketch, a, rank=rank).error))
            record["observed"].append(float(cost_distortion(sketch, a, rank=rank)))
            cases.append((a, sketch))
        return record | _medians(record) | this_run.metrics.of(cases)

    with open_run("pcp", config, workdir, originals + held_out, launch) as this_run:
        cells = grid(points, methods, seeds_of(config))
        this_run.measure(cells, trial)
        rows = [this_run.metrics.added_to(_row(cell), cell.trials) for cell in cells]
        title = title_of(config.data, matrices[0])
        measures = ["certified_error", "error"]
        summary = f"{title}; medians over {len(matrices)} held-out matrices"
        this_run.report(summary, rows, [*measures, "least_ratio"], [], compared=measures)
        rank = points[0]["rank"]
        needed = sample_size(rank=rank, epsilon=0.1, delta=0.1, method="mixed")
        print(
            f"To promise 0.5 in nine draws of ten at rank {rank}, the paper's bound for mixed asks "
            f"for {needed} rows."
        )
        figure = curves(
            title, {"": rows}, "size", [*measures, *this_run.metrics.names], this_run.settings
        )
        this_run.figure("error_vs_size", figure)
        this_run.figure("certified_vs_observed", _plot(title, rows))
    return rows


def _learn(
    key: PRNGKeyArray, method: str, training: Training, size: int, config: ConfigDict
) -> lsketch.Sketch:
    """A user's sketch as it is, or a learned sketch with its rows made orthonormal.

    Learning fixes only the row space, whereas the distortion depends on the sketch's scale too.
    """
    if own.is_own(method):
        result = own_sketch(config, method, key, list(training), rank=config.rank, size=size)
        return own.as_sketch(method, result, size, training[0].shape[0])
    learner = _LEARNED[method]
    options = options_for(config, used_by(learner, two_sided=False))
    sketch = learn_with(
        lsketch.learn_low_rank,
        key,
        (training,),
        options,
        rank=config.rank,
        size=size,
        method=learner,
    )
    rows = np.asarray(sketch.to_dense(), np.float64)
    return lsketch.DenseSketch(scipy.linalg.orth(rows.T).T)


def _draw(key: PRNGKeyArray, method: str, a: Any, rank: int, size: int) -> lsketch.Sketch:
    if method in _OBLIVIOUS:
        return _OBLIVIOUS[method](key, size, a.shape[0])
    if method in _POWER_ITERATIONS:
        return sketches.orthonormal_sketch(
            key, a, size=size, power_iterations=_POWER_ITERATIONS[method]
        )
    return lsketch.sample_rows(
        key, a, size=size, method=method, rank=None if method == "norm" else rank
    )


def _medians(trial: dict) -> dict[str, float]:
    """The median certified and true distortion over the matrices."""
    return {
        "certified_error": float(np.median(trial["certified"])),
        "error": float(np.median(trial["observed"])),
    }


def _row(cell: Cell) -> dict[str, Any]:
    """The means over the trials, all distortions, and the least ratio of certified to true."""
    row = cell.label() | cell.trials[0] | cell.means(["certified_error", "error"])
    row |= {name: np.ravel(cell.each(name)).tolist() for name in ("certified", "observed")}
    ratios = np.divide(row["certified"], np.maximum(row["observed"], 1e-12))
    return row | {"least_ratio": float(ratios.min())}


def _marker(method: str) -> str:
    if method in _SAMPLED:
        return "o"
    if method in _OBLIVIOUS:
        return "s"
    return "^"


def _plot(title: str, rows: list[dict]) -> Any:
    figure = new_figure(8, 5.5)
    axes = figure.subplots()
    for method, colour in colours_of(row["method"] for row in rows).items():
        own_rows = [row for row in rows if row["method"] == method]
        points = np.hstack([(row["observed"], row["certified"]) for row in own_rows])
        observed, certified = np.maximum(points, _SMALLEST_PLOTTED)
        axes.loglog(
            observed,
            certified,
            _marker(method),
            color=colour,
            alpha=0.6,
            markersize=5,
            label=plain(method),
        )
    axes.axline((0.5, 0.5), (1, 1), color="black", linewidth=0.8, label="equal")
    axes.set(xlabel="distortion of the worst projection", ylabel="certified distortion")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    run_experiment("pcp", run)
