"""Work in threads: ahead of its consumer, or on the parts of one matrix."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from lsketch.core.parallel.signals import signals_held

Item = TypeVar("Item")
Result = TypeVar("Result")

_BYTES_PER_THREAD = 2**23
_MOST_THREADS = 8  # beyond this, memory is the limit


class _Job:
    """A call in another thread. Unlike with a bare future, Ctrl-C cannot leave a lock taken."""

    def __init__(self, pool: ThreadPoolExecutor, function: Callable, *arguments: Any) -> None:
        self._finished: SimpleQueue[Future] = SimpleQueue()
        with signals_held():
            pool.submit(function, *arguments).add_done_callback(self._finished.put)

    def is_done(self) -> bool:
        return not self._finished.empty()

    def take_result(self) -> Any:
        """Waits for the result, which can be taken once."""
        return self._finished.get().result()


def over_stretches(function: Callable[[slice], Result], length: int, nbytes: int) -> list[Result]:
    """Cuts `range(length)` into a slice for each core that `nbytes` of work can keep busy.

    As in XLA, a NaN or an overflow gives no warning, and shows in the results.
    """
    threads = min(nbytes // _BYTES_PER_THREAD, os.cpu_count() or 1, _MOST_THREADS, length)
    threads = max(threads, 1)
    ends = [length * part // threads for part in range(threads + 1)]
    own, *others = (slice(start, stop) for start, stop in itertools.pairwise(ends))

    def quietly(stretch: slice) -> Result:
        with np.errstate(all="ignore"):
            return function(stretch)

    started = [_Job(_pool(), quietly, stretch) for stretch in others]
    return [quietly(own)] + [job.take_result() for job in started]


def map_in_lanes(
    functions: Sequence[Callable[[Item], Result]], items: Iterable[Item], ahead: int
) -> Generator[Result, None, None]:
    """Deals the items out to the functions in turn, each in a thread of its own.

    Results and errors come in the order of the items, of which at most `ahead` are under way. The
    items are read in the caller's thread. Closing or dropping the generator ends the threads.
    """
    threads = [ThreadPoolExecutor(1, "lsketch") for _ in functions]
    has_x64 = jax.enable_x64.value

    def work(lane: int, item: Item) -> Result:
        with jax.enable_x64(has_x64):  # the caller's context does not reach another thread
            return functions[lane](item)

    def start_each() -> Iterator[_Job]:
        for index, item in enumerate(items):
            lane = index % len(threads)
            yield _Job(threads[lane], work, lane, item)

    try:
        for job in _a_few_ahead(start_each(), ahead):
            yield job.take_result()
    finally:
        with signals_held():
            for thread in threads:
                thread.shutdown(wait=False, cancel_futures=True)
        for thread in threads:
            thread.shutdown()


def _a_few_ahead(started: Iterator[_Job], ahead: int) -> Iterator[_Job]:
    pending: collections.deque[_Job] = collections.deque()
    try:
        for job in started:
            pending.append(job)
            while pending and (len(pending) == ahead or pending[0].is_done()):
                yield pending.popleft()
    except Exception:  # of the source, which counts only after the items before it
        yield from pending
        raise
    yield from pending


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "lsketch")
