"""Solves the held-out systems with each sketch, and reports how fast the error falls."""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.common import embeddings, own
from experiments.common.data import load_systems, mean_matrix, title_of
from experiments.common.figures import colours_of, curves, plain
from experiments.common.learning import TIMES, Training
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import (
    Cell,
    Point,
    at_point,
    describe,
    grid,
    seeds_of,
    without_repeats,
)
from experiments.common.tables import with_spread
from experiments.ihs.problem import PROBLEMS, WITH_STEP_SIZE, Problem
from experiments.ihs.rates import ROUNDING, error_factor, papers_rate
from lsketch import learn
from lsketch.core.checks import check_choice, check_count, check_number
from lsketch.io.writing.figures import new_figure
from lsketch.runtime.timing import timed

_MATCHED = "matched_rows"  # finds the heavy rows again in each system, and trains no values
_BASELINE = "count_sketch"  # each method's rate is also given as a multiple of this one's
_HEAVY_SHARE = 0.3  # the default of `learn.heavy_share` for _MATCHED
_TIMED_CALLS = 30
_RESOLUTION = 1e-14  # an excess below this share of the objective is float64's rounding


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    config = with_plain_values(config)
    _check(config)
    systems, held_out = load_systems(config.data)
    training = Training(a for a, _ in systems)
    points = embeddings.points_for(config, training[0].shape, ("step_size", "permute_rows"))
    for point in points:
        _check(at_point(config, point))
    if config.problem == "newton" and held_out[0][1].shape[1] > 1:
        raise ValueError("Newton's method takes one response: let one column be B.")
    rounds = config.rounds if config.problem == "newton" else 1

    @functools.cache
    def problems_of(is_permuted: bool, first_seed: int) -> list[Problem]:
        numbered = enumerate(held_out, first_seed)
        return [Problem(config, seed, a, b, is_permuted) for seed, (a, b) in numbered]

    matrices = (part for system in systems + held_out for part in system)
    with open_run("ihs", config, workdir, matrices, launch) as this_run:

        def trial(method: str, point: Point, seed: int) -> dict:
            here = at_point(config, point)
            base, step = own.split_method(method)
            record: dict = {}
            if base == _MATCHED:
                reference = _heavy_rows(training, point["size"], here, seed)
            else:
                source, record = embeddings.sketches_for_rounds(
                    this_run, training, systems, config, base, point, rounds, seed
                )
            with jax.enable_x64(True):
                problems = problems_of(here.permute_rows, seed)
                solves: list[Callable] = []
                for problem in problems:
                    if base == _MATCHED:
                        source = [problem.match_heavy_rows(reference, point["size"])]
                    options = {"step_size": here.step_size, "guard": step == "guard"}
                    solves.append(functools.partial(problem.solve, problem.draw(source), **options))
                cases = (
                    (*system, np.asarray(solve().x))
                    for system, solve in zip(held_out, solves, strict=True)
                )
                record |= this_run.metrics.of(cases)
                return record | _measure(solves, [problem.best for problem in problems], here)

        cells = grid(points, config.methods, seeds_of(config))
        this_run.measure(cells, trial, timed=config.timing)
        rows = [this_run.metrics.added_to(_row(cell, config), cell.trials) for cell in cells]
        columns = ["error_factor", "rate"]
        if _BASELINE in own.unlabelled(config.methods):
            columns.append("rate_over_baseline")
            baselines = [cell for cell in cells if cell.method == _BASELINE]
            for cell, row in zip(cells, rows, strict=True):
                baseline = next(other for other in baselines if other.point == cell.point)
                ratios = np.divide(cell.each("rate"), baseline.each("rate")).tolist()
                row |= with_spread("rate_over_baseline", ratios)
        columns += ["at_rounding", *(f"error_after_{step}" for step in config.errors_after)]
        columns += ["diverged", "default_steps", "not_converged"]
        if any(method.endswith("+guard") for method in config.methods):
            columns.append("fallback_share")

        title = f"{config.problem} on {title_of(config.data, training[0])}"
        this_run.report(
            f"{title}; {len(training)} systems to learn from, {len(held_out)} held out",
            rows,
            columns,
            [*TIMES, "default_ms"] if config.timing else TIMES,
            compared=[
                "error_factor",
                "rate",
                *(f"error_after_{step}" for step in config.errors_after),
            ],
        )
        figure = curves(
            title,
            {"": rows},
            "size",
            ["error_factor", "rate", *this_run.metrics.names],
            this_run.settings,
        )
        this_run.figure("error_vs_size", figure)
        this_run.figure("convergence", _convergence(title, rows, this_run.settings, config.timing))
    return rows


def _check(config: ConfigDict) -> None:
    check_choice("problem", config.problem, PROBLEMS)
    own.check_names(config.methods, (*embeddings.METHODS, _MATCHED), ("guard",))
    check_count("steps", config.steps, minimum=2)
    check_count("rounds", config.rounds)
    check_number("step_size", config.step_size)
    is_ihs = config.problem not in WITH_STEP_SIZE
    if is_ihs and config.step_size != 1:
        raise ValueError("IHS takes steps of length one: leave step_size out.")
    if not all(step in range(1, config.steps + 1) for step in config.errors_after):
        raise ValueError(f"errors_after must name steps from 1 to steps, which is {config.steps}.")
    for base, step in map(own.split_method, config.methods):
        if step and (base in embeddings.RANDOM or not is_ihs):
            raise ValueError(f"{base}+guard is not defined: it guards a learned sketch in IHS.")


def _heavy_rows(training: Training, size: int, config: ConfigDict, seed: int) -> np.ndarray:
    """The heavy rows of the mean training matrix, each matrix taken at unit Frobenius norm."""
    share = _HEAVY_SHARE if config.learn.heavy_share is None else config.learn.heavy_share
    if not 0 < share < 1:
        raise ValueError(f"heavy_share must be between 0 and 1, but is {share}.")
    systems = learn.compress_systems(jax.random.key(seed), training, size=size)
    rows = learn.find_heavy_rows(systems, count=int(np.clip(round(share * size), 1, size - 1)))
    return mean_matrix(training)[np.asarray(rows)] / len(training)


def _measure(solves: list[Callable], least: list[float], config: ConfigDict) -> dict[str, Any]:
    """One method's convergence and times, over all held-out systems.

    `solves` has a function for each system, and `least` each system's least objective. Each system
    is solved twice: in plain steps for the curve of errors, and with the solver's defaults. An
    error is the relative excess of the objective, `objective / least - 1`.
    """
    plain_runs = [solve(config.steps) for solve in solves]
    histories = np.array([result.history for result in plain_runs])
    best = np.array(least)[:, None]
    # A run that diverged or became exact must stay finite and positive, for JSON and logarithms.
    errors = np.clip(np.nan_to_num(histories / best - 1, nan=np.inf), 1e-16, 1e100)
    medians = np.median(errors, axis=0)
    means = (errors * best).mean(axis=0)  # the absolute excess, which the paper plots
    solves[0]()  # compiles
    runs = [timed(solve) for solve in solves]
    with_defaults = [result for result, _ in runs]
    record = {
        "median_errors": medians.tolist(),
        "mean_errors": means.tolist(),
        "error_factor": float(np.median([error_factor(curve) for curve in errors])),
        "rate": papers_rate(means),
        "at_rounding": bool(means[-1] < _RESOLUTION * best.mean()),
        "diverged": int(np.count_nonzero(errors[:, -1] > np.maximum(errors[:, 1], ROUNDING))),
        "default_steps": float(np.median([result.steps for result in with_defaults])),
        "not_converged": sum(not result.converged for result in with_defaults),
        "fallback_share": float(
            np.mean([result.fallbacks / max(result.steps, 1) for result in plain_runs])
        ),
        "default_seconds": None,
        "seconds": None,
    } | {f"error_after_{step}": float(medians[int(step)]) for step in config.errors_after}
    if not config.timing:
        return record

    def seconds_for(plain_steps: int) -> float:
        calls = (timed(functools.partial(solves[0], plain_steps)) for _ in range(_TIMED_CALLS))
        return statistics.median(seconds for _, seconds in calls)

    default_seconds = statistics.median(seconds for _, seconds in runs)
    return record | {
        "default_seconds": default_seconds,
        "default_ms": 1e3 * default_seconds,
        "seconds": np.linspace(seconds_for(1), seconds_for(config.steps), config.steps).tolist(),
    }


def _row(cell: Cell, config: ConfigDict) -> dict[str, Any]:
    """The trials' mean figures and median curves, with the first trial's sketches and times."""
    figures = ["error_factor", "rate", "diverged", "default_steps", "not_converged"]
    figures += ["fallback_share", *(f"error_after_{step}" for step in config.errors_after)]
    row = cell.label() | cell.trials[0] | cell.means(figures)
    for name in ("median_errors", "mean_errors", *(["default_ms"] if config.timing else [])):
        row[name] = np.median(cell.each(name), axis=0).tolist()
    return row | {"at_rounding": any(cell.each("at_rounding"))}


def _convergence(title: str, rows: list[dict], settings: list[str], with_time: bool) -> Any:
    """A row of plots for each point: the median error against the steps, and against the time."""
    headings = [describe({name: row[name] for name in settings}) for row in rows]
    distinct, colours = without_repeats(headings), colours_of(row["method"] for row in rows)
    figure = new_figure(10 if with_time else 7, 0.6 + 3.4 * len(distinct))
    panels = figure.subplots(len(distinct), 1 + with_time, sharey="row", squeeze=False)
    for heading, row in zip(headings, rows, strict=True):
        by_step, *by_time = panels[distinct.index(heading)]
        errors = row["median_errors"]
        style = {
            "linestyle": "--" if row["method"] in embeddings.RANDOM else "-",
            "color": colours[row["method"]],
            "marker": "o",
            "markevery": 1 + len(errors) // 20,
        }
        by_step.semilogy(errors, label=plain(row["method"]), **style)
        by_step.set(title=plain(heading), xlabel="plain steps")
        by_step.set_ylabel("median relative excess of the objective")
        for axes in by_time:
            axes.semilogy(1e3 * np.array(row["seconds"]), errors[1:], **style)
            axes.set(xlabel="time (ms)")
    for axes in panels.ravel():
        axes.grid(alpha=0.3)
    figure.suptitle(plain(title))
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    return figure
