"""Learns a sketch by each method, measures it on held-out matrices, and reports the results."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common import methods
from experiments.common.data import HeldOut, is_video, load_split, resize_frame, title_of
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce, mean_and_spread, write_results
from experiments.common.svd_peers import RandomizedSVD
from experiments.common.timing import Task, race
from experiments.lra import plots
from lsketch.core.checks import check_rank
from lsketch.core.text import format_table
from lsketch.evaluate.timing import timed
from lsketch.metrics import leverage_drift


@dataclasses.dataclass
class Row:
    """One line of the table. The lists have an entry for each trial."""

    method: str
    errors: list[float]
    training_seconds: list[float]
    solve_seconds: float = 0.0

    def cells(self) -> list[str]:
        """The line as text."""
        training = f"{np.median(self.training_seconds):.2f}" if self.training_seconds else "-"
        error = mean_and_spread(self.errors)
        return [self.method, error, training, f"{1e3 * self.solve_seconds:.2f}"]


def run(config: ConfigDict, workdir: Path) -> list[Row]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    methods.check_methods(config)
    workdir.mkdir(parents=True, exist_ok=True)
    announce(f"Reading {config.data.path or config.data.name}")
    training, originals = load_split(config.data)
    check_rank(config.rank, size=config.size, shape=training[0].shape)
    title = f"{title_of(config.data, training[0])}, rank {config.rank}, size {config.size}"
    if config.two_sided:
        title += ", two-sided"
    if "shift" in config:
        if not (is_video(config.data) and is_video(config.shift)):
            raise ValueError("A shift needs two videos: set data.path and shift.path.")
        _, other_frames = load_split(config.shift)
        originals = [resize_frame(a, training[0].shape) for a in other_frames]
        title += f", solving {config.shift.path or config.shift.name}"
    held_out = HeldOut(originals, config.rank)

    rows, sketches, solvers = _learn_and_test(config, training, held_out)
    for method, sketch in sketches.items():
        lsketch.save(workdir / f"{method}.npz", sketch)
    announce("Measuring randomized_svd, and timing all solvers")
    rows += _add_times_and_peers(config, rows, solvers, held_out)
    drift = leverage_drift(training[0], originals[-1], rank=config.rank)

    print(f"\n{title}; {len(training)} matrices to learn from, {len(originals)} held out")
    header = ["method", "error", "training s", "solve ms"]
    print(format_table(header, [row.cells() for row in rows]))
    print(f"Drift from the first training matrix to the last held-out one: {drift:.2f}")
    results = {"config": config.to_dict(), "rows": list(map(dataclasses.asdict, rows))}
    write_results(workdir / "results.json", results | {"drift": drift})

    points = {row.method: (row.solve_seconds, row.errors) for row in rows}
    plots.error_against_time(workdir / "error_vs_time.png", title, points)
    plots.rebuilt(workdir / "rebuilt.png", held_out, solvers, config.rank, is_video(config.data))
    plots.positions(workdir / "positions.png", sketches)
    print(f"\nResults, sketches and pictures are in {workdir}")
    return rows


def _learn_and_test(
    config: ConfigDict, training: list, held_out: HeldOut
) -> tuple[list[Row], dict[str, Any], dict[str, Callable]]:
    """Returns each method's row, and its sketch and solver from the first trial."""

    @functools.cache  # methods with the same base share it
    def learn_base(base: str, seed: int) -> tuple[Any, float]:
        return timed(lambda: methods.make_base(jax.random.key(seed), base, training, config))

    rows = [Row(method, errors=[], training_seconds=[]) for method in config.methods]
    sketches: dict[str, Any] = {}
    solvers: dict[str, Callable] = {}
    for row in rows:
        base, _, step = row.method.partition("+")
        for seed in range(config.seed, config.seed + config.trials):
            sketch, base_seconds = learn_base(base, seed)
            key = jax.random.key(seed)
            sketch, step_seconds = timed(
                functools.partial(methods.apply_step, key, step, sketch, training, config.rank)
            )
            solver = methods.solver_of(row.method, sketch, seed, config)
            row.errors.append(held_out.mean_error(solver))
            row.training_seconds.append(base_seconds + step_seconds)
            announce(f"{row.method}, seed {seed}: error {row.errors[-1]:.4f}")
            if seed == config.seed:
                sketches[row.method] = sketch
                solvers[row.method] = solver
    return rows, sketches, solvers


def _add_times_and_peers(
    config: ConfigDict, rows: list[Row], solvers: dict[str, Callable], held_out: HeldOut
) -> list[Row]:
    """Fills in the solve times of `rows`, and returns the rows of `randomized_svd`."""
    as_wide = functools.partial(RandomizedSVD, config.rank, n_oversamples=config.size - config.rank)
    peers = {
        "randomized_svd, n_iter=0": as_wide(n_iter=0),
        "randomized_svd, n_iter=1": as_wide(n_iter=1),
        "randomized_svd, defaults": RandomizedSVD(config.rank),
    }
    a = held_out.matrices[0]
    tasks: dict = {method: Task(solver, a) for method, solver in solvers.items()}
    for name, peer in peers.items():
        tasks |= at_each_thread_count(name, peer, a)
    seconds = race(tasks, rounds=5)
    for row in rows:
        row.solve_seconds = seconds[row.method]
    seeds = range(config.seed, config.seed + config.trials)
    return [
        Row(
            name,
            errors=[peer.error(held_out, seed) for seed in seeds],
            training_seconds=[],
            solve_seconds=best_time(seconds, [name]).seconds,
        )
        for name, peer in peers.items()
    ]
