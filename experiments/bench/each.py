"""The benchmark's part `each`: `low_rank_each` on decoded frames, with its learning."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import lsketch
from experiments.common.errors import HeldOut
from experiments.common.report import announce
from experiments.common.svd_peers import tuned_peers
from experiments.common.timing import Comparison, Task, race
from lsketch.core.text import size_text

# The peers are tuned on a sample of about this many entries, but of at least `_LEAST_SAMPLE`
# frames. It has to be small, because tuning solves each of its frames hundreds of times.
_SAMPLE_ENTRIES = 2**24
_LEAST_SAMPLE = 6
_LEAST_ERROR = 1e-4  # small frames are solved exactly, which no peer can be tuned to
_FIRST_SAMPLED_FRAME = 4
_TIMED_FRAMES = 12  # for each peer; lsketch is timed on the whole video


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
    rescaled = [
        factors._replace(s=factors.s * scale)
        for factors, scale in zip(chosen, sample.scales, strict=True)
    ]
    error = max(sample.mean_error_of(rescaled), _LEAST_ERROR)

    tasks = {"lsketch": Task(functools.partial(_by_lsketch, rank), frames)}
    first_frames = frames[:_TIMED_FRAMES]
    peers = []
    for peer, (setting, task) in tuned_peers(error, sample, rank).items():
        # The frames are column-major. A peer may be faster if its cast makes them row-major.
        by_order = {
            order: Task(functools.partial(_by_peer, setting, order), first_frames, task.threads)
            for order in "CF"
        }
        trial = race(by_order, rounds=3)
        order = min(trial, key=trial.__getitem__)
        label = f"{peer}, {setting}, threads={task.threads}, order={order}"
        peers.append(label)
        tasks[label] = by_order[order]

    announce(f"Timing all on {name}")
    totals = race(tasks, rounds=rounds)
    seconds = {label: totals[label] / len(task.a) for label, task in tasks.items()}  # per frame

    case = (
        f"low_rank_each, {name}, {size_text(frames[0].shape)}, rank {rank}, error {error:.4f}, "
        f"{results.refined} of {len(frames)} refined"
    )
    return [
        Comparison("  and" if place else case, seconds["lsketch"], label, seconds[label])
        for place, label in enumerate(sorted(peers, key=seconds.__getitem__))
    ]


def _by_lsketch(rank: int, frames: list) -> None:
    for _ in lsketch.low_rank_each(jax.random.key(0), frames, rank=rank):
        pass


def _by_peer(solve: Callable, order: str, frames: list) -> None:
    for a in frames:
        solve(a.astype(np.float32, order=order))
