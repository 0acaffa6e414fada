"""One-pass sketches: error and time against the sketch's size, for every method.

python -m experiments.streaming --config=configs/streaming_noisy.py [--config.sizes="(20, 50)"]
"""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import load_matrix
from experiments.common.peers import at_each_thread_count, best_time, incremental_pca
from experiments.common.report import announce, run_experiment, write_results
from experiments.common.timing import race
from lsketch import stream
from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.core.text import format_table
from lsketch.evaluate.timing import timed
from lsketch.io.writing.figures import new_figure, save_figure
from lsketch.metrics import best_error, covariance_error, projection_error
from lsketch.sketches import fast_jl_sketch
from lsketch.stream.interface import METHODS as ONE_PASS
from lsketch.stream.projections import PROJECTIONS
from lsketch.stream.sampling import SAMPLING_METHODS
from lsketch.stream.shrink import ALPHAS

PEER = "IncrementalPCA"
FAMILIES = {
    "Frequent Directions": (*ALPHAS, PEER),
    "sampling": SAMPLING_METHODS,
    "projection": (*PROJECTIONS, "fast_jl"),
}
METHODS = tuple(method for family in FAMILIES.values() for method in family)
_MEASURES = {
    "covariance": "covariance error",
    "projection": "projection error - 1",
    "seconds": "seconds",
}
_WARM_UP_ROWS = 300


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and a picture."""
    methods = config.methods or METHODS
    for method in methods:
        check_choice("method", method, METHODS)
    seeds = range(config.seed, config.seed + check_count("trials", config.trials))
    workdir.mkdir(parents=True, exist_ok=True)
    a = load_matrix(config.data, config.seed)
    for size in config.sizes:
        check_rank(config.rank, size=check_count("size", size), shape=a.shape)
    best = best_error(a, rank=config.rank)

    rows = []
    for method in methods:
        announce(f"Running {method}")
        for size in config.sizes:
            sketches, seconds = _sketch_and_time(method, a, size, config.rank, seeds)
            errors = [
                (covariance_error(a, b), projection_error(a, b, rank=config.rank, best=best))
                for b in sketches
            ]
            measures = zip(_MEASURES, [*np.median(errors, axis=0).tolist(), seconds], strict=True)
            rows.append({"method": method, "size": size, **dict(measures)})

    title = f"{config.data.name}, {a.shape[0]} x {a.shape[1]}, rank {config.rank}"
    print(f"\n{title}; random methods show the median of {len(seeds)} trials")
    header = ["method", "size", "covariance error", "projection error", "ms"]
    print(format_table(header, [_cells(row) for row in rows]))
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "error_vs_size.png", title, rows)
    return rows


def _sketch_and_time(method: str, a: Any, size: int, rank: int, seeds: range) -> tuple[list, float]:
    if method == PEER:
        fit = functools.partial(incremental_pca, min(size, *a.shape), 3 * size)
        return [fit(a)], best_time(race(at_each_thread_count(PEER, fit, a), rounds=1), [PEER])[2]
    sketch: Callable = functools.partial(_sketch, method, size, rank)
    is_one_pass = method in ONE_PASS
    sketch(0, a[:_WARM_UP_ROWS] if is_one_pass else a)
    seeds = seeds[:1] if method in (*ALPHAS, "top_leverage") else seeds
    sketches, seconds = zip(*(timed(functools.partial(sketch, s, a)) for s in seeds), strict=True)
    return list(sketches), statistics.median(seconds)


def _sketch(method: str, size: int, rank: int, seed: int, a: Any) -> jax.Array:
    key = jax.random.key(seed)
    if method == "fast_jl":
        return fast_jl_sketch(key, size, a.shape[0]) @ a
    if method not in ONE_PASS:
        return lsketch.sample_rows(key, a, size=size, method=method, rank=rank) @ a
    return stream.read(stream.update(stream.init(key, method, size=size, width=a.shape[1]), a))


def _cells(row: dict) -> list[str]:
    errors = f"{row['covariance']:.5f}", f"{row['projection']:.4f}"
    return [row["method"], str(row["size"]), *errors, f"{1e3 * row['seconds']:.0f}"]


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    families = {
        name: present
        for name, family in FAMILIES.items()
        if (present := [m for m in family if any(row["method"] == m for row in rows)])
    }
    figure = new_figure(13, 0.6 + 3.2 * len(families))
    grid = figure.subplots(len(families), len(_MEASURES), sharey="col", squeeze=False)
    for panels, (name, methods) in zip(grid, families.items(), strict=True):
        for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
            for method in methods:
                points = np.array([(r["size"], r[measure]) for r in rows if r["method"] == method])
                values = np.maximum(points[:, 1] - (measure == "projection"), 1e-7)
                style = {"lazy_fd": "*-", PEER: "s--"}.get(method, ".-")
                axes.semilogy(points[:, 0], values, style, label=method)
            axes.set(xlabel="size", ylabel=label)
            axes.grid(alpha=0.3)
        panels[-1].legend(title=name, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path)


if __name__ == "__main__":
    run_experiment(run)
