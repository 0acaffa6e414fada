"""Column selection: the entrywise l1 error, the time and the words sent, for each method.

python -m experiments.css --config=configs/css_synthetic.py [--config.counts="(10, 20)"]
"""

import functools
import itertools
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from ml_collections import ConfigDict

from experiments.common.data import load_matrix
from experiments.common.report import announce, mean_and_spread, run_experiment, write_results
from lsketch import columns
from lsketch.columns.greedy import check_column_count
from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.text import format_table, size_text
from lsketch.evaluate.timing import timed
from lsketch.io.writing.figures import new_figure, save_figure

_PROTOCOLS = ("regular", "lazy_greedy", "greedy", "greedy+swaps", "stream+swaps")
_DETERMINISTIC = ("svd", "pivoted_qr", "frobenius_greedy")
METHODS = (*_DETERMINISTIC, "uniform", *_PROTOCOLS)


class _Answer(NamedTuple):
    chosen: Any
    """The numbers of the columns, or for the SVD its left vectors."""
    words: int | None = None
    """How many numbers the servers and the coordinator sent, if that is counted."""


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and a picture."""
    methods = config.methods or METHODS
    for method in methods:
        check_choice("method", method, METHODS)
    seeds = range(config.seed, config.seed + check_count("trials", config.trials))
    workdir.mkdir(parents=True, exist_ok=True)
    a = to_numpy(load_matrix(config.data, config.seed), "The data")
    parts = np.array_split(a, check_count("servers", config.servers), axis=1)
    counts = [check_column_count(count, a.shape[1]) for count in config.counts]

    rows = []
    for count, method in itertools.product(counts, methods):
        announce(f"Running {method}, count {count}")
        rows.append(_measure(method, a, parts, count, seeds))

    title = f"{config.data.name}, {size_text(a.shape)}, {config.servers} servers"
    print(f"\n{title}; the matrix has {a.size} words")
    header = ["method", "count", "relative l1 error", "s", "words"]
    print(format_table(header, [_cells(row) for row in rows]))
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "errors.png", title, rows)
    return rows


def _measure(method: str, a: np.ndarray, parts: list, count: int, seeds: range) -> dict:
    """One row of the table. `parts` are the columns of `a` that each server holds."""
    select = functools.partial(_select, method, a, parts, count)
    select(seeds[0])  # compiles
    if method in _DETERMINISTIC:
        seeds = seeds[:1]
    trials = [timed(functools.partial(select, seed)) for seed in seeds]
    answers, seconds = zip(*trials, strict=True)
    return {
        "method": method,
        "count": count,
        "errors": [_error(method, a, answer.chosen) for answer in answers],
        "seconds": statistics.median(seconds),
        "words": answers[0].words,
    }


def _select(method: str, a: np.ndarray, parts: list, count: int, seed: int) -> _Answer:
    key = jax.random.key(seed)
    if method == "svd":
        return _Answer(np.linalg.svd(a, full_matrices=False).U[:, :count])
    if method == "pivoted_qr":
        _, pivots = scipy.linalg.qr(a, mode="r", pivoting=True)
        return _Answer(pivots[:count])
    if method == "frobenius_greedy":
        return _Answer(columns.frobenius_greedy(parts, count=count))
    if method == "uniform":
        return _Answer(np.random.default_rng(seed).choice(a.shape[1], count, replace=False))
    if method == "stream+swaps":
        return _Answer(columns.select_from_stream(key, parts, count=count).indices)
    base, _, swaps = method.partition("+")
    selection = columns.run_protocol(key, parts, count=count, method=base, swaps=bool(swaps))
    return _Answer(selection.indices, selection.words)


def _error(method: str, a: np.ndarray, chosen: Any) -> float:
    if method != "svd":
        return columns.lp_error(a, chosen)
    residual = a - chosen @ (chosen.T @ a)
    return float(np.abs(residual).sum(dtype=float) / np.abs(a).sum(dtype=float))


def _cells(row: dict) -> list[str]:
    return [
        row["method"],
        str(row["count"]),
        mean_and_spread(row["errors"]),
        f"{row['seconds']:.2f}",
        str(row["words"] or "-"),
    ]


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    counts = list(dict.fromkeys(row["count"] for row in rows))
    figure = new_figure(2.5 + 4 * len(counts), 4)
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    for axes, count in zip(panels, counts, strict=True):
        errors = {row["method"]: row["errors"] for row in rows if row["count"] == count}
        means = [np.mean(trials) for trials in errors.values()]
        spreads = [np.std(trials) for trials in errors.values()]
        axes.barh(list(errors), means, xerr=spreads)
        axes.set(title=f"{count} columns", xlabel="relative l1 error")
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path)


if __name__ == "__main__":
    run_experiment(run)
