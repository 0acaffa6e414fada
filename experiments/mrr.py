"""Regression: learn a sketch by each method, and compare them on held-out systems.

python -m experiments.mrr --config=configs/mrr_electricity.py [--config.size=90]
"""

import functools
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
from experiments.lra import plots as lra_plots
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
    exact = [[to_numpy(x, "The data").astype(np.float64) for x in pair] for pair in held_out]
    best = np.array([np.linalg.norm(a @ _exactly(b, a) - b) for a, b in exact])

    @functools.cache
    def learn(method: str, seed: int) -> tuple[lsketch.Sketch, float]:
        key, (a, b) = jax.random.key(seed), zip(*training, strict=True)
        return timed(lambda: lsketch.learn_regression(key, a, b, size=config.size, method=method))

    rows = []
    tasks: dict = at_each_thread_count(_PEER, functools.partial(_exactly, exact[0][1]), exact[0][0])
    for method in config.methods:
        announce(f"Learning and testing {method}")
        sketches, seconds = zip(
            *(learn(method.removesuffix(_GUARD), s) for s in seeds), strict=True
        )
        solvers = [
            functools.partial(_solve, method, *pair) for pair in zip(sketches, seeds, strict=True)
        ]
        answers = [[np.asarray(solve(b, a)) for a, b in held_out] for solve in solvers]
        residuals = np.array(
            [
                [np.linalg.norm(a @ x - b) for (a, b), x in zip(exact, xs, strict=True)]
                for xs in answers
            ]
        )
        rows.append(
            {
                "method": method,
                "excess": (residuals - best).mean(axis=1).tolist(),
                "relative_excess": ((residuals - best) / np.where(best > 0, best, 1))
                .mean(axis=1)
                .tolist(),
                "training_seconds": float(np.median(seconds)),
            }
        )
        tasks[method] = Task(functools.partial(solvers[0], held_out[0][1]), held_out[0][0])
        lsketch.save(workdir / f"{method}.npz", sketches[0])
    times = race(tasks, rounds=5)
    for row in rows:
        row["solve_seconds"] = times[row["method"]]
    peer_seconds = best_time(times, [_PEER])[2]

    title = f"{title_of(config.data, training[0][0])}, responses {config.data.responses}"
    title += f", size {config.size}"
    print(f"\n{title}; {len(training)} systems to learn from, {len(held_out)} held out")
    header = ["method", "excess residual", "over the least", "training s", "solve ms"]
    peer = [_PEER, "0", "0", "-", f"{1e3 * peer_seconds:.2f}"]
    print(format_table(header, [*map(_cells, rows), peer]))
    results = {"config": config.to_dict(), "rows": rows, "peer_seconds": peer_seconds}
    write_results(workdir / "results.json", results)
    points = {row["method"]: (row["solve_seconds"], row["relative_excess"]) for row in rows}
    lra_plots.error_against_time(workdir / "error_vs_time.png", title, points)
    return rows


def _solve(method: str, sketch: lsketch.Sketch, seed: int, b: Any, a: Any) -> jax.Array:
    if method.endswith(_GUARD):
        return lsketch.approx_check(jax.random.key(seed), lsketch.regress, sketch, a, b).solution
    return lsketch.regress(sketch, a, b)


def _exactly(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(a, b)[0]


def _cells(row: dict) -> list[str]:
    errors = mean_and_spread(row["excess"]), mean_and_spread(row["relative_excess"])
    times = f"{row['training_seconds']:.1f}", f"{1e3 * row['solve_seconds']:.2f}"
    return [row["method"], *errors, *times]


if __name__ == "__main__":
    run_experiment(run)
