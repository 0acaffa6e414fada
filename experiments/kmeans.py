"""k-means on the rows of held-out matrices, through each sketch and with scikit-learn.

python -m experiments.kmeans --config=configs/kmeans_bunny.py [--config.restarts=1]
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from sklearn.cluster import KMeans

import lsketch
from experiments.common.data import load_split, scaled, thinned, title_of
from experiments.common.methods import apply_step, check_methods, make_base
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce, mean_and_spread, run_experiment, write_results
from experiments.common.timing import Task, race
from lsketch.core.checks import check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.text import format_table

_PEER = "scikit-learn KMeans"
_ALGORITHMS = ("lloyd", "elkan")


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, and prints and writes its table."""
    check_methods(config)
    if config.two_sided or any(method.endswith("approx_check") for method in config.methods):
        raise ValueError("kmeans takes one sketch, and its guard is +mixed.")
    options = {name: check_count(name, config[name]) for name in ("clusters", "restarts")}
    workdir.mkdir(parents=True, exist_ok=True)
    training, originals = load_split(config.data)
    originals_to_cluster = thinned(originals, check_count("matrices", config.matrices))
    matrices = [scaled(a).matrix for a in originals_to_cluster]
    seeds = range(config.seed, config.seed + config.trials)

    def costs_of(cluster: Callable) -> np.ndarray:
        """A row for each seed, and a column for each matrix."""
        return np.array([[_cost(a, cluster(a, seed)) for a in matrices] for seed in seeds])

    announce(f"Running {_PEER}")
    peers = {name: functools.partial(_by_scikit_learn, name, **options) for name in _ALGORITHMS}
    costs = {_PEER: costs_of(peers["lloyd"])}
    ours = {}
    key = jax.random.key(config.seed)
    learned = functools.cache(lambda base: make_base(key, base, training, config))
    for method in config.methods:
        announce(f"Learning and running {method}")
        base, _, step = method.partition("+")
        sketch = apply_step(key, step, learned(base), training, config.rank)
        ours[method] = functools.partial(_by_lsketch, sketch, **options)
        costs[method] = costs_of(ours[method])

    announce("Timing")
    a = matrices[0]
    tasks: dict = {}
    for name, cluster in ours.items():
        tasks[name] = Task(functools.partial(_each_seed, cluster, seeds), a)
    for name, peer in peers.items():
        tasks |= at_each_thread_count(name, functools.partial(_each_seed, peer, seeds), a)
    seconds = race(tasks, rounds=5)
    best_peer = best_time(seconds, _ALGORITHMS)
    seconds[_PEER] = best_peer.seconds

    peer_cost = costs[_PEER].sum(axis=1).mean() or 1
    rows = [
        {
            "method": name,
            "relative_costs": (table.sum(axis=1) / peer_cost).tolist(),
            "seconds": seconds[name] / len(seeds),
        }
        for name, table in costs.items()
    ]
    print(f"\n{title_of(config.data, a)}, size {config.size}, {options}")
    print(f"{_PEER} is timed at its best: {best_peer.name}, threads={best_peer.threads}")
    header = ["method", "cost / KMeans", "ms", "speed-up"]
    peer_seconds = best_peer.seconds / len(seeds)
    print(format_table(header, [_cells(row, peer_seconds) for row in rows]))
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    return rows


def _cells(row: dict, peer_seconds: float) -> list[str]:
    cost = mean_and_spread(row["relative_costs"])
    seconds = row["seconds"]
    return [row["method"], cost, f"{1e3 * seconds:.1f}", f"{peer_seconds / seconds:.1f}"]


def _by_lsketch(sketch: lsketch.Sketch, a: Any, seed: int, **options: int) -> np.ndarray:
    return np.asarray(lsketch.kmeans(jax.random.key(seed), sketch, a, **options).labels)


def _by_scikit_learn(algorithm: str, a: Any, seed: int, clusters: int, restarts: int) -> np.ndarray:
    return KMeans(clusters, n_init=restarts, random_state=seed, algorithm=algorithm).fit(a).labels_


def _each_seed(cluster: Callable, seeds: range, a: Any) -> list[np.ndarray]:
    """The number of iterations depends on the seed, so a time covers all of them."""
    return [cluster(a, seed) for seed in seeds]


def _cost(a: Any, labels: np.ndarray) -> float:
    """The cost of a partition, computed alike for every method."""
    points = to_numpy(a, "a").astype(np.float64)
    groups = (points[labels == label] for label in np.unique(labels))
    return float(sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups))


if __name__ == "__main__":
    run_experiment(run)
