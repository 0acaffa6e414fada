"""Column selection: the entrywise l1 error, the time and the words sent, for each method.

The columns of one matrix are divided among servers, which send summaries to a coordinator. A word
is one number that is sent.

python -m experiments.css --config=configs/css_synthetic.py [--config.counts="(10, 20)"]
"""

import functools
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from experiments.common import own
from experiments.common.command import run_experiment
from experiments.common.data import load_matrix, title_of
from experiments.common.figures import curves, plain
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import (
    Cell,
    Point,
    at_point,
    describe,
    points_of,
    seeds_of,
    without_repeats,
)
from experiments.common.tables import with_spread
from lsketch import columns
from lsketch.columns.greedy import check_column_count
from lsketch.columns.protocol import ProtocolOptions, server_step
from lsketch.core.checks import check_count
from lsketch.core.matrices import to_numpy
from lsketch.io.writing.figures import new_figure
from lsketch.runtime.timing import timed

# The methods that choose from coresets, and so read `sketch_size` and `coreset_size`.
_PROTOCOLS = ("regular", "lazy_greedy", "greedy", "greedy+swaps", "stream+swaps")
_DETERMINISTIC = ("svd", "pivoted_qr", "frobenius_greedy")
METHODS = (*_DETERMINISTIC, "uniform", *_PROTOCOLS)
_SETTINGS = ("sketch_size", "coreset_size", "embedding_size")


class _Answer(NamedTuple):
    chosen: Any
    """The indices of the chosen columns, or for the SVD its top left singular vectors."""
    words: int | None = None
    """How many numbers the servers and the coordinator sent, if that is counted."""


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and pictures."""
    config = with_plain_values(config)
    methods = config.methods or METHODS
    own.check_names(methods, METHODS)
    if any(method.endswith(".npz") for method in methods):
        raise ValueError("Column selection takes no saved sketch: name a function, FILE.py:NAME.")
    points = points_of(config, [{"count": count} for count in config.counts], _SETTINGS)
    a = to_numpy(load_matrix(config.data, config.seed), "The data")
    parts = np.array_split(a, check_count("servers", config.servers), axis=1)
    for point in points:
        check_column_count(point["count"], a.shape[1])
        _check_settings(at_point(config, point), point["count"], own.unlabelled(methods))

    def trial(method: str, point: Point, seed: int) -> dict:
        here = at_point(config, point)
        options = {name: here[name] for name in _used_by(method) if here[name] is not None}
        select = functools.partial(_select, method, a, parts, seed, point["count"], **options)
        if config.timing and (method, point) not in compiled:
            select()
            compiled.append((method, point))
        answer, seconds = timed(select)
        return {
            "error": _error(method, a, answer.chosen),
            "columns": None if method == "svd" else np.asarray(answer.chosen).tolist(),
            "words": answer.words,
            "seconds": seconds if config.timing else None,
        }

    compiled: list[tuple[str, Point]] = []  # the cells whose untimed first call is done
    with open_run("css", config, workdir, [a], launch) as this_run:
        seeds = seeds_of(config)
        cells = without_repeats(_cell(method, p, seeds) for p in points for method in methods)
        this_run.measure(cells, trial, timed=config.timing)
        rows = [_row(cell) for cell in cells]
        title = f"{title_of(config.data, a)}, {config.servers} servers"
        summary = f"{title}; the matrix has {a.size} words, and errors are relative, in l1"
        times = ["seconds"] if config.timing else []
        this_run.report(summary, rows, ["error", "least_error", "words"], times)
        figure = curves(title, {"": rows}, "count", ["error", *times], this_run.settings)
        this_run.figure("error_vs_size", figure)
        this_run.figure("errors", _bars(title, rows))
    return rows


def _used_by(method: str) -> tuple[str, ...]:
    if method == "regular":
        return _SETTINGS
    return _SETTINGS[:2] if method in _PROTOCOLS else ()


def _check_settings(config: ConfigDict, count: int, methods: Any) -> None:
    for name in _SETTINGS:
        if config[name] is not None:
            check_count(name, config[name], minimum=1 if name == "embedding_size" else count)
            if not any(name in _used_by(method) for method in methods):
                raise ValueError(f"None of these methods uses {name}, so leave it out.")


def _cell(method: str, point: Point, seeds: range) -> Cell:
    """The cell of a method at a point, without the settings and seeds that the method ignores.

    Cells that differ only in those are then equal, and run once.
    """
    _, bare = own.split_label(method)
    ignored = {name: None for name in _SETTINGS if name in point and name not in _used_by(bare)}
    return Cell(method, point | ignored, seeds[:1] if bare in _DETERMINISTIC else seeds)


def _select(
    method: str, a: np.ndarray, parts: list, seed: int, count: int, **options: int
) -> _Answer:
    """The `count` columns that `method` chooses. `parts` holds each server's columns of `a`."""
    key = jax.random.key(seed)
    if own.is_own(method):
        return _Answer(
            _as_columns(method, own.call(method, key, a, count=count), count, a.shape[1])
        )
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
        return _Answer(columns.select_from_stream(key, parts, count=count, **options).indices)
    if "embedding_size" in options:
        return _regular_with_embedding(key, parts, count, **options)
    base, _, swaps = method.partition("+")
    selection = columns.run_protocol(
        key, parts, count=count, method=base, swaps=bool(swaps), **options
    )
    return _Answer(selection.indices, selection.words)


def _regular_with_embedding(
    key: PRNGKeyArray, parts: list, count: int, embedding_size: int, **options: Any
) -> _Answer:
    """The protocol "regular", with an embedding of `embedding_size` rows at the coordinator.

    `columns.run_protocol` has no option for that size, so this puts its steps together.
    """
    checked = ProtocolOptions(count=count, **options)
    starts = np.cumsum([0] + [part.shape[1] for part in parts[:-1]]).tolist()
    coresets = [
        server_step(key, part, start, len(parts), checked)
        for part, start in zip(parts, starts, strict=True)
    ]
    indices = np.concatenate([coreset.indices for coreset in coresets])
    is_sent = indices >= 0
    sketched = np.hstack([coreset.sketched for coreset in coresets])[:, is_sent]
    picks = columns.regular_columns(key, sketched, count=count, size=embedding_size)
    words = columns.coordinate(key, coresets, count=count, method="regular", swaps=False).words
    return _Answer(indices[is_sent][np.asarray(picks)], words)


def _as_columns(method: str, result: Any, count: int, width: int) -> np.ndarray:
    chosen = np.asarray(result)
    is_numbers = chosen.shape == (count,) and chosen.dtype.kind in "iu"
    if not is_numbers or len(np.intersect1d(chosen, np.arange(width))) < count:
        raise ValueError(f"{method} must give {count} distinct column numbers, below {width}.")
    return chosen


def _error(method: str, a: np.ndarray, chosen: Any) -> float:
    """The entrywise l1 error of the fit to `a`, divided by the l1 norm of `a`."""
    if method != "svd":
        return columns.lp_error(a, chosen)
    residual = a - chosen @ (chosen.T @ a)
    return float(np.abs(residual).sum(dtype=float) / np.abs(a).sum(dtype=float))


def _row(cell: Cell) -> dict:
    errors = cell.each("error")
    seconds = cell.each("seconds")
    return {
        **cell.label(),
        **with_spread("error", errors),
        "errors": errors,
        "least_error": min(errors),
        "columns": cell.each("columns"),
        "seconds": None if None in seconds else statistics.median(seconds),
        "words": cell.trials[0]["words"],
    }


def _bars(title: str, rows: list[dict]) -> Any:
    """A plot for each count, with a bar for each method and setting."""
    by_count: dict[int, list[dict]] = {}
    for row in rows:
        by_count.setdefault(row["count"], []).append(row)
    figure = new_figure(10, 0.6 + len(by_count) + 0.3 * len(rows))
    panels = figure.subplots(len(by_count), sharex=True, squeeze=False)[:, 0]
    for axes, (count, own_rows) in zip(panels, by_count.items(), strict=True):
        settings = [describe({name: row.get(name) for name in _SETTINGS}) for row in own_rows]
        labels = [
            plain(f"{row['method']}, {setting}" if setting else row["method"])
            for row, setting in zip(own_rows, settings, strict=True)
        ]
        spreads = [row["error_std"] or 0 for row in own_rows]
        axes.barh(labels, [row["error"] for row in own_rows], xerr=spreads)
        axes.set(title=f"{count} columns", xlabel="relative l1 error")
    figure.suptitle(plain(title))
    return figure


if __name__ == "__main__":
    run_experiment("css", run)
