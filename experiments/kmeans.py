"""k-means on the rows of held-out matrices, through each sketch and with scikit-learn.

python -m experiments.kmeans --config=configs/kmeans_bunny.py [--config.restarts=1]
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from sklearn.cluster import KMeans

import lsketch
from experiments.common import methods, own
from experiments.common.command import run_experiment
from experiments.common.data import load_split, thinned, title_of
from experiments.common.errors import scaled
from experiments.common.figures import curves
from experiments.common.learning import TIMES, learning_columns
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.run import Launch, Run, open_run, with_plain_values
from experiments.common.sweep import Cell, Point, at_point, describe, grid, points_of, seeds_of
from experiments.common.tables import with_spread
from experiments.common.timing import Task, race
from lsketch.core.checks import check_count, check_rank
from lsketch.core.matrices import to_numpy

# Every cost is divided by this peer's, so the peer runs even if `config.timing` is false.
_PEER = "scikit-learn KMeans"
_ALGORITHMS = ("lloyd", "elkan")


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and a picture."""
    config = with_plain_values(config)
    own.check_names(config.methods, methods.BASES, methods.STEPS)
    if config.two_sided or any(method.endswith("approx_check") for method in config.methods):
        raise ValueError("kmeans takes one sketch, and its guard is +mixed.")
    restarts = check_count("restarts", config.restarts)
    points = points_of(config, [{"clusters": config.clusters, "size": config.size}], ["rank"])
    originals, held_out = load_split(config.data)
    shape = originals[0].shape
    for point in points:
        point.setdefault("rank", _rank(config, point, shape))
        methods.check_methods(at_point(config, point))
        check_rank(point["rank"], size=point["size"], shape=shape)
        own.check_saved(config.methods, point["size"], shape[0])
    training = methods.training_set(originals, config)
    to_cluster = thinned(held_out, check_count("matrices", config.matrices))
    matrices = [scaled(a).matrix for a in to_cluster]

    def cost_of(cluster: Callable, seed: int, clusters: int) -> dict[str, Any]:
        labels = [cluster(a, seed, clusters=clusters, restarts=restarts) for a in matrices]
        return {"cost": sum(map(_cost, matrices, labels))} | this_run.metrics.of(
            zip(matrices, labels, strict=True)
        )

    with open_run("kmeans", config, workdir, originals + held_out, launch) as this_run:

        def trial(method: str, point: Point, seed: int) -> dict:
            clusters = point["clusters"]
            if method == _PEER:  # the peer takes no sketch, so all sizes share one trial
                cluster = functools.partial(_by_scikit_learn, "lloyd")
                label = {"method": _PEER, "clusters": clusters, "seed": seed}
                label["metrics"] = own.unlabelled(config.get("metrics", ()))
                return this_run.saved(label, lambda: cost_of(cluster, seed, clusters))
            here = at_point(config, point)
            learned = methods.learned(this_run, training, here, method, point, seed)
            cluster = functools.partial(_by_lsketch, this_run.sketch(learned))
            return learned | cost_of(cluster, seed, clusters)

        cells = grid(points, [_PEER, *config.methods], seeds_of(config))
        this_run.measure(cells, trial)
        rows = []
        for point in points:
            peer, *ours = (cell for cell in cells if cell.point == point)
            seconds = {}
            if config.timing:
                label = {"part": "timing", **point, "methods": own.unlabelled(config.methods)}
                time_all = functools.partial(_time, this_run, ours, matrices[0], restarts)
                seconds = this_run.saved(label | {"trials": config.trials}, time_all)
            rows += [
                this_run.metrics.added_to(_row(cell, peer, seconds), cell.trials)
                for cell in (peer, *ours)
            ]

        title = f"{title_of(config.data, matrices[0])}, restarts {restarts}"
        times = [*TIMES, "solve_ms", "speed_up"] if config.timing else TIMES
        this_run.report(f"{title}; costs over that of {_PEER}", rows, ["relative_cost"], times)
        figure = curves(
            title, {"": rows}, "size", ["relative_cost", *this_run.metrics.names], this_run.settings
        )
        this_run.figure("error_vs_size", figure)
    return rows


def _rank(config: ConfigDict, point: Point, shape: tuple[int, int]) -> int:
    """The rank to learn the sketch for. By default the clusters, capped by the size and shape."""
    if config.rank is not None:
        return config.rank
    return min(point["clusters"], point["size"], *shape)


def _time(this_run: Run, cells: list[Cell], a: Any, restarts: int) -> dict[str, float]:
    """The seconds that each method, and the peer at its best, take to cluster one matrix."""
    point, seeds = cells[0].point, cells[0].seeds
    announce(f"Timing all solvers at {describe(point)}")
    options = {"clusters": point["clusters"], "restarts": restarts}
    tasks: dict = {}
    for cell in cells:
        cluster = functools.partial(_by_lsketch, this_run.sketch(cell.trials[0]), **options)
        tasks[cell.method] = Task(functools.partial(_each_seed, cluster, seeds), a)
    for name in _ALGORITHMS:
        peer = functools.partial(_by_scikit_learn, name, **options)
        tasks |= at_each_thread_count(name, functools.partial(_each_seed, peer, seeds), a)
    seconds = race(tasks, rounds=5)
    best_peer = best_time(seconds, _ALGORITHMS)
    announce(f"{_PEER} is timed at its best: {best_peer.name}, threads={best_peer.threads}")
    totals = {cell.method: seconds[cell.method] for cell in cells} | {_PEER: best_peer.seconds}
    return {name: total / len(seeds) for name, total in totals.items()}


def _row(cell: Cell, peer: Cell, seconds: dict[str, float]) -> dict:
    costs = np.divide(cell.each("cost"), np.mean(peer.each("cost")) or 1).tolist()
    row: dict = cell.label() | with_spread("relative_cost", costs)
    row |= {"relative_costs": costs, "seconds": seconds.get(cell.method)}
    if seconds:
        row |= {"solve_ms": 1e3 * row["seconds"], "speed_up": seconds[_PEER] / row["seconds"]}
    return row if cell is peer else row | learning_columns(cell)


def _by_lsketch(sketch: lsketch.Sketch, a: Any, seed: int, **options: int) -> np.ndarray:
    return np.asarray(lsketch.kmeans(jax.random.key(seed), sketch, a, **options).labels)


def _by_scikit_learn(algorithm: str, a: Any, seed: int, clusters: int, restarts: int) -> np.ndarray:
    return KMeans(clusters, n_init=restarts, random_state=seed, algorithm=algorithm).fit(a).labels_


def _each_seed(cluster: Callable, seeds: Sequence[int], a: Any) -> list[np.ndarray]:
    """The labels for every seed. Timing covers all seeds, as they differ in their iterations."""
    return [cluster(a, seed) for seed in seeds]


def _cost(a: Any, labels: np.ndarray) -> float:
    """The k-means cost of a partition: the sum of squared distances to the clusters' means."""
    points = to_numpy(a, "a").astype(np.float64)
    groups = (points[labels == label] for label in np.unique(labels))
    return float(sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups))


if __name__ == "__main__":
    run_experiment("kmeans", run)
