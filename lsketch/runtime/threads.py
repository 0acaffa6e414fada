"""The library's two uses of threads, and the count of cores that they share.

`over_pieces` splits one computation, such as a product, into slices. `map_round_robin` processes a
sequence of items, a few ahead of the consumer of their results.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import re
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from lsketch.core.matrices import is_x64_on
from lsketch.runtime.blas_threads import for_a_worker
from lsketch.runtime.signals import signals_held

Item = TypeVar("Item")
Result = TypeVar("Result")

_BYTES_PER_PIECE = 2**22  # the least work that `over_pieces` gives to a slice
_MOST_THREADS = 8  # more would only wait for memory
_CORES: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)

_PROCESS = Path("/proc/self")


def cores() -> int:
    """How many cores this thread's work may use: as set by `using_cores`, or up to eight.

    The default keeps within the affinity mask, a container's quota and `OMP_NUM_THREADS`.
    """
    if chosen := _CORES.get():
        return chosen
    has_affinity = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(visible, cpu_limit(), _MOST_THREADS)


@contextlib.contextmanager
def using_cores(count: int | None) -> Iterator[None]:
    """Sets `cores` for the work that this thread starts inside the block."""
    token = _CORES.set(count)
    try:
        yield
    finally:
        _CORES.reset(token)


class _Job:
    """A call in another thread. Unlike with a bare future, Ctrl-C cannot leave a lock taken."""

    def __init__(self, pool: ThreadPoolExecutor, function: Callable, *arguments: Any) -> None:
        self._finished: SimpleQueue[Future] = SimpleQueue()
        function = for_a_worker(function)
        with signals_held():
            pool.submit(function, *arguments).add_done_callback(self._finished.put)

    def is_done(self) -> bool:
        return not self._finished.empty()

    def take_result(self) -> Any:
        """Waits for the result, which can be taken once."""
        return self._finished.get().result()


def over_pieces(
    function: Callable[[slice], Result], length: int, nbytes: int, most: int = _MOST_THREADS
) -> list[Result]:
    """The results of `function` on consecutive slices of `range(length)`, computed in parallel.

    There are at most `most` slices, and fewer if `nbytes`, the size of the data, is small. The cuts
    depend only on the arguments, so the rounding does not depend on the machine, unless `most`
    does. The caller's `np.errstate` holds in all threads.
    """
    count = max(min(nbytes // _BYTES_PER_PIECE, most, length), 1)
    if count == 1:
        return [function(slice(0, length))]
    # Rounded down to a power of two, the count divides evenly among most machines' cores.
    count = 2 ** (count.bit_length() - 1)
    pieces, settings = _even_slices(length, count), np.geterr()

    def work(assigned: slice) -> list[Result]:
        with np.errstate(**settings):
            return [function(piece) for piece in pieces[assigned]]

    own, *others = _even_slices(count, min(count, cores()))
    started = [_Job(_pool(), work, assigned) for assigned in others]
    return work(own) + [result for job in started for result in job.take_result()]


def _even_slices(length: int, count: int) -> list[slice]:
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


def map_round_robin(
    functions: Sequence[Callable[[Item], Result]], items: Iterable[Item], ahead: int
) -> Generator[Result, None, None]:
    """Applies the functions to the items in rotation, each function in a thread of its own.

    Item i goes to function `i % len(functions)`. A function gets its items in order and one at a
    time, so it may keep state. Functions share threads if there are fewer cores, and divide the
    cores among them if there are more. Results and errors come in the order of the items, of which
    at most `ahead` are under way. The items are read in the caller's thread, and with one core or
    `ahead=0` they are processed there too. Closing or dropping the generator ends the threads.
    """
    if ahead == 0 or cores() == 1:
        yield from (apply(item) for apply, item in zip(itertools.cycle(functions), items))
        return
    threads = [ThreadPoolExecutor(1, "lsketch") for _ in range(min(len(functions), cores()))]
    cores_each, has_x64 = cores() // len(threads), is_x64_on()

    def work(turn: int, item: Item) -> Result:
        jax = sys.modules.get("jax")  # x64 is set for each thread, so the caller's is repeated
        with using_cores(cores_each), jax.enable_x64(has_x64) if jax else contextlib.nullcontext():
            return functions[turn](item)

    def start_each() -> Iterator[_Job]:
        for index, item in enumerate(items):
            turn = index % len(functions)
            yield _Job(threads[turn % len(threads)], work, turn, item)

    is_python_ending = sys.is_finalizing  # bound early, as Python's exit may clear the name `sys`
    process = os.getpid()
    try:
        for job in _a_few_ahead(start_each(), ahead):
            if os.getpid() != process:
                raise RuntimeError(
                    "This iteration began before a fork, and its threads stayed in the parent: "
                    "begin a new one in the child."
                )
            yield job.take_result()
    finally:
        if not is_python_ending():  # at exit, Python has ended the threads already
            with signals_held():
                for thread in threads:
                    thread.shutdown(wait=False, cancel_futures=True)
            for thread in threads:
                thread.shutdown()


def _a_few_ahead(started: Iterator[_Job], ahead: int) -> Iterator[_Job]:
    """Yields the jobs in order, and keeps up to `ahead` under way. Reading `started` starts one."""
    pending: collections.deque[_Job] = collections.deque()
    try:
        for job in started:
            pending.append(job)
            while pending and (len(pending) == ahead or pending[0].is_done()):
                yield pending.popleft()
    except Exception:  # an error in reading an item must follow the results of earlier items
        yield from pending
        raise
    yield from pending


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "lsketch")


# The limits that a container and the environment put on the cores of this process


@functools.cache
def cpu_limit() -> int:
    """The least of the cgroups' quotas and `OMP_NUM_THREADS`, or a huge number without any."""
    limits = [*map(_quota, _cgroups()), _omp_num_threads()]
    return min((limit for limit in limits if limit > 0), default=sys.maxsize)


def _omp_num_threads() -> int:
    """The variable's first number, or 0."""
    value = os.environ.get("OMP_NUM_THREADS", "")
    # A local Dask cluster sets both variables for its workers, and leaves them in its caller too.
    # Only the environment that a process started with tells the two apart.
    is_from_dask = "distributed" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ
    if is_from_dask and (at_start := _read(_PROCESS / "environ")):
        value = f"\0{at_start}".partition("\0OMP_NUM_THREADS=")[2].partition("\0")[0]
    with contextlib.suppress(ValueError):
        return int(value.partition(",")[0])
    return 0


def _cgroups() -> Iterator[Path]:
    """The folders of this process's cgroups for the CPU, and of their visible ancestors."""
    groups, mounts = _read(_PROCESS / "cgroup"), _read(_PROCESS / "mountinfo")
    for controllers, group in re.findall(r"^\d+:(.*?):(.*)", groups, re.MULTILINE):
        if controllers and "cpu" not in controllers.split(","):
            continue
        kind = r"cgroup \S+ (?:\S+,)?cpu\b" if controllers else "cgroup2 "
        for mount in re.findall(rf"^\S+ \S+ \S+ (\S+) (\S+) .* - {kind}", mounts, re.MULTILINE):
            # A container may have only its own branch of the tree mounted, from `root` down.
            root, folder = map(_unescaped, mount)
            if Path(group).is_relative_to(root) and ".." not in Path(group).parts:
                own = Path(group).relative_to(root)
                yield from (Path(folder, each) for each in (own, *own.parents))


def _unescaped(path: str) -> str:
    """The table of mounts has octal codes for spaces and backslashes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _quota(cgroup: Path) -> int:
    """The cgroup's quota in cores, rounded up, or 0. Version 2 has one file, and version 1 two."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    words = [word for name in names for word in _read(cgroup / name).split()]
    with contextlib.suppress(ValueError, ZeroDivisionError):
        quota, period = map(int, words)
        return -(-quota // period)
    return 0


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads, and may be given limits of its own.
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=cpu_limit.cache_clear)
