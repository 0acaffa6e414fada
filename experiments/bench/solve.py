"""The benchmark's part `solve`: `low_rank` with a learned narrow sketch, against its peers.

It is also timed against the two methods of `rivals/tricks.py`, and against a floor: the time to
read A once and to multiply it by a thin matrix Q, both of which `low_rank` has to do.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import lsketch
from experiments.bench.apply import ways_to_read
from experiments.bench.rivals import tricks
from experiments.common.errors import HeldOut, scaled
from experiments.common.peers import at_each_thread_count
from experiments.common.report import announce
from experiments.common.svd_peers import RandomizedSVD, fastest, tuned_peers
from experiments.common.timing import Comparison, Task, race
from experiments.lra.plots import error_against_time
from lsketch.core.text import size_text
from lsketch.sketches import two_sided_sketch

_BATCH = 8  # matrices in one call under `vmap`


class _Contender(NamedTuple):
    """A solver's mean absolute excess, its task and, for a tuned peer, its setting as text."""

    error: float
    task: Task
    setting: str = ""


def compare_solves(
    sketch: lsketch.Sketch,
    training: Sequence,
    clips: Sequence[Sequence],
    rank: int,
    rounds: int,
    folder: Path,
) -> list[Comparison]:
    """Times all contenders on a held-out frame, and plots their errors and times in `folder`.

    Each of `clips` is a few consecutive frames, of which the last is held out. An error is the mean
    absolute excess over those last frames.
    """
    frames = [clip[-1] for clip in clips]
    held_out = HeldOut(frames, rank)
    a = held_out.matrices[0]
    size = sketch.shape[0]
    solve = functools.partial(lsketch.low_rank, sketch, rank=rank)

    contenders = {"lsketch": _on_device(solve, held_out)}
    our_error = contenders["lsketch"].error
    contenders |= _peers(our_error, held_out, rank, size)
    iterated = functools.partial(solve, power_iterations=1)
    contenders["lsketch, one power iteration"] = _on_device(iterated, held_out)
    project = functools.partial(tricks.project, tricks.basis(training, size), rank)
    contenders["one fixed basis"] = _on_device(project, held_out)
    contenders["the previous frame"] = _from_the_previous_frame(clips, held_out, rank, size)

    announce("Timing all solvers")
    tasks = {name: contender.task for name, contender in contenders.items()}
    others = _other_tasks(sketch, rank, held_out)
    reads = ways_to_read(a)
    products = _ways_to_multiply(a, size)
    seconds = race({**tasks, **others, **reads, **products}, rounds=rounds)
    seconds["a vmapped batch"] /= _BATCH
    floor = min(seconds[name] for name in reads) + min(seconds[name] for name in products)

    title = f"{size_text(a.shape)}, rank {rank}, size {size}"
    points = {name: (seconds[name], [contender.error]) for name, contender in contenders.items()}
    error_against_time(folder / f"error_vs_time_{len(a)}.png", title, {"": points})
    return _rows(f"low_rank, {title}, error {our_error:.4f}", contenders, seconds, floor)


def _rows(
    case: str, contenders: dict[str, _Contender], seconds: dict[Any, float], floor: float
) -> list[Comparison]:
    ours = seconds["lsketch"]
    peer = f"randomized_svd, {contenders['randomized_svd'].setting}"
    peer_seconds = seconds["randomized_svd"]
    rows = [Comparison(case, ours, peer, peer_seconds)]
    rows.append(Comparison("  in a vmapped batch", seconds["a vmapped batch"], peer, peer_seconds))
    rows.append(Comparison("  and the floor", ours, "one read + A @ Q", floor))
    for name, contender in contenders.items():
        if name != "lsketch":
            label = f"  and {name}, error {contender.error:.4f}"
            rows.append(Comparison(label, ours, contender.setting, seconds[name]))
    rows.append(Comparison("  low_rank_two_sided", seconds["two-sided"], "low_rank", ours))
    return rows


def _on_device(solve: Callable, held_out: HeldOut) -> _Contender:
    return _Contender(held_out.mean_error(solve), Task(solve, held_out.matrices[0], on_device=True))


def _peers(error: float, held_out: HeldOut, rank: int, size: int) -> dict[str, _Contender]:
    """Each peer tuned to `error`, and `randomized_svd` with `size` vectors and no iteration."""
    peers = {}
    for name, (setting, task) in tuned_peers(error, held_out, rank).items():
        text = f"{setting}, threads={task.threads}"
        peers[name] = _Contender(held_out.mean_error(setting), task, text)
    as_wide = RandomizedSVD(rank, n_iter=0, n_oversamples=size - rank)
    _, task = fastest([as_wide], held_out.matrices[0])
    peers["randomized_svd, n_iter=0"] = _Contender(held_out.mean_error(as_wide), task)
    return peers


def _from_the_previous_frame(
    clips: Sequence[Sequence], held_out: HeldOut, rank: int, size: int
) -> _Contender:
    """The contender that starts each held-out frame from the left vectors of the frame before."""
    solvers = []
    for clip in clips:
        start = tricks.follow((scaled(frame).matrix for frame in clip[:-1]), size)
        solvers.append(functools.partial(tricks.step, start, rank))
    results = [solve(a) for solve, a in zip(solvers, held_out.matrices, strict=True)]
    task = Task(solvers[0], held_out.matrices[0], on_device=True)
    return _Contender(held_out.mean_error_of(results), task)


def _other_tasks(sketch: Any, rank: int, held_out: HeldOut) -> dict[str, Task]:
    """Tasks for `low_rank` on a batch, and for `low_rank_two_sided`."""
    a = held_out.matrices[0]
    key = jax.random.key(0)
    batch = np.stack([held_out.matrices[i % len(held_out.matrices)] for i in range(_BATCH)])
    # A random right sketch will do, since the time does not depend on its positions.
    both = two_sided_sketch(key, sketch, lsketch.count_sketch(key, sketch.size, a.shape[1]))
    solve_two_sided = functools.partial(lsketch.low_rank_two_sided, both, rank=rank)
    return {
        "a vmapped batch": Task(functools.partial(_vmapped, sketch, rank), batch, on_device=True),
        "two-sided": Task(solve_two_sided, a, on_device=True),
    }


def _ways_to_multiply(a: np.ndarray, size: int) -> dict[tuple, Task]:
    q = np.ones((a.shape[1], size), a.dtype)
    tasks = at_each_thread_count("A @ Q", functools.partial(_times, q), a)
    tasks["A @ Q", None] = Task(functools.partial(_times, jax.device_put(q)), a, on_device=True)
    return tasks


def _times(q: Any, a: Any) -> Any:
    return a @ q


def _vmapped(sketch: lsketch.Sketch, rank: int, batch: jax.Array) -> Any:
    return _compiled_batch(sketch, rank, batch)


@jax.jit(static_argnames="rank")
def _compiled_batch(sketch: lsketch.Sketch, rank: int, batch: jax.Array) -> Any:
    return jax.vmap(functools.partial(lsketch.low_rank, sketch, rank=rank))(batch)
