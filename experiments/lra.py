"""Low-rank approximation: learn a sketch by each method, and compare them on held-out matrices.

python -m experiments.lra --config=configs/lra_bunny.py [--config.rank=10] [--workdir=DIR]
"""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
from absl import flags
from ml_collections import ConfigDict, config_flags

import lsketch
from experiments import lra_plots
from experiments.data import HeldOut, load_split
from experiments.peers import RandomizedSVD, at_each_thread_count, best_time
from experiments.report import announce, format_table, run_program, write_results
from experiments.timing import Task, race, timed
from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.learn.one_sided import METHODS


@dataclasses.dataclass
class Row:
    """One line of the table. The lists have an entry for each trial."""

    method: str
    errors: list[float]
    training_seconds: list[float]
    solve_seconds: float = 0.0

    def cells(self) -> list[str]:
        """The line as text."""
        spread = f" ± {np.std(self.errors, ddof=1):.4f}" if len(self.errors) > 1 else ""
        training = f"{np.median(self.training_seconds):.1f}" if self.training_seconds else "-"
        error = f"{np.mean(self.errors):.4f}{spread}"
        return [self.method, error, training, f"{1e3 * self.solve_seconds:.2f}"]


def run(config: ConfigDict, workdir: Path) -> list[Row]:
    """Runs the experiment, prints its table, and writes results, sketches and pictures."""
    _check(config)
    workdir.mkdir(parents=True, exist_ok=True)
    announce(f"Reading {config.data.path or config.data.name}")
    training, originals = load_split(config.data)
    check_rank(config.rank, size=config.size, shape=training[0].shape)
    held_out = HeldOut(originals, config.rank)

    rows, sketches = [], {}
    for method in config.methods:
        row, sketches[method] = _learn_and_test(config, method, training, held_out)
        lsketch.save(workdir / f"{method}.npz", sketches[method])
        rows.append(row)
    announce("Measuring randomized_svd, and timing all solvers")
    rows += _add_times_and_peers(config, rows, sketches, held_out)

    height, width = training[0].shape
    name = Path(config.data.path).stem or config.data.name
    title = f"{name}, {height} x {width}, rank {config.rank}, size {config.size}"
    print(f"\n{title}; {len(training)} matrices to learn from, {len(originals)} held out")
    print(format_table(["method", "error", "training s", "solve ms"], [r.cells() for r in rows]))
    results = {"config": config.to_dict(), "rows": [dataclasses.asdict(row) for row in rows]}
    write_results(workdir / "results.json", results)

    points = {row.method: (row.solve_seconds, row.errors) for row in rows}
    lra_plots.error_against_time(workdir / "error_vs_time.png", title, points)
    is_video = bool(config.data.path) or config.data.name == "bunny"
    lra_plots.rebuilt(workdir / "rebuilt.png", held_out, sketches, config.rank, is_video)
    lra_plots.positions(workdir / "positions.png", sketches)
    print(f"\nResults, sketches and pictures are in {workdir}")
    return rows


def _check(config: ConfigDict) -> None:
    check_rank(config.rank, size=check_count("size", config.size))
    check_count("trials", config.trials)
    if not config.methods:
        raise ValueError(f"methods is empty: name some of {METHODS}.")
    for method in config.methods:
        check_choice("method", method, METHODS)


def _learn_and_test(
    config: ConfigDict, method: str, training: list[np.ndarray], held_out: HeldOut
) -> tuple[Row, lsketch.Sketch]:
    """Returns the method's row, and its sketch from the first trial."""
    options = {name: value for name, value in config.learn.items() if value is not None}
    options = {} if method == "dense" else options
    learn = functools.partial(
        lsketch.learn_low_rank, rank=config.rank, size=config.size, method=method, **options
    )
    row, sketches = Row(method, [], []), []
    for trial in range(config.trials):
        key = jax.random.key(config.seed + trial)
        sketch, seconds = timed(functools.partial(learn, key, training))
        error = held_out.mean_error(functools.partial(lsketch.low_rank, sketch, rank=config.rank))
        announce(f"{method}, trial {trial + 1}: error {error:.4f}, learned in {seconds:.1f} s")
        row.errors.append(error)
        row.training_seconds.append(seconds)
        sketches.append(sketch)
    return row, sketches[0]


def _add_times_and_peers(
    config: ConfigDict, rows: list[Row], sketches: dict[str, lsketch.Sketch], held_out: HeldOut
) -> list[Row]:
    """Fills in the solve times of `rows`, and returns the rows of `randomized_svd`."""
    as_wide = functools.partial(RandomizedSVD, config.rank, n_oversamples=config.size - config.rank)
    peers = {
        "randomized_svd, n_iter=0": as_wide(n_iter=0),
        "randomized_svd, n_iter=1": as_wide(n_iter=1),
        "randomized_svd, defaults": RandomizedSVD(config.rank),
    }
    a = held_out.matrices[0]
    tasks: dict = {
        method: Task(functools.partial(lsketch.low_rank, sketch, rank=config.rank), a)
        for method, sketch in sketches.items()
    }
    for name, peer in peers.items():
        tasks |= at_each_thread_count(name, peer, a)
    seconds = race(tasks, rounds=5)
    for row in rows:
        row.solve_seconds = seconds[row.method]
    seeds = range(config.seed, config.seed + config.trials)
    return [
        Row(name, [peer.error(held_out, seed) for seed in seeds], [], best_time(seconds, [name])[2])
        for name, peer in peers.items()
    ]


if __name__ == "__main__":
    _CONFIG = config_flags.DEFINE_config_file("config", None, "A file in configs/.")
    _WORKDIR = flags.DEFINE_string("workdir", None, "Where to write; results/lra_NAME by default.")
    flags.mark_flag_as_required("config")
    run_program(
        lambda: run(_CONFIG.value, Path(_WORKDIR.value or f"results/lra_{_CONFIG.value.data.name}"))
    )
