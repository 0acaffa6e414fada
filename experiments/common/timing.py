"""Times several contenders fairly: in turns, and with a process for each thread setting.

Libraries that share a process slow each other down with idle threads that spin, so lsketch never
shares a process with a peer. The speed of a shared machine drifts, so the contenders alternate in
short rounds and meet the same conditions.
"""

import collections
import contextlib
import dataclasses
import functools
import multiprocessing
import os
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lsketch.core.matrices import aligned_empty
from lsketch.runtime.timing import seconds_per_call, timed

_SECONDS_PER_TURN = 0.06  # a turn repeats its call for this long, after running in
_SECONDS_TO_RUN_IN = 0.15  # after a pause, threaded code is slower for about this long
_SECONDS_TO_SETTLE = 0.15  # OpenBLAS threads spin for about a tenth of a second after a call
_MISALIGNMENT = 16  # bytes past an aligned address, at which a NumPy input starts

_prepared: dict[Any, "Task"] = {}  # in a worker process: the tasks that it runs


class Task(NamedTuple):
    """A call to time, `function(a)`. It is sent to a worker process, so it must pickle."""

    function: Callable[[Any], Any]
    a: Any
    threads: int | None = None
    """For a peer, its number of BLAS threads. lsketch runs as installed, with None."""
    on_device: bool = False
    """Whether `a` becomes a JAX array before the clock starts."""


@dataclasses.dataclass
class Comparison:
    """One line of the benchmark's table, whose speed-up is `peer_seconds / seconds`.

    Attributes:
        case: What lsketch ran, often with its accuracy. An indented case continues the line above.
        seconds: lsketch's time.
        peer: What lsketch is compared with: a tuned peer, a floor, or an allowance of time.
        peer_seconds: The time of `peer`.
        target: The least speed-up that counts as met, or None if the line has no target.
    """

    case: str
    seconds: float
    peer: str
    peer_seconds: float
    target: float | None = None

    def cells(self) -> list[str]:
        """The case, both times in ms, the speed-up, the verdict and the peer, as text."""
        ratio = self.peer_seconds / self.seconds
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:.3g}: {'met' if ratio >= self.target else 'MISSED'}"
        milliseconds = f"{1e3 * self.seconds:.2f}"
        peer_milliseconds = f"{1e3 * self.peer_seconds:.2f}"
        return [self.case, milliseconds, peer_milliseconds, f"{ratio:.2f}", verdict, self.peer]


def race(tasks: Mapping[Any, Task], *, rounds: int) -> dict[Any, float]:
    """The median seconds per call of each task, over rounds in which the tasks take turns.

    Tasks with the same `threads` share a process. Each is called once before it is timed, so no
    time includes compilation.
    """
    settings = list(dict.fromkeys(task.threads for task in tasks.values()))
    turns: dict[Any, list[float]] = {name: [] for name in tasks}
    with contextlib.ExitStack() as stack:
        workers = {threads: stack.enter_context(fresh_process()) for threads in settings}
        for name, task in tasks.items():
            workers[task.threads].submit(_prepare, name, task).result()
        for _ in range(rounds):
            for threads, worker in workers.items():
                time.sleep(_SECONDS_TO_SETTLE)
                for name, task in tasks.items():
                    if task.threads == threads:
                        turns[name].append(worker.submit(_take_turn, name).result())
    return {name: statistics.median(seconds) for name, seconds in turns.items()}


def first_and_later_seconds(tasks: Mapping[Any, Task], *, rounds: int) -> dict[Any, np.ndarray]:
    """For each task, the seconds of a process's first call and of a later call.

    Both are medians over `rounds` new processes. The task's imports are not timed.
    """
    turns: dict[Any, list] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            with fresh_process() as worker:
                turns[name].append(worker.submit(_first_and_later, task).result())
    return {name: np.median(seconds, axis=0) for name, seconds in turns.items()}


def last_of(results: Iterable) -> Any:
    """Makes all the results, and keeps only the last: keeping more would add to the time."""
    return collections.deque(results, maxlen=1).pop()


def fresh_process() -> ProcessPoolExecutor:
    """A worker that inherits no threads and no compiled code."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=_start_worker)


def peak_megabytes() -> float | None:
    """This process's peak resident memory in MiB, or None on a system other than Linux.

    It comes from /proc, because `getrusage` would report the parent's peak.
    """
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.is_file() else []
    for line in lines:
        if line.startswith("VmHWM"):
            _, kilobytes, _ = line.split()
            return int(kilobytes) / 1024
    return None


def _start_worker() -> None:
    """Makes this worker share the GPU, and exit with its parent instead of waiting forever."""
    # By default, JAX takes three quarters of a GPU's memory in each process.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _first_and_later(task: Task) -> tuple[float, float]:
    if task.threads:
        threadpool_limits(task.threads)
    time.sleep(_SECONDS_TO_SETTLE)
    first, *later = (timed(lambda: task.function(task.a))[1] for _ in range(4))
    return first, statistics.median(later)


def _prepare(name: Any, task: Task) -> None:
    a = jax.device_put(task.a) if task.on_device else _as_malloc_places_it(task.a)
    _prepared[name] = task._replace(a=a)
    # The warm-up comes before the limit, since it may load a library with threads of its own.
    task.function(a)
    threadpool_limits(task.threads)
    if task.threads and "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(task.threads)


def _as_malloc_places_it(a: Any) -> Any:
    """A copy of a NumPy array that starts 16 bytes past an aligned address.

    XLA reads an aligned array in place and copies any other. Without this, the time of compiled
    code would depend on where the array happened to lie.
    """
    if not isinstance(a, np.ndarray):
        return a
    buffer = aligned_empty((a.nbytes + _MISALIGNMENT,), np.uint8)[_MISALIGNMENT:]
    copy = buffer.view(a.dtype).reshape(a.shape, order="F" if np.isfortran(a) else "C")
    copy[...] = a
    return copy


def _take_turn(name: Any) -> float:
    call = functools.partial(_prepared[name].function, _prepared[name].a)
    return seconds_per_call(call, _SECONDS_PER_TURN, run_in=_SECONDS_TO_RUN_IN)
