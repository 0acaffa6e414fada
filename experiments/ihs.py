"""Iterative solvers: how fast each sketch makes them converge on held-out systems, in float64.

python -m experiments.ihs --config=configs/ihs_lasso.py [--config.radius_share=0.8]
"""

import functools
import itertools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import load_systems
from experiments.common.report import announce, run_experiment, write_results
from lsketch import sketches, solvers
from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.text import format_table
from lsketch.evaluate.timing import timed
from lsketch.io.writing.figures import new_figure, save_figure
from lsketch.learn.regression import METHODS

PROBLEMS = ("unconstrained", "lasso", "nuclear", "newton", "first_order")
_RANDOM: dict[str, Callable] = {
    "count_sketch": sketches.count_sketch,
    "sparse_jl": sketches.sparse_jl_sketch,
    "gaussian": sketches.gaussian_sketch,
}
_ROUNDING = 1e-12  # relative errors below this are not used to estimate a rate
_TIMED_CALLS = 30


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and a picture."""
    check_choice("problem", config.problem, PROBLEMS)
    for method in config.methods:
        check_choice("method", method, (*_RANDOM, *METHODS))
    check_count("steps", config.steps, minimum=2)
    rounds = check_count("rounds", config.rounds) if config.problem == "newton" else 1
    workdir.mkdir(parents=True, exist_ok=True)
    training, held_out = load_systems(config.data)
    n, d = training[0][0].shape
    sources: dict[tuple[int, str], Any] = {}
    for size in (check_count("rows_per_column", count) * d for count in config.rows_per_column):
        for method in config.methods:
            announce(f"Making {method}, size {size}")
            sources[size, method] = _sketch_source(method, size, training, rounds, config)

    with jax.enable_x64(True):
        problems = [
            _Problem(config, seed, a, b) for seed, (a, b) in enumerate(held_out, config.seed)
        ]
        rows = [
            {"size": size, "method": method} | _measure(problems, source, config.steps)
            for (size, method), source in sources.items()
        ]
    title = f"{config.problem} on {config.data.name}, {n} x {d}"
    print(f"\n{title}; {len(training)} systems to learn from, {len(held_out)} held out")
    header = [
        "method",
        "size",
        "plain: error factor",
        "diverged",
        "defaults: steps",
        "not converged",
        "ms",
    ]
    print(format_table(header, [_cells(row) for row in rows]))
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "convergence.png", title, rows)
    return rows


def _sketch_source(method: str, size: int, training: list, rounds: int, config: ConfigDict) -> Any:
    """A function that draws a sketch from a key, a learned sketch, or one for each round."""
    matrices = [a for a, _ in training]
    if method in _RANDOM:
        return functools.partial(_RANDOM[method], size=size, n=matrices[0].shape[0])
    # In least squares the Hessian's root is A at every x, so each round learns from A.
    learned = [
        lsketch.learn_embedding(key, matrices, size=size, method=method)
        for key in _round_keys(jax.random.key(config.seed), rounds)
    ]
    return learned if config.problem == "newton" else learned[0]


def _round_keys(key: PRNGKeyArray, rounds: int) -> list[PRNGKeyArray]:
    """The first round keeps `key`, so that more rounds leave its sketch as it is."""
    return [key, *(jax.random.fold_in(key, number) for number in range(1, rounds))]


class _Problem:
    """One held-out system, with its constraint and its least objective."""

    def __init__(self, config: ConfigDict, seed: int, a: Any, b: Any) -> None:
        self._kind = config.problem
        self._key = jax.random.key(seed)
        self._rounds = config.rounds
        a, b = (to_numpy(x, "The data").astype(np.float64) for x in (a, b))
        self._a = jax.device_put(a)
        self._b = jax.device_put(b)
        free = np.linalg.lstsq(a, b)[0]  # the solution with no constraint
        self._constraint = None
        self.best = float(((a @ free - b) ** 2).sum() / 2)
        if self._kind == "lasso":
            self._constraint = lsketch.l1_ball(config.radius_share * np.abs(free).sum())
        if self._kind == "nuclear":
            radius = config.radius_share * np.linalg.norm(free, "nuc")
            self._constraint = lsketch.nuclear_ball(radius)
        if self._constraint:
            lossless = lsketch.DenseSketch(jnp.linalg.qr(a).Q.T)
            self.best = float(self.solve(lossless).history[-1])

    def draw(self, source: Any) -> Any:
        """The random sketches that a solver keeps. `ihs` draws its own, one in each step."""
        if not callable(source) or self._kind not in ("newton", "first_order"):
            return source
        if self._kind == "first_order":
            return source(self._key)
        return [source(key) for key in _round_keys(self._key, self._rounds)]

    def solve(self, source: Any, plain_steps: int | None = None) -> solvers.Solution:
        """Solves with the defaults, or takes that many of the paper's steps of length one."""
        is_plain = plain_steps is not None
        options: dict = {"steps": plain_steps, "tolerance": 0.0} if is_plain else {}
        if self._kind == "first_order":
            if is_plain:
                options["step_size"] = 1.0
            return solvers.preconditioned_descent(source, self._a, self._b, **options)
        if self._kind == "newton":
            if is_plain:
                options |= {"step_size": 1.0, "inner_steps": 1}
            start = jnp.zeros(self._a.shape[1])
            return solvers.newton(
                source, _objective, _hessian_root, start, self._a, self._b, **options
            )
        options |= {"constraint": self._constraint, "line_search": not is_plain}
        return lsketch.ihs(self._key, source, self._a, self._b, **options)


def _objective(x: Array, a: Array, b: Array) -> Array:
    return ((a @ x[:, None] - b) ** 2).sum() / 2


def _hessian_root(x: Array, a: Array, b: Array) -> Array:
    return a


def _measure(problems: list[_Problem], source: Any, steps: int) -> dict[str, Any]:
    solves = [functools.partial(problem.solve, problem.draw(source)) for problem in problems]
    histories = np.array([solve(steps).history for solve in solves])
    best = np.array([problem.best for problem in problems])[:, None]
    # A run that diverged or became exact must stay finite and positive, for JSON and logarithms.
    errors = np.clip(np.nan_to_num(histories / best - 1, nan=np.inf), 1e-16, 1e100)
    solves[0]()  # compiles
    runs = [timed(solve) for solve in solves]
    with_defaults = [result for result, _ in runs]

    def seconds_for(plain_steps: int) -> float:
        calls = (timed(functools.partial(solves[0], plain_steps)) for _ in range(_TIMED_CALLS))
        return statistics.median(seconds for _, seconds in calls)

    return {
        "median_errors": np.median(errors, axis=0).tolist(),
        "error_factor": float(np.median([_error_factor(curve) for curve in errors])),
        "diverged": int(np.count_nonzero(errors[:, -1] > errors[:, 1])),
        "default_steps": float(np.median([result.steps for result in with_defaults])),
        "default_seconds": statistics.median(seconds for _, seconds in runs),
        "not_converged": sum(not result.converged for result in with_defaults),
        "seconds": np.linspace(seconds_for(1), seconds_for(steps), steps).tolist(),
    }


def _error_factor(errors: np.ndarray) -> float:
    """The geometric mean of the error's change per step, from the first step on."""
    above_rounding = list(itertools.takewhile(lambda error: error > _ROUNDING, errors))
    last = max(len(above_rounding) - 1, 2)
    return float((errors[last] / errors[1]) ** (1 / (last - 1)))


def _cells(row: dict) -> list[str]:
    return [
        row["method"],
        str(row["size"]),
        f"{row['error_factor']:.4f}",
        f"{row['diverged']:g}",
        f"{row['default_steps']:g}",
        f"{row['not_converged']:g}",
        f"{1e3 * row['default_seconds']:.2f}",
    ]


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    sizes = list(dict.fromkeys(row["size"] for row in rows))
    figure = new_figure(10, 0.6 + 3.4 * len(sizes))
    panels = figure.subplots(len(sizes), 2, sharey=True, squeeze=False)
    for row in rows:
        by_step, by_time = panels[sizes.index(row["size"])]
        errors = row["median_errors"]
        style = "o--" if row["method"] in _RANDOM else "o-"
        by_step.semilogy(errors, style, label=row["method"])
        by_time.semilogy(1e3 * np.array(row["seconds"]), errors[1:], style)
        by_step.set(xlabel="plain steps", ylabel=f"size {row['size']}: median relative error")
        by_time.set(xlabel="time (ms)")
    for axes in panels.ravel():
        axes.grid(alpha=0.3)
    figure.suptitle(title, parse_math=False)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    save_figure(figure, path)


if __name__ == "__main__":
    run_experiment(run)
