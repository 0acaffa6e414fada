"""Column selection: the entrywise l1 error, the time and the words sent, for each method.

python -m experiments.css --config=configs/css_synthetic.py [--config.counts="(10, 20)"]
"""

import functools
import itertools
import statistics
from pathlib import Path
from typing import Any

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
from lsketch.core.text import format_table
from lsketch.evaluate.timing import timed
from lsketch.io.writing.figures import new_figure, save_figure

_PROTOCOLS = ("regular", "lazy_greedy", "greedy", "greedy+swaps", "stream+swaps")
_DETERMINISTIC = ("svd", "pivoted_qr", "frobenius_greedy")
METHODS = (*_DETERMINISTIC, "uniform", *_PROTOCOLS)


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
        select = functools.partial(_select, method, a, parts, count)
        select(config.seed)  # compiles
        trials = [
            timed(functools.partial(select, s))
            for s in seeds[: 1 if method in _DETERMINISTIC else None]
        ]
        rows.append(
            {
                "method": method,
                "count": count,
                "errors": [_error(method, a, answer) for (answer, _), _ in trials],
                "seconds": statistics.median(seconds for _, seconds in trials),
                "words": trials[0][0][1],
            }
        )

    title = f"{config.data.name}, {a.shape[0]} x {a.shape[1]}, {config.servers} servers"
    print(f"\n{title}; the matrix has {a.size} words")
    print(
        format_table(["method", "count", "relative l1 error", "s", "words"], [*map(_cells, rows)])
    )
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "errors.png", title, rows)
    return rows


def _select(
    method: str, a: np.ndarray, parts: list, count: int, seed: int
) -> tuple[Any, int | None]:
    """The columns, or for the SVD its left vectors; and the words sent, if they are counted."""
    key = jax.random.key(seed)
    if method == "svd":
        return np.linalg.svd(a, full_matrices=False)[0][:, :count], None
    if method == "pivoted_qr":
        return scipy.linalg.qr(a, mode="r", pivoting=True)[1][:count], None
    if method == "frobenius_greedy":
        return columns.frobenius_greedy(parts, count=count), None
    if method == "uniform":
        return np.random.default_rng(seed).choice(a.shape[1], count, replace=False), None
    if method == "stream+swaps":
        return columns.select_from_stream(key, parts, count=count).indices, None
    base, _, swaps = method.partition("+")
    chosen = columns.run_protocol(key, parts, count=count, method=base, swaps=bool(swaps))
    return chosen.indices, chosen.words


def _error(method: str, a: np.ndarray, answer: Any) -> float:
    if method != "svd":
        return columns.lp_error(a, answer)
    return float(np.abs(a - answer @ (answer.T @ a)).sum(dtype=float) / np.abs(a).sum(dtype=float))


def _cells(row: dict) -> list[str]:
    figures = mean_and_spread(row["errors"]), f"{row['seconds']:.2f}", str(row["words"] or "-")
    return [row["method"], str(row["count"]), *figures]


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    counts = list(dict.fromkeys(row["count"] for row in rows))
    figure = new_figure(2.5 + 4 * len(counts), 4)
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    for axes, count in zip(panels, counts, strict=True):
        errors = {row["method"]: row["errors"] for row in rows if row["count"] == count}
        means, spreads = ([f(trials) for trials in errors.values()] for f in (np.mean, np.std))
        axes.barh(list(errors), means, xerr=spreads)
        axes.set(title=f"{count} columns", xlabel="relative l1 error")
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path)


if __name__ == "__main__":
    run_experiment(run)
