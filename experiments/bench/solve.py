"""The benchmark's part `solve`: `low_rank` against its peers, two plain tricks, and the floor."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.bench.apply import ways_to_read
from experiments.bench.rivals import tricks
from experiments.common.data import HeldOut, scaled
from experiments.common.peers import at_each_thread_count
from experiments.common.report import announce
from experiments.common.svd_peers import RandomizedSVD, fastest, tuned_peers
from experiments.common.timing import Comparison, Task, race
from experiments.lra.plots import error_against_time
from lsketch.core.text import size_text
from lsketch.sketches import two_sided_sketch

_BATCH = 8
_FLOOR_FACTOR = 1.4


def compare_solves(
    sketch: lsketch.Sketch,
    training: Sequence,
    runs: Sequence[Sequence],
    rank: int,
    rounds: int,
    folder: Path,
) -> list[Comparison]:
    """Each of `runs` is a few consecutive frames that end in a held-out one. Also draws a plot."""
    frames = [run[-1] for run in runs]
    held_out, size = HeldOut(frames, rank), sketch.shape[0]
    a, solve = held_out.matrices[0], functools.partial(lsketch.low_rank, sketch, rank=rank)
    errors = {"lsketch": held_out.mean_error(solve)}
    tasks = {"lsketch": Task(solve, a, on_device=True)}

    def enter(name: str, function: Callable, task: Task | None = None) -> None:
        errors[name] = held_out.mean_error(function)
        tasks[name] = task or Task(function, a, on_device=True)

    tuned = {}
    for name, (setting, task) in tuned_peers(errors["lsketch"], held_out, rank).items():
        enter(name, setting, task)
        tuned[name] = f"{setting}, threads={task.threads}"
    enter("randomized_svd, n_iter=0", *fastest([RandomizedSVD(rank, 0, size - rank)], a))
    enter("lsketch, one power iteration", functools.partial(solve, power_iterations=1))
    enter("one fixed basis", functools.partial(tricks.project, tricks.basis(training, size), rank))
    starts = {
        id(last): tricks.follow((scaled(frame)[0] for frame in run[:-1]), size)
        for last, run in zip(held_out.matrices, runs, strict=True)
    }
    errors["the previous frame"] = held_out.mean_error(
        lambda x: tricks.step(starts[id(x)], rank, x)
    )
    tasks["the previous frame"] = Task(
        functools.partial(tricks.step, starts[id(a)], rank), a, None, True
    )

    announce("Timing all solvers")
    others = _other_tasks(sketch, rank, held_out, frames[0])
    reads, products = ways_to_read(a), _ways_to_multiply(a, size)
    seconds = race({**tasks, **others, **reads, **products}, rounds=rounds)
    seconds["a vmapped batch"] /= _BATCH
    title = f"{size_text(a.shape)}, rank {rank}, size {size}"
    points = {name: (seconds[name], [error]) for name, error in errors.items()}
    error_against_time(folder / f"error_vs_time_{len(a)}.png", title, points)

    ours, case = seconds["lsketch"], f"low_rank, {title}, error {errors['lsketch']:.4f}"
    rival = f"randomized_svd, {tuned['randomized_svd']}", seconds["randomized_svd"]
    floor = sum(min(seconds[name] for name in ways) for ways in (reads, products))
    targets = {"a NumPy array": 4, "a uint8 frame": None, "a vmapped batch": None}
    return [
        Comparison(case, ours, *rival, 6),
        *(Comparison(f"  from {x}", seconds[x], *rival, target) for x, target in targets.items()),
        Comparison("  and the floor", ours, "1.4 (one read + A @ Q)", _FLOOR_FACTOR * floor, 1),
        *(
            Comparison(f"  and {x}, error {errors[x]:.4f}", ours, tuned.get(x, ""), seconds[x])
            for x in list(errors)[1:]
        ),
        Comparison("  low_rank_two_sided", seconds["two-sided"], "low_rank", ours, 2),
    ]


def _other_tasks(sketch: Any, rank: int, held_out: HeldOut, frame: np.ndarray) -> dict[str, Task]:
    a, key = held_out.matrices[0], jax.random.key(0)
    solve = functools.partial(lsketch.low_rank, sketch, rank=rank)
    batch = np.stack([held_out.matrices[i % len(held_out.matrices)] for i in range(_BATCH)])
    # Its time does not depend on where the right sketch has its non-zeros.
    both = two_sided_sketch(key, sketch, lsketch.count_sketch(key, sketch.size, a.shape[1]))
    return {
        "a NumPy array": Task(solve, a),
        "a uint8 frame": Task(solve, frame),
        "a vmapped batch": Task(functools.partial(_vmapped, sketch, rank), batch, on_device=True),
        "two-sided": Task(
            functools.partial(lsketch.low_rank_two_sided, both, rank=rank), a, None, True
        ),
    }


def _ways_to_multiply(a: np.ndarray, size: int) -> dict[tuple, Task]:
    q = np.ones((a.shape[1], size), a.dtype)
    tasks = at_each_thread_count("A @ Q", functools.partial(_times, q), a)
    return tasks | {
        ("A @ Q", None): Task(functools.partial(_times, jax.device_put(q)), a, None, True)
    }


def _times(q: Any, a: Any) -> Any:
    return a @ q


def _vmapped(sketch: lsketch.Sketch, rank: int, batch: jax.Array) -> Any:
    return _compiled_batch(sketch, rank, batch)


@jax.jit(static_argnames="rank")
def _compiled_batch(sketch: lsketch.Sketch, rank: int, batch: jax.Array) -> Any:
    return jax.vmap(functools.partial(lsketch.low_rank, sketch, rank=rank))(batch)
