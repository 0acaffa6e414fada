"""lsketch's speed, as ratios to the best-tuned peer in the same run. Run nothing else beside it.

python -m experiments.bench [--only=apply,solve] [--workdir=DIR]
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from absl import flags
from ml_collections import ConfigDict

import lsketch
from configs import css_isolet, lra_bunny
from experiments.bench_large import (
    compare_l1_regression,
    compare_least_squares,
    compare_streams,
    stream_growth,
)
from experiments.cluster import beyond_memory
from experiments.data import HeldOut, load_matrix, load_split, resize_frame
from experiments.peers import at_each_thread_count, best_time, settings_within
from experiments.report import announce, run_program, write_results
from experiments.timing import Comparison, Task, fresh_process, race, timed
from lsketch.core.checks import check_choice, check_count
from lsketch.core.text import format_table

_ON_VIDEO = ("learn", "apply", "solve")
PARTS = (*_ON_VIDEO, "least_squares", "stream", "l1", "dask")


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What the parts other than the video's run on."""

    least_squares: tuple[int, int] = (200_000, 100)
    streams: tuple[tuple[int, int], ...] = ((40_000, 500), (10_000, 3072))
    l1: ConfigDict = dataclasses.field(default_factory=lambda: css_isolet.get_config().data)
    times_the_memory: float = 4


def run(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> list[Comparison]:
    """Runs the benchmark, and prints and writes its table. `config` describes the video."""
    rounds = check_count("rounds", rounds)
    for part in parts:
        check_choice("part", part, PARTS)
    workdir.mkdir(parents=True, exist_ok=True)
    table = load_matrix(inputs.l1, 0) if "l1" in parts else None  # a missing file ends it at once
    comparisons = _on_video(config, parts, rounds) if set(parts) & set(_ON_VIDEO) else []
    growth, few_rounds = [], -(-rounds // 4)  # these calls take seconds
    if "least_squares" in parts:
        comparisons.append(compare_least_squares(inputs.least_squares, few_rounds))
    if "stream" in parts:
        comparisons += [compare_streams(shape, few_rounds) for shape in inputs.streams]
        growth = stream_growth(inputs.streams[0])
    if table is not None:
        comparisons.append(compare_l1_regression(table, few_rounds))
    on_disk = beyond_memory(workdir, inputs.times_the_memory) if "dask" in parts else {}

    header = ["case", "lsketch ms", "peer ms", "speed-up", "target", "peer"]
    print(format_table(header, [comparison.cells() for comparison in comparisons]))
    for entry in growth:
        memory = f", peak memory {entry['megabytes']:.0f} MB" if entry["megabytes"] else ""
        print(f"frequent_directions on {entry['rows']} rows: {entry['seconds']:.2f} s{memory}")
    for name, value in on_disk.items():
        print(f"Dask, from disk: {name} {value:.3g}")
    rows = [dataclasses.asdict(comparison) for comparison in comparisons]
    results = {"config": config.to_dict(), "rows": rows, "stream_growth": growth, "dask": on_disk}
    write_results(workdir / "results.json", results)
    return comparisons


def _on_video(config: ConfigDict, parts: Sequence[str], rounds: int) -> list[Comparison]:
    training, originals = load_split(config.data)
    announce("Learning a sketch, in a fresh process")
    with fresh_process() as worker:
        sketch, seconds = worker.submit(_learn, training, config.rank, config.size).result()

    comparisons = []
    if "learn" in parts:
        comparisons.append(_compare_learning(seconds, originals[0]))
    if "apply" in parts:
        comparisons += _compare_products(sketch, originals[0], rounds)
        announce("Learning a sketch for frames enlarged by half")
        larger = [_enlarge(a) for a in training[::4]]
        large_sketch, _ = _learn(larger, 3 * config.rank // 2, 3 * config.size // 2)
        comparisons += _compare_products(large_sketch, _enlarge(originals[0]), rounds)
    if "solve" in parts:
        comparisons += _compare_solves(sketch, HeldOut(originals, config.rank), config.rank, rounds)
    return comparisons


def _learn(training: list[np.ndarray], rank: int, size: int) -> tuple[lsketch.SparseSketch, float]:
    return timed(lambda: lsketch.learn_low_rank(jax.random.key(0), training, rank=rank, size=size))


def _enlarge(a: np.ndarray) -> np.ndarray:
    return resize_frame(a, [3 * length // 2 for length in a.shape])


def _compare_learning(seconds: float, frame: np.ndarray) -> Comparison:
    announce("Timing numpy.linalg.svd")
    svd = functools.partial(np.linalg.svd, full_matrices=False)
    times = race(at_each_thread_count("svd", svd, frame.astype(np.float32, order="C")), rounds=5)
    _, threads, svd_seconds = best_time(times, ["svd"])
    peer = f"50 thin numpy.linalg.svd, threads={threads}"
    return Comparison("learn_low_rank, with compilation", seconds, peer, 50 * svd_seconds, 1)


def _compare_products(
    sketch: lsketch.SparseSketch, frame: np.ndarray, rounds: int
) -> list[Comparison]:
    announce("Timing sketch @ a")
    a = frame.astype(np.float32, order="C")
    size, n = sketch.shape
    # The worst case for padding: one bucket takes nine rows in ten.
    uneven = sketch.replace(positions=np.where(np.arange(n) % 10, 0, sketch.positions))
    sketches = {"learned": sketch, "uneven": uneven}
    tasks: dict = {}
    for name, operand in sketches.items():
        tasks[name] = Task(functools.partial(operator.matmul, operand), a, on_device=True)
        for layout in ("csr", "csc"):  # SciPy's sparse products use one thread at any setting
            matrix = operand.to_scipy().asformat(layout)
            tasks[name, layout] = Task(functools.partial(operator.matmul, matrix), a, threads=1)
    seconds = race(tasks, rounds=rounds)
    comparisons = []
    for name in sketches:
        peer_seconds, layout = min((seconds[name, layout], layout) for layout in ("csr", "csc"))
        case = f"sketch @ a, {n} x {a.shape[1]}, size {size}, {name} buckets"
        target = 1.5 if name == "learned" else None
        comparisons.append(Comparison(case, seconds[name], f"SciPy {layout}", peer_seconds, target))
    return comparisons


def _compare_solves(
    sketch: lsketch.Sketch, held_out: HeldOut, rank: int, rounds: int
) -> list[Comparison]:
    solve = functools.partial(lsketch.low_rank, sketch, rank=rank)
    error = held_out.mean_error(solve)
    announce(f"Tuning randomized_svd to an error of {error:.4f}")
    settings = settings_within(error, held_out, rank)
    a = held_out.matrices[0]
    cases = [
        ("NumPy array", Task(solve, a), 4),
        ("column-major NumPy array", Task(solve, np.asfortranarray(a)), None),
        ("JAX array", Task(solve, a, on_device=True), None),
    ]
    comparisons = []
    for name, task, target in cases:
        announce(f"Timing low_rank from a {name}")
        heat: dict = {}
        for setting in settings:
            heat |= at_each_thread_count(setting, setting, task.a)
        times = race(heat, rounds=3)
        finalists = {entry: heat[entry] for entry in sorted(times, key=times.__getitem__)[:3]}
        seconds = race({name: task, **finalists}, rounds=rounds)
        best, threads, peer_seconds = best_time(seconds, settings)
        peer = (
            f"randomized_svd, n_iter={best.n_iter}, n_oversamples={best.n_oversamples}, "
            f"{best.power_iteration_normalizer}, transpose={best.transpose}, threads={threads}"
        )
        comparisons.append(
            Comparison(f"low_rank, {name}", seconds[name], peer, peer_seconds, target)
        )
    return comparisons


if __name__ == "__main__":
    _ONLY = flags.DEFINE_list("only", None, "Which parts to run; by default all that have data.")
    _ISOLET = flags.DEFINE_string("isolet", Inputs().l1.path, "The data of the part l1.")
    _ROUNDS = flags.DEFINE_integer("rounds", 30, "How many turns each contender takes.")
    _WORKDIR = flags.DEFINE_string("workdir", "results/bench", "Where to write results.json.")

    def _main() -> None:
        inputs, parts = Inputs(), _ONLY.value or list(PARTS)
        inputs.l1.path = _ISOLET.value
        if not (_ONLY.value or Path(_ISOLET.value).is_file()):
            announce(f"Skipping the part l1, as there is no {_ISOLET.value}: pass --isolet=FILE.")
            parts.remove("l1")
        run(lra_bunny.get_config(), inputs, parts, _ROUNDS.value, Path(_WORKDIR.value))

    run_program(_main)
