"""The benchmark's part `engine`: the start-up of `low_rank_each`, and the speed of its routes.

The route through the learned sketch is timed against the same code with the sketch turned off, and
the route through the Gram matrix against a NumPy script.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, fresh_process, last_of, race
from lsketch import adaptive
from lsketch.adaptive.chains import solve_each
from lsketch.adaptive.plan import SequenceRoute, make_plan
from lsketch.backend.transfer import to_jax
from lsketch.core.text import size_text
from lsketch.runtime.timing import timed

# The targets: the most seconds to a first result, the most seconds to compile `adaptive.update`,
# and the least speed-up from the sketch wherever the engine chooses to use one.
_FIRST_RESULT_SECONDS = 0.3
_COMPILING_SECONDS = 10
_LEAST_SHARE = 0.95

_SHORT_RANK = 10  # the rank for matrices with a short side
_WINDOW = 60  # consecutive frames in one such matrix, each as a column


def compare_routes(name: str, frames: list, rank: int, rounds: int) -> list[Comparison]:
    """Times the first result of `low_rank_each`, and a frame with and without the sketch."""
    announce(f"Timing the engine on {name}")
    case = f"low_rank_each, {name}, {size_text(frames[0].shape)}"
    with fresh_process() as worker:
        first = worker.submit(_seconds_to_first_result, frames[:2], rank).result()
    rows = [
        Comparison(f"{case}: the first result", first, "its allowance", _FIRST_RESULT_SECONDS, 1)
    ]
    size = make_plan(frames[0], rank, False, for_numpy=False).size
    if not size:
        return rows
    routes: list[SequenceRoute] = ["previous", "sketch"]
    tasks = {x: Task(functools.partial(_solve_all, rank, x), frames) for x in routes}
    seconds = {route: total / len(frames) for route, total in race(tasks, rounds=rounds).items()}
    is_used = make_plan(frames[0], rank, False, for_numpy=True).size > 0
    case = f"  a frame, with a sketch of size {size}, which it {'uses' if is_used else 'avoids'}"
    target = _LEAST_SHARE if is_used else None
    return [*rows, Comparison(case, seconds["sketch"], "no sketch", seconds["previous"], target)]


def compare_with_gram_script(frames: list, patches: int, rounds: int) -> list[Comparison]:
    """Times `low_rank_each` against `eigh` of the Gram matrix, on matrices with a short side.

    Each matrix holds a square of the video, with a row for each pixel and a column for each frame.
    One stack has a few large squares, and the other has `patches` small ones.
    """
    grey = np.stack([frame[1::3].T for frame in frames]).astype(np.float32)  # the green channel
    count, height, width = grey.shape
    rng, length = np.random.default_rng(0), min(_WINDOW, count)

    def cut(side: int, step: int) -> np.ndarray:
        t, y, x = rng.integers([count - length + 1, *np.maximum([height - side, width - side], 1)])
        window = grey[t : t + length, y : y + side : step, x : x + side : step]
        return np.ascontiguousarray(window.reshape(length, -1).T)

    rows = []
    for stack in (
        np.stack([cut(600, 5) for _ in range(60)]),
        np.stack([cut(11, 1) for _ in range(patches)]),
    ):
        announce(f"Timing the Gram matrix on {size_text(stack.shape)}")
        rank = min(_SHORT_RANK, length - 1)
        tasks: dict = {"lsketch": Task(functools.partial(_by_lsketch, rank), stack)}
        scripts = {"one by one": _by_eigh_in_a_loop, "all at once": _by_eigh}
        for label, script in scripts.items():
            tasks |= at_each_thread_count(label, functools.partial(script, rank), stack)
        seconds = race(tasks, rounds=rounds)
        best = best_time(seconds, list(scripts))
        peer = f"eigh of the Gram matrix in float32, {best.name}, threads={best.threads}"
        case = f"low_rank_each, {size_text(stack.shape)}, rank {rank}"
        rows.append(Comparison(case, seconds["lsketch"], peer, best.seconds, target=1))
    return rows


def time_compiling(shape: tuple[int, int], rank: int) -> Comparison:
    """Times the compilation of `adaptive.update` under `jit`, in a new process."""
    with fresh_process() as worker:
        seconds = worker.submit(_seconds_to_compile, shape, rank).result()
    case = f"compiling adaptive.update, {size_text(shape)}"
    return Comparison(case, seconds, "its allowance", _COMPILING_SECONDS, target=1)


def _seconds_to_first_result(frames: Sequence, rank: int) -> float:
    key = jax.random.key(0)
    return timed(lambda: next(lsketch.low_rank_each(key, frames, rank=rank)))[1]


def _seconds_to_compile(shape: tuple[int, int], rank: int) -> float:
    a = np.random.default_rng(0).random(shape, np.float32)
    state = adaptive.init(jax.random.key(0), a, rank=rank)
    return timed(lambda: jax.jit(adaptive.update).lower(state, a).compile())[1]


def _solve_all(rank: int, route: SequenceRoute, frames: list) -> Any:
    """Does what `low_rank_each` does, but on a given route, which is not public."""
    options: dict = {"rank": rank, "tolerance": 0.005, "center": False, "must_copy": False}
    random = np.random.default_rng(0)
    solved = solve_each(random, frames, str, route=route, convert=to_jax, **options)
    factors, _ = last_of(solved)
    return factors


def _by_lsketch(rank: int, stack: np.ndarray) -> Any:
    return last_of(lsketch.low_rank_each(jax.random.key(0), stack, rank=rank))


def _by_eigh(rank: int, a: np.ndarray) -> tuple[Any, Any, Any]:
    squares, axes = np.linalg.eigh(a.mT @ a)
    s, v = np.sqrt(np.maximum(squares[..., : -rank - 1 : -1], 1e-12)), axes[..., : -rank - 1 : -1]
    return a @ (v / s[..., None, :]), s, v.mT


def _by_eigh_in_a_loop(rank: int, stack: np.ndarray) -> tuple:
    return last_of(_by_eigh(rank, a) for a in stack)
