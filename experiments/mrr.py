"""Multiple-response regression: compares each method's sketch on held-out systems.

python -m experiments.mrr --config=configs/mrr_electricity.py [--config.sweep="(54, 90)"]
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common import own
from experiments.common.command import run_experiment
from experiments.common.data import load_systems, title_of
from experiments.common.figures import curves
from experiments.common.learning import (
    TIMES,
    Training,
    check_on_systems,
    learn_with,
    learning_columns,
    options_for,
    own_sketch,
    used_on_systems,
)
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.run import Launch, Run, open_run, with_plain_values
from experiments.common.sweep import Cell, Point, at_point, describe, grid, points_of, seeds_of
from experiments.common.tables import with_spread
from experiments.common.timing import Task, race
from experiments.lra.plots import error_against_time, timed_panels
from lsketch.core.matrices import to_numpy
from lsketch.learn.regression import METHODS

_PEER = "numpy.linalg.lstsq"
_MEASURE = "relative excess of the residual"  # what the pictures show
# A least residual below this share of |B| is rounding, so the excess is divided by |B| instead.
_EXACT_FIT = 1e-6


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    config = with_plain_values(config)
    own.check_names(config.methods, METHODS, ("approx_check",))
    points = points_of(config, [{"size": config.size}])
    systems, held_out = load_systems(config.data)
    training = Training(a for a, _ in systems)
    responses = [b for _, b in systems]
    height, width = training[0].shape
    for point in points:
        used = functools.partial(used_on_systems, is_underdetermined=point["size"] < width)
        check_on_systems(at_point(config, point), used)
        own.check_saved(config.methods, point["size"], height)
    errors_of = _measurer(held_out)

    def make(base: str, point: Point, seed: int) -> lsketch.Sketch:
        key, size, here = jax.random.key(seed), point["size"], at_point(config, point)
        if own.is_own(base):
            result = own_sketch(here, base, key, list(training), list(responses), size=size)
            return own.as_sketch(base, result, size, height)
        options = options_for(here, used_on_systems(base, size < width))
        return learn_with(
            lsketch.learn_regression, key, (training, responses), options, size=size, method=base
        )

    matrices = (part for system in systems + held_out for part in system)
    with open_run("mrr", config, workdir, matrices, launch) as this_run:

        def trial(method: str, point: Point, seed: int) -> dict:
            base, _ = own.split_method(method)  # a method and its guarded form share the sketch
            learned = this_run.saved(
                {"method": base, **point, "seed": seed, "part": "sketch"},
                lambda: training.learn(point["size"], lambda: make(base, point, seed)),
            )
            solve = functools.partial(_solve, method, this_run.sketch(learned), seed)
            answers = [np.asarray(solve(b, a)) for a, b in held_out]
            cases = ((*system, x) for system, x in zip(held_out, answers, strict=True))
            return learned | errors_of(answers) | this_run.metrics.of(cases)

        cells = grid(points, config.methods, seeds_of(config))
        this_run.measure(cells, trial)
        rows = []
        times: list[dict] = []
        for point in points:
            own_cells = [cell for cell in cells if cell.point == point]
            label = {"part": "timing", **point, "methods": own.unlabelled(config.methods)}
            time_all = functools.partial(_time, this_run, own_cells, held_out[0])
            times.append(this_run.saved(label, time_all) if config.timing else {})
            rows += [
                this_run.metrics.added_to(_row(cell, times[-1].get(cell.method)), cell.trials)
                for cell in own_cells
            ]

        this_run.keep_first_sketches(cells)
        title = f"{title_of(config.data, training[0])}, responses {responses[0].shape[1]}"
        this_run.report(
            f"{title}; {len(training)} systems to learn from, {len(held_out)} held out",
            rows,
            ["error", "relative_error"],
            [*TIMES, "solve_ms"] if config.timing else TIMES,
            compared=["error", "relative_error"],
            peer_seconds=times[0].get(_PEER),
        )
        labels = {"relative_error": _MEASURE}
        figure = curves(
            title,
            {"": rows},
            "size",
            [*labels, *this_run.metrics.names],
            this_run.settings,
            labels=labels,
        )
        this_run.figure("error_vs_size", figure)
        if config.timing:
            print(f"{_PEER} takes {1e3 * times[0][_PEER]:.2f} ms")
            panels = timed_panels(rows, this_run.settings, "relative_excess")
            error_against_time(this_run.folder.file("error_vs_time.png"), title, panels, _MEASURE)
    return rows


def _measurer(systems: list) -> Callable[[list], dict]:
    """A function from solutions of these systems to their mean absolute and relative excess.

    The absolute excess is `|A X - B|_F` minus its least value, in float64. The relative excess is
    that difference divided by the least value.
    """

    @functools.cache  # computed on first use, since a run with all its trials saved skips it
    def exact() -> tuple[list, np.ndarray, np.ndarray]:
        in_float64 = [_in_float64(system) for system in systems]
        least = np.array([np.linalg.norm(a @ _exactly(b, a) - b) for a, b in in_float64])
        norms = np.array([np.linalg.norm(b) or 1 for _, b in in_float64])
        is_exact = least <= _EXACT_FIT * norms
        if is_exact.any():
            announce(
                f"{is_exact.sum()} of {len(systems)} held-out systems have an exact solution: "
                "their relative error is over the norm of B"
            )
        return in_float64, least, np.where(is_exact, norms, least)

    def errors_of(answers: list) -> dict:
        in_float64, least, divisors = exact()
        pairs = zip(in_float64, answers, strict=True)
        excess = np.array([np.linalg.norm(a @ x - b) for (a, b), x in pairs]) - least
        return {
            "excess": float(excess.mean()),
            "relative_excess": float((excess / divisors).mean()),
        }

    return errors_of


def _in_float64(system: tuple) -> list[np.ndarray]:
    return [to_numpy(part, "The data").astype(np.float64) for part in system]


def _time(this_run: Run, cells: list[Cell], system: tuple) -> dict[str, float]:
    """The seconds that each method and the peer take to solve one system, at one point."""
    announce(f"Timing all solvers at {describe(cells[0].point)}")
    a, b = _in_float64(system)
    tasks: dict = at_each_thread_count(_PEER, functools.partial(_exactly, b), a)
    a, b = system
    for cell in cells:
        sketch = this_run.sketch(cell.trials[0])
        solve = functools.partial(_solve, cell.method, sketch, cell.seeds[0], b)
        tasks[cell.method] = Task(solve, a)
    seconds = race(tasks, rounds=5)
    ours = {cell.method: seconds[cell.method] for cell in cells}
    return ours | {_PEER: best_time(seconds, [_PEER]).seconds}


def _solve(method: str, sketch: lsketch.Sketch, seed: int, b: Any, a: Any) -> jax.Array:
    """The sketched solution X. `a` comes last, as in `_exactly`, since a `Task` passes it."""
    if method.endswith("+approx_check"):
        return lsketch.approx_check(jax.random.key(seed), lsketch.regress, sketch, a, b).solution
    return lsketch.regress(sketch, a, b)


def _exactly(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(a, b)[0]


def _row(cell: Cell, solve_seconds: float | None) -> dict:
    row = cell.label() | learning_columns(cell)
    for column, name in (("error", "excess"), ("relative_error", "relative_excess")):
        row |= with_spread(column, cell.each(name)) | {name: cell.each(name)}
    row |= {"training_seconds": row["training_s"], "solve_seconds": solve_seconds}
    if solve_seconds is not None:
        row["solve_ms"] = 1e3 * solve_seconds
    return row


if __name__ == "__main__":
    run_experiment("mrr", run)
