"""The error of the fast regression solver in Newton's first rounds: Figure B.3 of Li et al.

python -m experiments.subproblems --config=configs/subproblems_electricity.py
"""

import itertools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.common import embeddings, own
from experiments.common.command import run_experiment
from experiments.common.data import load_systems, title_of
from experiments.common.figures import curves
from experiments.common.learning import Training
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import Point, at_point, grid, seeds_of
from experiments.common.tables import with_spread
from lsketch import solvers
from lsketch.core.checks import check_count, check_number
from lsketch.core.matrices import to_numpy

_DIVERGED = 1e100  # larger errors are cut to this, which JSON and a logarithmic axis can hold


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results, sketches and a picture."""
    config = with_plain_values(config)
    own.check_names(config.methods, embeddings.METHODS)
    rounds, steps = check_count("rounds", config.rounds), check_count("steps", config.steps)
    systems, held_out = load_systems(config.data)
    training = Training(a for a, _ in systems)
    points = embeddings.points_for(config, training[0].shape, ("later_step_size",))
    for point in points:
        check_number("later_step_size", at_point(config, point).later_step_size)

    matrices = (part for system in systems + held_out for part in system)
    with open_run("subproblems", config, workdir, matrices, launch) as this_run:

        def trial(method: str, point: Point, seed: int) -> dict:
            source, record = embeddings.sketches_for_rounds(
                this_run, training, systems, config, method, point, rounds, seed
            )
            step_sizes = [1.0] + [at_point(config, point).later_step_size] * (steps - 1)
            errors, iterates = [], list[list]()
            for system_seed, system in enumerate(held_out, seed):
                a, b = (to_numpy(part, "The data").astype(np.float64) for part in system)
                keys = embeddings.round_keys(jax.random.key(system_seed), rounds)
                sketches = [source(key) for key in keys] if callable(source) else source
                with jax.enable_x64(True):
                    preconditioners = [
                        np.asarray(solvers.preconditioner(sketch, a)) for sketch in sketches
                    ]
                iterates.append([])
                errors.append(errors_of_rounds(a, b, preconditioners, step_sizes, iterates[-1]))
            metrics = [
                this_run.metrics.of((*system, x) for system, x in zip(held_out, xs, strict=True))
                for xs in zip(*iterates, strict=True)
            ]
            return record | {"errors": np.median(errors, axis=0).tolist(), "by_step": metrics}

        cells = grid(points, config.methods, seeds_of(config))
        this_run.measure(cells, trial)
        rows = []
        for cell, (number, step) in itertools.product(cells, np.ndindex(rounds, steps)):
            row = cell.label() | {"round": number + 1, "step": step + 1}
            row |= with_spread("error", [errors[number][step] for errors in cell.each("errors")])
            row["sketches"] = cell.trials[0].get("sketches", [])
            measured = [by_step[number * steps + step] for by_step in cell.each("by_step")]
            rows.append(this_run.metrics.added_to(row, measured))
        title = title_of(config.data, training[0])
        summary = f"{title}; medians over {len(held_out)} held-out systems"
        this_run.report(summary, rows, ["round", "step", "error"], [], compared=["error"])
        panels = {
            f"round {number}": [row for row in rows if row["round"] == number]
            for number in range(1, rounds + 1)
        }
        this_run.figure(
            "error_vs_step",
            curves(title, panels, "step", ["error", *this_run.metrics.names], this_run.settings),
        )
    return rows


def errors_of_rounds(
    a: np.ndarray,
    b: np.ndarray,
    preconditioners: Sequence[np.ndarray],
    step_sizes: Sequence[float],
    iterates: list | None = None,
) -> np.ndarray:
    """The inner solver's relative residuals, with a row for each round and a column for each step.

    A round of Newton's method solves `A'A R z = y` by gradient steps on z, where y is the gradient
    at x and R the round's preconditioner. The relative residual is `|A'A R z - y| / |y|`. The x
    that each step would give is appended to `iterates`.

    `solvers.fast_regression` takes the same steps. But it keeps one step size, and returns its best
    iterate, which would hide the divergence that the figure is there to show.
    """
    hessian = a.T @ a
    x = np.zeros((a.shape[1], b.shape[1]))
    errors = np.empty((len(preconditioners), len(step_sizes)))
    with np.errstate(over="ignore", invalid="ignore"):
        for number, r in enumerate(preconditioners):
            gradient = a.T @ (a @ x - b)
            gram = r.T @ hessian @ r
            z = np.zeros_like(x)
            for step, length in enumerate(step_sizes):
                z -= length * gram @ (gram @ z - r.T @ gradient)
                residual = np.linalg.norm(hessian @ r @ z - gradient)
                errors[number, step] = residual / (np.linalg.norm(gradient) or 1)
                if iterates is not None:
                    iterates.append(x - r @ z)
            x -= r @ z
    return np.minimum(np.nan_to_num(errors, nan=_DIVERGED), _DIVERGED)


if __name__ == "__main__":
    run_experiment("subproblems", run)
