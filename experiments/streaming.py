"""One-pass sketches: error and time against the sketch's size, for every method.

python -m experiments.streaming --config=configs/streaming_noisy.py [--config.sizes="(20, 50)"]
"""

import functools
import statistics
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common import own
from experiments.common.command import run_experiment
from experiments.common.data import load_matrix, title_of
from experiments.common.figures import curves
from experiments.common.peers import at_each_thread_count, best_time, incremental_pca
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import (
    Cell,
    Point,
    at_point,
    column_of,
    points_of,
    seeds_of,
    without_repeats,
)
from experiments.common.timing import race
from lsketch import stream
from lsketch.core.checks import check_rank
from lsketch.core.matrices import to_numpy
from lsketch.metrics import best_error, covariance_error, projection_error
from lsketch.runtime.timing import timed
from lsketch.sketches import fast_jl_sketch
from lsketch.stream.directions import ALPHAS, WITH_ANY_ALPHA
from lsketch.stream.interface import METHODS as ONE_PASS
from lsketch.stream.projections import PROJECTIONS
from lsketch.stream.sampling import SAMPLING_METHODS

PEER = "IncrementalPCA"
FAMILIES = {
    "Frequent Directions": (*ALPHAS, PEER),
    "sampling": SAMPLING_METHODS,
    "projection": (*PROJECTIONS, "fast_jl"),
}
METHODS = tuple(method for family in FAMILIES.values() for method in family)
# The columns that are plotted, with the labels of their axes.
_ERRORS = {"covariance": "covariance error", "projection_excess": "projection error - 1"}
_DETERMINISTIC = (*ALPHAS, "top_leverage", PEER)
_WARM_UP_ROWS = 300  # a one-pass method is compiled on this many rows before it is timed


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    config = with_plain_values(config)
    methods = config.methods or [method for method in METHODS if config.timing or method != PEER]
    own.check_names(methods, METHODS)
    generator = {} if config.data.path else config.data.get("generator", {})
    others = ["alpha", *(f"data.generator.{name}" for name in generator)]
    usual = [{"rank": config.rank, "size": size} for size in config.sizes]
    points = points_of(config, usual, others)

    @functools.cache
    def load(changes: tuple) -> Any:
        return load_matrix(at_point(config, dict(changes)).data, config.seed)

    @functools.cache
    def least_error(changes: tuple, rank: int) -> float:
        return best_error(load(changes), rank=rank)

    for point in points:
        a = load(_changes_to_data(point))
        check_rank(point["rank"], size=point["size"], shape=a.shape)
        own.check_saved(methods, point["size"], a.shape[0])
        _check_alpha(at_point(config, point).alpha, own.unlabelled(methods))

    def trial(method: str, point: Point, seed: int) -> dict:
        changes, rank = _changes_to_data(point), point["rank"]
        a = load(changes)
        alpha = at_point(config, point).alpha if method in WITH_ANY_ALPHA else None
        make = functools.partial(_sketch, method, point["size"], rank, alpha, seed)
        b, seconds = _with_time(method, make, a) if config.timing else (make(a), None)
        return {
            "sketch": np.asarray(b),
            "covariance": covariance_error(a, b),
            "projection": projection_error(a, b, rank=rank, best=least_error(changes, rank)),
            "seconds": seconds,
        }

    matrices = [load(changes) for changes in dict.fromkeys(map(_changes_to_data, points))]
    with open_run("streaming", config, workdir, matrices, launch) as this_run:
        seeds = seeds_of(config)
        cells = without_repeats(_cell(method, p, seeds) for method in methods for p in points)
        this_run.measure(cells, trial, timed=config.timing)
        rows = [_row(cell) for cell in cells]
        title = title_of(config.data, matrices[0])
        times = ["ms"] if config.timing else []
        summary = f"{title}; random methods show the median of {len(seeds)} trials"
        this_run.report(
            summary,
            rows,
            ["covariance", "projection"],
            times,
            compared=["covariance", "projection"],
        )
        panels = _panels(rows, points)
        figure = curves(
            title, panels, "size", [*_ERRORS, *times], this_run.settings, labels=_ERRORS
        )
        this_run.figure("error_vs_size", figure)
        if config.timing:
            figure = curves(
                title,
                {"": rows},
                "size",
                list(_ERRORS),
                this_run.settings,
                along="ms",
                labels=_ERRORS,
            )
            this_run.figure("error_vs_time", figure)
    return rows


def _changes_to_data(point: Point) -> tuple:
    """The point's values for the fields under `data`, in a form that a cache can hash."""
    return tuple((name, value) for name, value in point.items() if name.startswith("data."))


def _check_alpha(alpha: float | None, methods: Any) -> None:
    if alpha is None:
        return
    if not any(method in WITH_ANY_ALPHA for method in methods):
        raise ValueError(
            f"Only {', '.join(WITH_ANY_ALPHA)} use alpha: name one, or leave alpha out."
        )
    if not 0 <= alpha <= 1:
        raise ValueError(f"alpha must be from 0 to 1, but is {alpha}.")


def _cell(method: str, point: Point, seeds: range) -> Cell:
    """The cell of a method at a point, without an alpha or seeds that the method ignores.

    Cells that differ only in those are then equal, and run once.
    """
    _, bare = own.split_label(method)
    if "alpha" in point and bare not in WITH_ANY_ALPHA:
        point = point | {"alpha": None}
    return Cell(method, point, seeds[:1] if bare in _DETERMINISTIC else seeds)


def _with_time(method: str, make: Any, a: Any) -> tuple[Any, float]:
    if method == PEER:
        return make(a), best_time(
            race(at_each_thread_count(PEER, make, a), rounds=1), [PEER]
        ).seconds
    make(a[:_WARM_UP_ROWS] if method in ONE_PASS else a)  # compiles
    return timed(functools.partial(make, a))


def _sketch(method: str, size: int, rank: int, alpha: float | None, seed: int, a: Any) -> Any:
    """The summary B of `a`, with at most `size` rows, for which `B'B` approximates `A'A`."""
    if method == PEER:
        return incremental_pca(min(size, *a.shape), 3 * size, a)
    key = jax.random.key(seed)
    if own.is_own(method):
        return _own_sketch(method, own.call(method, key, a, size=size), a, size)
    if method == "fast_jl":
        return fast_jl_sketch(key, size, a.shape[0]) @ a
    if method not in ONE_PASS:
        return lsketch.sample_rows(key, a, size=size, method=method, rank=rank) @ a
    empty = stream.init(key, method, size=size, width=a.shape[1], alpha=alpha)
    return stream.read(stream.update(empty, a))


def _own_sketch(method: str, result: Any, a: Any, size: int) -> Any:
    if isinstance(result, lsketch.Sketch):
        return own.as_sketch(method, result, size, a.shape[0]) @ a
    shape: Any = getattr(result, "shape", ())
    if len(shape) != 2 or shape[0] > size or shape[1] != a.shape[1]:
        raise ValueError(
            f"{method} must give a Sketch, or a matrix of at most {size} rows and of "
            f"{a.shape[1]} columns."
        )
    return to_numpy(result, f"The result of {method}")


def _row(cell: Cell) -> dict:
    row: dict = cell.label() | {"seconds": None, "sketches": cell.each("sketch")}
    row |= {name: statistics.median(cell.each(name)) for name in ("covariance", "projection")}
    row["projection_excess"] = row["projection"] - 1  # the projection error is at least one
    if cell.trials[0]["seconds"] is not None:
        row["seconds"] = statistics.median(cell.each("seconds"))
        row["ms"] = 1e3 * row["seconds"]
    return row


def _panels(rows: list[dict], points: list[Point]) -> dict[str, list[dict]]:
    """A row of plots for each family of methods, and each matrix."""
    varied = [column_of(name) for name, _ in _changes_to_data(points[0])]
    panels: dict[str, list[dict]] = {}
    for row in rows:
        families = (name for name, family in FAMILIES.items() if row["method"] in family)
        heading = [next(families, "your own"), *(f"{name} {row[name]}" for name in varied)]
        panels.setdefault(", ".join(heading), []).append(row)
    return panels


if __name__ == "__main__":
    run_experiment("streaming", run)
