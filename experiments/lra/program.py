"""Learns a sketch by each method, measures it on held-out matrices, and reports the results."""

import functools
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from experiments.common import methods, own
from experiments.common.data import is_video, load_split, resize_frame, title_of
from experiments.common.errors import HeldOut
from experiments.common.figures import curves
from experiments.common.learning import TIMES, learning_columns
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.run import Launch, Run, open_run, with_plain_values
from experiments.common.sweep import Cell, Point, at_point, describe, grid, points_of, seeds_of
from experiments.common.tables import with_spread
from experiments.common.timing import Task, race
from experiments.lra import plots
from lsketch.core.checks import check_rank
from lsketch.evaluate import left_sketch
from lsketch.metrics import leverage_drift

# The peers from scikit-learn, each with its power iterations. Where these are set, the oversampling
# is chosen so that the peer has as many vectors as the sketch has rows.
_PEERS = {
    "randomized_svd, n_iter=0": 0,
    "randomized_svd, n_iter=1": 1,
    "randomized_svd, defaults": None,
}


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[SimpleNamespace]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    config = with_plain_values(config)
    points = points_of(config, [{"rank": config.rank, "size": config.size}])
    for point in points:
        methods.check_methods(at_point(config, point))
    matrices, originals, title = _load(config)
    for point in points:
        check_rank(point["rank"], size=point["size"], shape=matrices[0].shape)
        own.check_saved(config.methods, point["size"], matrices[0].shape[0], config.two_sided)
    training = methods.training_set(matrices, config)
    first = points[0]
    held_out = functools.cache(HeldOut(originals, first["rank"]).at_rank)

    with open_run("lra", config, workdir, matrices + originals, launch) as this_run:

        def trial(method: str, point: Point, seed: int) -> dict:
            here = at_point(config, point)
            record: dict = {}
            if method in _PEERS:
                with threadpool_limits(1):  # or NumPy's and SciPy's threads would compete
                    results = [_peer(method, point)(a, seed) for a in held_out(here.rank).matrices]
            else:
                record = methods.learned(this_run, training, here, method, point, seed)
                sketch = this_run.sketch(record)
                record["sketch_rows"] = left_sketch(sketch).shape[0]
                results = list(
                    map(methods.solver_of(method, sketch, seed, here), held_out(here.rank).matrices)
                )
            record["error"] = held_out(here.rank).mean_error_of(results)
            return record | this_run.metrics.of(
                zip(held_out(here.rank).matrices, results, strict=True)
            )

        peers = _PEERS if config.timing else ()
        cells = grid(points, [*config.methods, *peers], seeds_of(config))
        this_run.measure(cells, trial)
        rows = []
        for point in points:
            own_cells = [cell for cell in cells if cell.point == point]
            seconds = {}
            if config.timing:
                label = {"part": "timing", **point, "methods": own.unlabelled(config.methods)}
                time_all = functools.partial(_time, this_run, config, own_cells, held_out)
                seconds = this_run.saved(label, time_all)
            rows += [
                this_run.metrics.added_to(_row(cell, seconds.get(cell.method)), cell.trials)
                for cell in own_cells
            ]

        ours = [cell for cell in cells if cell.method not in _PEERS]
        this_run.keep_first_sketches(ours)
        drift = leverage_drift(matrices[0], originals[-1], rank=first["rank"])
        this_run.report(
            f"{title}; {len(matrices)} matrices to learn from, {len(originals)} held out",
            rows,
            ["error", "sketch_rows"],
            [*TIMES, "solve_ms"] if config.timing else TIMES,
            drift=drift,
        )
        print(
            f"From the first matrix to the last, the leverage drifts by {drift:.2f} of at most 1."
        )
        labels = {"error": "absolute excess"}
        figure = curves(
            title,
            {"": rows},
            "size",
            ["error", *this_run.metrics.names],
            this_run.settings,
            labels=labels,
        )
        this_run.figure("error_vs_size", figure)

        if config.timing:
            panels = plots.timed_panels(rows, this_run.settings, "errors")
            plots.error_against_time(this_run.folder.file("error_vs_time.png"), title, panels)

        # The other pictures show the first point.
        first_cells = [cell for cell in ours if cell.point == first]
        _draw_sketches(this_run, config, first_cells, held_out(first["rank"]))
    return [SimpleNamespace(**row) for row in rows]


def _load(config: ConfigDict) -> tuple[list, list, str]:
    """The training matrices, the held-out ones, and a title for them."""
    announce(f"Reading {config.data.path or config.data.name}")
    training, originals = load_split(config.data)
    title = title_of(config.data, training[0])
    if config.two_sided:
        title += ", two-sided"
    if "shift" in config:
        if not (is_video(config.data) and is_video(config.shift)):
            raise ValueError("Distribution shift needs two videos: set data.path and shift.path.")
        _, other_frames = load_split(config.shift)
        originals = [resize_frame(a, training[0].shape) for a in other_frames]
        title += f", solving {config.shift.path or config.shift.name}"
    return training, originals, title


def _peer(name: str, point: Point) -> Any:
    from experiments.common.svd_peers import RandomizedSVD  # it imports scikit-learn, which is slow

    rank, iterations = point["rank"], _PEERS[name]
    if iterations is None:
        return RandomizedSVD(rank)
    return RandomizedSVD(rank, n_oversamples=point["size"] - rank, n_iter=iterations)


def _first_solver(this_run: Run, config: ConfigDict, cell: Cell) -> Callable:
    """The solver with the sketch of a cell's first trial."""
    sketch = this_run.sketch(cell.trials[0])
    return methods.solver_of(cell.method, sketch, cell.seeds[0], at_point(config, cell.point))


def _time(
    this_run: Run, config: ConfigDict, cells: list[Cell], held_out: Callable[[int], HeldOut]
) -> dict[str, float]:
    """The seconds that each method and peer takes to solve one matrix, at one point."""
    point = cells[0].point
    announce(f"Timing all solvers at {describe(point)}")
    a = held_out(point["rank"]).matrices[0]
    tasks: dict = {}
    for cell in cells:
        if cell.method in _PEERS:
            tasks |= at_each_thread_count(cell.method, _peer(cell.method, point), a)
        else:
            tasks[cell.method] = Task(_first_solver(this_run, config, cell), a)
    seconds = race(tasks, rounds=5)
    peers = {name: best_time(seconds, [name]).seconds for name in _PEERS}
    return {method: seconds[method] for method in own.unlabelled(config.methods)} | peers


def _row(cell: Cell, solve_seconds: float | None) -> dict:
    row = cell.label() | with_spread("error", cell.each("error"))
    row |= {"errors": cell.each("error"), "training_seconds": [], "solve_seconds": solve_seconds}
    if solve_seconds is not None:
        row["solve_ms"] = 1e3 * solve_seconds
    if cell.method not in _PEERS:
        row |= learning_columns(cell)
        row["training_seconds"] = cell.each("training_seconds")
        row["sketch_rows"] = cell.trials[0]["sketch_rows"]
    return row


def _draw_sketches(this_run: Run, config: ConfigDict, cells: list[Cell], held_out: HeldOut) -> None:
    solvers = {cell.name: _first_solver(this_run, config, cell) for cell in cells}
    rank = cells[0].point["rank"]
    path = this_run.folder.file("rebuilt.png")
    plots.rebuilt(path, held_out, solvers, rank, is_video(config.data))
    sketches = {cell.name: this_run.sketch(cell.trials[0]) for cell in cells}
    plots.positions(this_run.folder.file("positions.png"), sketches)
