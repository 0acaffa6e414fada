"""Regression: learn a sketch by each method, and compare them on held-out systems.

python -m experiments.mrr --config=configs/mrr_electricity.py [--config.size=90]
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import load_systems, title_of
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce, mean_and_spread, run_experiment, write_results
from experiments.common.timing import Task, race
from experiments.lra.plots import error_against_time
from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.text import format_table
from lsketch.evaluate.timing import timed
from lsketch.learn.regression import METHODS

_GUARD = "+approx_check"
_PEER = "numpy.linalg.lstsq"


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and a picture."""
    for method in config.methods:
        check_choice("method", method.removesuffix(_GUARD), METHODS)
    seeds = range(config.seed, config.seed + check_count("trials", config.trials))
    workdir.mkdir(parents=True, exist_ok=True)
    training, held_out = load_systems(config.data)
    in_float64 = [[to_numpy(x, "The data").astype(np.float64) for x in pair] for pair in held_out]
    least_residuals = np.array([np.linalg.norm(a @ _exactly(b, a) - b) for a, b in in_float64])
    divisors = np.where(least_residuals > 0, least_residuals, 1)

    @functools.cache  # a method and its guarded form share the sketch
    def learn(method: str, seed: int) -> tuple[lsketch.Sketch, float]:
        key = jax.random.key(seed)
        a, b = zip(*training, strict=True)
        return timed(lambda: lsketch.learn_regression(key, a, b, size=config.size, method=method))

    rows = []
    a, b = in_float64[0]
    tasks: dict = at_each_thread_count(_PEER, functools.partial(_exactly, b), a)
    for method in config.methods:
        announce(f"Learning and testing {method}")
        trials = [learn(method.removesuffix(_GUARD), seed) for seed in seeds]
        sketches, seconds = zip(*trials, strict=True)
        solvers = [
            functools.partial(_solve, method, sketch, seed)
            for sketch, seed in zip(sketches, seeds, strict=True)
        ]
        residuals = np.array([_residuals(solve, held_out, in_float64) for solve in solvers])
        excess = residuals - least_residuals
        rows.append(
            {
                "method": method,
                "excess": excess.mean(axis=1).tolist(),
                "relative_excess": (excess / divisors).mean(axis=1).tolist(),
                "training_seconds": float(np.median(seconds)),
            }
        )
        a, b = held_out[0]
        tasks[method] = Task(functools.partial(solvers[0], b), a)
        lsketch.save(workdir / f"{method}.npz", sketches[0])
    times = race(tasks, rounds=5)
    for row in rows:
        row["solve_seconds"] = times[row["method"]]
    peer_seconds = best_time(times, [_PEER]).seconds

    first_a, _ = training[0]
    title = f"{title_of(config.data, first_a)}, responses {config.data.responses}"
    title += f", size {config.size}"
    print(f"\n{title}; {len(training)} systems to learn from, {len(held_out)} held out")
    header = ["method", "excess residual", "over the least", "training s", "solve ms"]
    peer = [_PEER, "0", "0", "-", f"{1e3 * peer_seconds:.2f}"]
    print(format_table(header, [*map(_cells, rows), peer]))
    results = {"config": config.to_dict(), "rows": rows, "peer_seconds": peer_seconds}
    write_results(workdir / "results.json", results)
    points = {row["method"]: (row["solve_seconds"], row["relative_excess"]) for row in rows}
    error_against_time(workdir / "error_vs_time.png", title, points)
    return rows


def _residuals(solve: Callable, systems: list, in_float64: list) -> list:
    """Solves each system as it is given, and measures `|A X - B|_F` on its copy in float64."""
    answers = [np.asarray(solve(b, a)) for a, b in systems]
    return [np.linalg.norm(a @ x - b) for (a, b), x in zip(in_float64, answers, strict=True)]


def _solve(method: str, sketch: lsketch.Sketch, seed: int, b: Any, a: Any) -> jax.Array:
    """`a` comes last, here and in `_exactly`, since it is what a timed `Task` passes."""
    if method.endswith(_GUARD):
        return lsketch.approx_check(jax.random.key(seed), lsketch.regress, sketch, a, b).solution
    return lsketch.regress(sketch, a, b)


def _exactly(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(a, b)[0]


def _cells(row: dict) -> list[str]:
    return [
        row["method"],
        mean_and_spread(row["excess"]),
        mean_and_spread(row["relative_excess"]),
        f"{row['training_seconds']:.1f}",
        f"{1e3 * row['solve_seconds']:.2f}",
    ]


if __name__ == "__main__":
    run_experiment(run)
