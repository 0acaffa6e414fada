"""The benchmark's part `each`: `low_rank_each` on decoded frames, with its learning."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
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
_LEAD = 4  # frames that lead up to a sampled one
_TIMED_FRAMES = 12
_EXTRA_VECTORS = (4, 12, 20, 28, 44)
_TARGET = 5
_TARGET_ON_OWN_KERNELS = 1.3


def compare_sequences(name: str, frames: list, rank: int, rounds: int) -> list[Comparison]:
    """Every contender starts from the uint8 frames. The others are tuned to lsketch's error."""
    count = max(_SAMPLE_ENTRIES // frames[0].size, _LEAST_SAMPLE)
    places = np.unique(np.linspace(_LEAD, len(frames) - 1, count).astype(int))
    sample = HeldOut([frames[place] for place in places], rank)
    results = lsketch.low_rank_each(jax.random.key(0), frames, rank=rank)
    chosen = [factors for index, factors in enumerate(results) if index in places]
    ours = (x._replace(s=x.s * scale) for x, scale in zip(chosen, sample.scales, strict=True))
    error = sample.mean_error(lambda _: next(ours))

    tasks, run = {"lsketch": Task(functools.partial(_each, rank), frames)}, frames[:_TIMED_FRAMES]
    peers = []
    for peer, (setting, task) in tuned_peers(error, sample, rank).items():
        peers.append(label := f"{peer}, {setting}, threads={task.threads}")
        tasks[label] = Task(functools.partial(_as_floats, setting), run, task.threads)
    announce("Tuning the two ways without learning")
    leads = [frames[place - _LEAD : place] for place in places]
    own = {
        "a random sketch": _random_sketches(error, sample, rank),
        "the previous frame": _previous_frames(error, sample, leads, rank),
    }
    for ways in own.values():
        tasks |= {label: Task(function, run) for label, function in ways.items()}

    announce(f"Timing all on {name}")
    seconds = {x: total / len(tasks[x].a) for x, total in race(tasks, rounds=rounds).items()}

    def against(case: str, label: str, target: float | None = None) -> Comparison:
        return Comparison(case, seconds["lsketch"], label, seconds[label], target)

    case = (
        f"low_rank_each, {name}, {size_text(frames[0].shape)}, rank {rank}, error {error:.4f}, "
        f"{results.refined} of {len(frames)} refined"
    )
    first, *others = sorted(peers, key=seconds.__getitem__)
    return [
        against(case, first, _TARGET),
        *(against("  and", label) for label in others),
        *(
            against(f"  and {way}", min(ways, key=seconds.__getitem__), _TARGET_ON_OWN_KERNELS)
            for way, ways in own.items()
        ),
    ]


def _random_sketches(error: float, sample: HeldOut, rank: int) -> dict[str, Callable]:
    """For each side and count of iterations, the narrowest that is as accurate."""
    ways: dict[str, Callable] = {}
    for side, turn in _SIDES.items():
        for iterations in (1, 2):
            for size in _sizes(rank, sample):
                sketch = lsketch.count_sketch(
                    jax.random.key(0), size, len(turn(sample.matrices[0]))
                )
                solve = functools.partial(
                    lsketch.low_rank, sketch, rank=rank, power_iterations=iterations
                )
                if is_accurate := sample.mean_error(_on_side(turn, solve)) <= error:
                    break
            if is_accurate or iterations == 2:
                label = f"size={size}, power_iterations={iterations}, {side}{_unless(is_accurate)}"
                ways[label] = functools.partial(_solve_all, turn, solve)
    return ways


def _previous_frames(
    error: float, sample: HeldOut, leads: Sequence[list], rank: int
) -> dict[str, Callable]:
    """For each side, the narrowest start from the frame before that is as accurate."""
    ways: dict[str, Callable] = {}
    for side, turn in _SIDES.items():
        for size in _sizes(rank, sample):
            starts = [tricks.follow(map(turn, lead), size) for lead in leads]
            steps = (functools.partial(tricks.step, start, rank) for start in starts)
            if is_accurate := sample.mean_error(_in_turn(turn, steps)) <= error:
                break
        follow = functools.partial(_follow_all, turn, starts[0], size)
        ways[f"size={size}, {side}{_unless(is_accurate)}"] = follow
    return ways


_SIDES: dict[str, Callable] = {"rows": np.asarray, "scan lines": np.transpose}


def _sizes(rank: int, sample: HeldOut) -> list[int]:
    return sorted({min(rank + extra, *sample.matrices[0].shape) for extra in _EXTRA_VECTORS})


def _unless(is_accurate: bool) -> str:
    return "" if is_accurate else " (less accurate)"


def _on_side(turn: Callable, solve: Callable) -> Callable:
    def solved(a: np.ndarray) -> tuple:
        u, s, vt = solve(turn(a))
        return (vt.T, s, u.T) if turn is np.transpose else (u, s, vt)

    return solved


def _in_turn(turn: Callable, solvers: Iterable[Callable]) -> Callable:
    """A solver that uses the next of `solvers` for each matrix."""
    remaining = iter(solvers)
    return lambda a: _on_side(turn, next(remaining))(a)


def _each(rank: int, frames: list) -> None:
    collections.deque(lsketch.low_rank_each(jax.random.key(0), frames, rank=rank), maxlen=0)


def _as_floats(solve: Callable, frames: list) -> None:
    for a in frames:
        solve(a.astype(np.float32))


def _solve_all(turn: Callable, solve: Callable, frames: list) -> None:
    for a in frames:
        solve(turn(a))


def _follow_all(turn: Callable, start: Any, size: int, frames: list) -> Any:
    return tricks.follow(map(turn, frames), size, start)
