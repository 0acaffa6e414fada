"""The benchmark's parts `each` and `bytes`: `low_rank_each` and `low_rank` on decoded frames."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.bench.learn import learn
from experiments.common.data import thinned
from experiments.common.errors import HeldOut
from experiments.common.report import announce
from experiments.common.svd_peers import tuned_peers
from experiments.common.timing import Comparison, Task, fresh_process, last_of, race
from lsketch.core.text import size_text
from lsketch.runtime.timing import timed

# The peers are tuned on a sample of about this many entries, but of at least `_LEAST_SAMPLE`
# frames. It has to be small, because tuning solves each of its frames hundreds of times.
_SAMPLE_ENTRIES = 2**24
_LEAST_SAMPLE = 6
_LEAST_ERROR = 1e-4  # small frames are solved exactly, which no peer can be tuned to
_FIRST_SAMPLED_FRAME = 4
_TIMED_FRAMES = 12  # for each peer; lsketch is timed on the whole video
_EACH_TARGET = 5
_MOST_TRAINING, _MOST_HELD_OUT = 100, 9
_FIRST_CALL_SECONDS = 0.1


def compare_sequences(name: str, frames: list, rank: int, rounds: int) -> list[Comparison]:
    """Compares the time per frame of `low_rank_each` with that of each peer, the fastest first.

    Every contender starts from the uint8 frames. The peers are tuned to lsketch's mean absolute
    excess on a sample of evenly spaced frames.
    """
    count = max(_SAMPLE_ENTRIES // frames[0].size, _LEAST_SAMPLE)
    places = np.unique(np.linspace(_FIRST_SAMPLED_FRAME, len(frames) - 1, count).astype(int))
    sample = HeldOut([frames[place] for place in places], rank)
    results = lsketch.low_rank_each(jax.random.key(0), frames, rank=rank)
    chosen = [factors for index, factors in enumerate(results) if index in places]
    error = _error_of(chosen, sample)
    peers = _peer_tasks(error, sample, rank, frames[:_TIMED_FRAMES])
    announce(f"Timing all on {name}")
    ours = Task(functools.partial(_by_each, rank), frames)
    seconds = _seconds_per_frame({"lsketch": ours} | peers, rounds)
    case = (
        f"low_rank_each, {name}, {size_text(frames[0].shape)}, rank {rank}, error {error:.4f}, "
        f"{results.refined} of {len(frames)} refined"
    )
    fastest, *others = sorted(peers, key=seconds.__getitem__)
    return [
        Comparison(case, seconds["lsketch"], fastest, seconds[fastest], _EACH_TARGET),
        *(Comparison("  and", seconds["lsketch"], label, seconds[label]) for label in others),
    ]


def compare_on_bytes(
    name: str, frames: list, rank: int, size: int, target: float, rounds: int
) -> list[Comparison]:
    """Compares `low_rank` with a learned sketch against each peer, on held-out uint8 frames.

    Every fifth frame is held out. `target` is for row-major frames, against `randomized_svd`.
    """
    announce(f"Learning a sketch on {name}")
    training = [a for index, a in enumerate(frames) if index % 5 != 4]
    sketch, _ = learn(thinned(training, _MOST_TRAINING), rank, size)
    solve = functools.partial(lsketch.low_rank, sketch, rank=rank)
    decoded = thinned(frames[4::5], _MOST_HELD_OUT)
    by_rows = [np.ascontiguousarray(a) for a in decoded]
    sample = HeldOut(decoded, rank)
    error = _error_of([solve(a) for a in by_rows], sample)
    peers = _peer_tasks(error, sample, rank, by_rows)
    announce(f"Timing all on {name}")
    in_turn = functools.partial(_by_low_rank, solve)
    ours = {"rows": Task(in_turn, by_rows), "columns": Task(in_turn, decoded)}
    sklearn, *others = peers
    floats = list(sample.matrices)
    on_floats = {"floats": Task(in_turn, floats), "peer": peers[sklearn]._replace(a=floats)}
    seconds = _seconds_per_frame(ours | on_floats | peers, rounds)
    with fresh_process() as worker:
        first = worker.submit(_seconds_of_first_call, solve, by_rows[0]).result()
    case = f"low_rank, {name}, bytes of {size_text(decoded[0].shape)}, error {error:.4f}"
    return [
        Comparison(case, seconds["rows"], sklearn, seconds[sklearn], target),
        Comparison("  column-major", seconds["columns"], sklearn, seconds[sklearn]),
        Comparison("  from float32", seconds["floats"], sklearn, seconds["peer"]),
        Comparison("  the first call", first, "its allowance", _FIRST_CALL_SECONDS, 1),
        *(Comparison("  and", seconds["rows"], label, seconds[label]) for label in others),
    ]


def _error_of(results: Sequence, sample: HeldOut) -> float:
    """The mean absolute excess of results for the sample's frames as they were before scaling."""
    pairs = zip(results, sample.scales, strict=True)
    rescaled = [factors._replace(s=factors.s * scale) for factors, scale in pairs]
    return max(sample.mean_error_of(rescaled), _LEAST_ERROR)


def _peer_tasks(error: float, sample: HeldOut, rank: int, frames: list) -> dict[str, Task]:
    """Each tuned peer's task on the frames, by label. The first is `randomized_svd`."""
    tasks = {}
    for peer, (setting, task) in tuned_peers(error, sample, rank).items():
        # A peer casts each frame to floats, and may be faster if that changes the memory order.
        by_order = {
            order: Task(functools.partial(_by_peer, setting, order), frames, task.threads)
            for order in "CF"
        }
        trial = race(by_order, rounds=3)
        order = min(trial, key=trial.__getitem__)
        tasks[f"{peer}, {setting}, threads={task.threads}, order={order}"] = by_order[order]
    return tasks


def _seconds_per_frame(tasks: dict[str, Task], rounds: int) -> dict[str, float]:
    totals = race(tasks, rounds=rounds)
    return {label: totals[label] / len(task.a) for label, task in tasks.items()}


def _seconds_of_first_call(solve: Callable, a: np.ndarray) -> float:
    return timed(lambda: solve(a))[1]


def _by_each(rank: int, frames: list) -> Any:
    return last_of(lsketch.low_rank_each(jax.random.key(0), frames, rank=rank))


def _by_low_rank(solve: Callable[[np.ndarray], Any], frames: list) -> Any:
    return last_of(jax.block_until_ready(solve(a)) for a in frames)


def _by_peer(solve: Callable, order: str, frames: list) -> tuple:
    return last_of(solve(a.astype(np.float32, order=order, copy=False)) for a in frames)
