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
from lsketch.core.text import format_table, size_text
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
_DETERMINISTIC = (*ALPHAS, "top_leverage")
_WARM_UP_ROWS = 300
_SMALLEST_PLOTTED = 1e-7  # zero has no place on a logarithmic axis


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
            covariance = [covariance_error(a, b) for b in sketches]
            projection = [projection_error(a, b, rank=config.rank, best=best) for b in sketches]
            rows.append(
                {
                    "method": method,
                    "size": size,
                    "covariance": float(np.median(covariance)),
                    "projection": float(np.median(projection)),
                    "seconds": seconds,
                }
            )

    title = f"{config.data.name}, {size_text(a.shape)}, rank {config.rank}"
    print(f"\n{title}; random methods show the median of {len(seeds)} trials")
    header = ["method", "size", "covariance error", "projection error", "ms"]
    print(format_table(header, [_cells(row) for row in rows]))
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "error_vs_size.png", title, rows)
    return rows


def _sketch_and_time(method: str, a: Any, size: int, rank: int, seeds: range) -> tuple[list, float]:
    """The sketch of each trial, and the median time."""
    if method == PEER:
        components = min(size, min(a.shape))
        batch_size = 3 * size
        fit = functools.partial(incremental_pca, components, batch_size)
        sketch_of_peer = fit(a)
        times = race(at_each_thread_count(PEER, fit, a), rounds=1)
        return [sketch_of_peer], best_time(times, [PEER]).seconds
    sketch: Callable = functools.partial(_sketch, method, size, rank)
    sketch(0, a[:_WARM_UP_ROWS] if method in ONE_PASS else a)  # compiles
    if method in _DETERMINISTIC:
        seeds = seeds[:1]
    trials = [timed(functools.partial(sketch, seed, a)) for seed in seeds]
    sketches, seconds = zip(*trials, strict=True)
    return list(sketches), statistics.median(seconds)


def _sketch(method: str, size: int, rank: int, seed: int, a: Any) -> jax.Array:
    key = jax.random.key(seed)
    if method == "fast_jl":
        return fast_jl_sketch(key, size, a.shape[0]) @ a
    if method not in ONE_PASS:
        return lsketch.sample_rows(key, a, size=size, method=method, rank=rank) @ a
    empty = stream.init(key, method, size=size, width=a.shape[1])
    return stream.read(stream.update(empty, a))


def _cells(row: dict) -> list[str]:
    return [
        row["method"],
        str(row["size"]),
        f"{row['covariance']:.5f}",
        f"{row['projection']:.4f}",
        f"{1e3 * row['seconds']:.0f}",
    ]


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    measured = {row["method"] for row in rows}
    families = {}
    for name, family in FAMILIES.items():
        present = [method for method in family if method in measured]
        if present:
            families[name] = present
    figure = new_figure(13, 0.6 + 3.2 * len(families))
    grid = figure.subplots(len(families), len(_MEASURES), sharey="col", squeeze=False)
    for panels, (name, methods) in zip(grid, families.items(), strict=True):
        for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
            for method in methods:
                _plot_curve(axes, rows, method, measure)
            axes.set(xlabel="size", ylabel=label)
            axes.grid(alpha=0.3)
        panels[-1].legend(title=name, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path)


def _plot_curve(axes: Any, rows: list[dict], method: str, measure: str) -> None:
    own_rows = [row for row in rows if row["method"] == method]
    sizes = [row["size"] for row in own_rows]
    values = np.array([row[measure] for row in own_rows])
    if measure == "projection":
        values = values - 1  # it is a ratio to the least possible error
    style = {"lazy_fd": "*-", PEER: "s--"}.get(method, ".-")
    axes.semilogy(sizes, np.maximum(values, _SMALLEST_PLOTTED), style, label=method)


if __name__ == "__main__":
    run_experiment(run)
