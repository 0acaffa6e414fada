"""The benchmark's part `each`: `low_rank_each` on decoded frames, with its learning."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.bench.rivals import tricks
from experiments.common.data import HeldOut
from experiments.common.report import announce
from experiments.common.svd_peers import tuned_peers
from experiments.common.timing import Comparison, Task, race
from lsketch.core.text import size_text

_SAMPLE_ENTRIES = 2**24  # tuning the peers solves each sampled frame hundreds of times
_LEAST_SAMPLE = 6
_LEAST_ERROR = 1e-4  # small frames are solved exactly, which no peer can be tuned to
_LEAD = 4  # frames that lead up to a sampled one
_TIMED_FRAMES = 12
_EXTRA_VECTORS = (4, 12, 20, 28, 44)
_TARGET = 5
_TARGET_ON_OWN_KERNELS = 1.3
# For each axis that can be sketched, the function that makes it the first axis of a frame.
_SIDES: dict[str, Callable] = {"rows": np.asarray, "scan lines": np.transpose}


def compare_sequences(name: str, frames: list, rank: int, rounds: int) -> list[Comparison]:
    """Every contender starts from the uint8 frames. The others are tuned to lsketch's error."""
    count = max(_SAMPLE_ENTRIES // frames[0].size, _LEAST_SAMPLE)
    places = np.unique(np.linspace(_LEAD, len(frames) - 1, count).astype(int))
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
        label = f"{peer}, {setting}, threads={task.threads}"
        peers.append(label)
        tasks[label] = Task(functools.partial(_by_peer, setting), first_frames, task.threads)
    announce("Tuning the two ways without learning")
    leads = [frames[place - _LEAD : place] for place in places]
    without_learning = {
        "a random sketch": _random_sketches(error, sample, rank),
        "the previous frame": _previous_frames(error, sample, leads, rank),
    }
    for variants in without_learning.values():
        tasks |= {label: Task(function, first_frames) for label, function in variants.items()}

    announce(f"Timing all on {name}")
    totals = race(tasks, rounds=rounds)
    seconds = {label: totals[label] / len(task.a) for label, task in tasks.items()}  # per frame

    def against(case: str, label: str, target: float | None = None) -> Comparison:
        return Comparison(case, seconds["lsketch"], label, seconds[label], target)

    case = (
        f"low_rank_each, {name}, {size_text(frames[0].shape)}, rank {rank}, error {error:.4f}, "
        f"{results.refined} of {len(frames)} refined"
    )
    fastest_peer, *other_peers = sorted(peers, key=seconds.__getitem__)
    rows = [against(case, fastest_peer, _TARGET)]
    rows += [against("  and", label) for label in other_peers]
    for way, variants in without_learning.items():
        fastest_variant = min(variants, key=seconds.__getitem__)
        rows.append(against(f"  and {way}", fastest_variant, _TARGET_ON_OWN_KERNELS))
    return rows


def _random_sketches(error: float, sample: HeldOut, rank: int) -> dict[str, Callable]:
    """For each side and count of iterations, the narrowest that is as accurate."""
    variants: dict[str, Callable] = {}
    for side, orient in _SIDES.items():
        height = len(orient(sample.matrices[0]))
        for iterations in (1, 2):
            for size in _sizes(rank, sample):
                sketch = lsketch.count_sketch(jax.random.key(0), size, height)
                solve = functools.partial(
                    lsketch.low_rank, sketch, rank=rank, power_iterations=iterations
                )
                results = [_solve_on_side(orient, solve, a) for a in sample.matrices]
                is_accurate = sample.mean_error_of(results) <= error
                if is_accurate:
                    break
            if is_accurate or iterations == 2:
                label = f"size={size}, power_iterations={iterations}, {side}{_caveat(is_accurate)}"
                variants[label] = functools.partial(_solve_all, orient, solve)
    return variants


def _previous_frames(
    error: float, sample: HeldOut, leads: Sequence[list], rank: int
) -> dict[str, Callable]:
    """For each side, the narrowest start from the frame before that is as accurate."""
    variants: dict[str, Callable] = {}
    for side, orient in _SIDES.items():
        for size in _sizes(rank, sample):
            starts = [tricks.follow(map(orient, lead), size) for lead in leads]
            results = [
                _solve_on_side(orient, functools.partial(tricks.step, start, rank), a)
                for start, a in zip(starts, sample.matrices, strict=True)
            ]
            is_accurate = sample.mean_error_of(results) <= error
            if is_accurate:
                break
        label = f"size={size}, {side}{_caveat(is_accurate)}"
        variants[label] = functools.partial(_follow_all, orient, starts[0], size)
    return variants


def _sizes(rank: int, sample: HeldOut) -> list[int]:
    largest = min(sample.matrices[0].shape)
    return sorted({min(rank + extra, largest) for extra in _EXTRA_VECTORS})


def _caveat(is_accurate: bool) -> str:
    return "" if is_accurate else " (less accurate)"


def _solve_on_side(orient: Callable, solve: Callable, a: np.ndarray) -> tuple:
    """The factors of `a`, from those of `orient(a)`."""
    u, s, vt = solve(orient(a))
    return (vt.T, s, u.T) if orient is np.transpose else (u, s, vt)


def _by_lsketch(rank: int, frames: list) -> None:
    for _ in lsketch.low_rank_each(jax.random.key(0), frames, rank=rank):
        pass


def _by_peer(solve: Callable, frames: list) -> None:
    for a in frames:
        solve(a.astype(np.float32))


def _solve_all(orient: Callable, solve: Callable, frames: list) -> None:
    for a in frames:
        solve(orient(a))


def _follow_all(orient: Callable, start: Any, size: int, frames: list) -> Any:
    return tricks.follow(map(orient, frames), size, start)
