"""Work in threads: ahead of its consumer, or on the parts of one matrix."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_BYTES_PER_THREAD = 2**23
_MOST_THREADS = 8  # beyond this, memory is the limit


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

    started = [_pool().submit(quietly, stretch) for stretch in others]
    return [quietly(own)] + [future.result() for future in started]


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

    def start_each() -> Iterator[Future]:
        for index, item in enumerate(items):
            lane = index % len(threads)
            yield threads[lane].submit(work, lane, item)

    try:
        for future in _a_few_ahead(start_each(), ahead):
            yield future.result()
    finally:
        for thread in threads:
            thread.shutdown(wait=False, cancel_futures=True)
        for thread in threads:
            thread.shutdown()


def _a_few_ahead(started: Iterator[Future], ahead: int) -> Iterator[Future]:
    pending: collections.deque[Future] = collections.deque()
    try:
        for future in started:
            pending.append(future)
            while pending and (len(pending) == ahead or pending[0].done()):
                yield pending.popleft()
    except Exception:  # of the source, which counts only after the items before it
        yield from pending
        raise
    yield from pending


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "lsketch")
