"""Keeping BLAS to one thread while lsketch's own threads, or XLA's, use the cores.

Some libraries have one thread count for the process. MKL, and OpenBLAS on OpenMP, have one for each
thread, which only that thread can change.
"""

import contextlib
import functools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

# A swap sets a library's thread count, and returns the value that undoes this.
_Swap = Callable[[int], int]
_BLAS_NAME = re.compile("blas|blis|mkl|lapack", re.IGNORECASE)


class _Limit:
    """A limit on BLAS's threads, which several callers may hold at once."""

    def __init__(self) -> None:
        self.holders: dict[object, int] = {}
        """Maps a token for each caller to the identifier of the caller's thread."""
        self.before: list[tuple[_Swap, int]] = []
        """What to restore when the last holder leaves."""

    def hold(self, token: object, swaps: list[_Swap]) -> None:
        self.holders[token] = threading.get_ident()
        if not self.before:
            for swap in swaps:
                self.before.append((swap, swap(1)))

    def release(self, token: object) -> None:
        self.holders.pop(token, None)
        # The last goes first, because two libraries may share the count of one OpenMP runtime.
        while self.before and not self.holders:
            swap, count = self.before.pop()
            swap(count)


class _ThreadLimit(_Limit, threading.local):
    """A separate limit in each thread, which therefore needs no lock."""


_LOCK = threading.Lock()
_PROCESS_LIMIT = _Limit()
_THREAD_LIMIT = _ThreadLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread inside the block. Also a decorator.

    A count for the process returns when the last caller, in any thread, has left. A count for each
    thread returns when the last caller in that thread has.

    After a LAPACK call, idle BLAS threads spin on the cores that XLA's products need next. On
    two cores that halves the speed of learning.
    """
    token = object()
    of_process, of_thread = _swaps("scipy.linalg" in sys.modules)
    try:
        if of_process:
            with _LOCK:
                _PROCESS_LIMIT.hold(token, of_process)
        if of_thread:
            _THREAD_LIMIT.hold(token, of_thread)
        yield
    finally:
        if of_thread:
            _THREAD_LIMIT.release(token)
        if of_process:
            with _LOCK:
                _PROCESS_LIMIT.release(token)


def for_a_worker(function: Callable) -> Callable:
    """Makes `function` first limit its own thread's BLAS, for good: the thread must be ours."""
    _, of_thread = _swaps("scipy.linalg" in sys.modules)

    def limited(*arguments: Any) -> Any:
        for swap in of_thread:
            swap(1)
        return function(*arguments)

    return limited if of_thread else function


def _after_fork_in_child() -> None:
    """Releases the holds of all threads but the forking one, since they do not exist in a child."""
    _LOCK.release()
    for token, thread in list(_PROCESS_LIMIT.holders.items()):
        if thread != threading.get_ident():
            _PROCESS_LIMIT.release(token)
    for swap, _ in _THREAD_LIMIT.before:  # LLVM's OpenMP starts afresh in a child
        swap(1)


@functools.cache
def _swaps(has_scipy: bool) -> tuple[list[_Swap], list[_Swap]]:
    """The swaps that act on the whole process, and those that act on the calling thread."""
    of_process, of_thread = [], []
    with _LOCK:  # a fork must not interrupt the search for libraries
        for blas in _libraries(has_scipy):
            if swap := _thread_swap(blas):
                of_thread.append(swap)
            else:
                of_process.append(_process_swap(blas))
    return of_process, of_thread


def _thread_swap(blas: Any) -> _Swap | None:
    """The swap for the calling thread's count, or None if the count belongs to the process.

    Before version 3.7, threadpoolctl sets the process's count, which the user may then have fixed.
    OpenBLAS on OpenMP has such a count only from 0.3.34.
    """
    import threadpoolctl

    is_local, library = _numbers(threadpoolctl.__version__) >= [3, 7], blas.dynlib
    if blas.internal_api == "mkl" and is_local:
        # It returns 0 for a thread that follows the process's count, and so restores that too.
        return library.MKL_Set_Num_Threads_Local
    is_on_openmp = blas.internal_api == "openblas" and blas.threading_layer == "openmp"
    is_reachable = is_on_openmp and hasattr(library, "omp_set_num_threads")  # not so on Windows
    if is_reachable and (is_local or _numbers(blas.version or "") < [0, 3, 34]):
        return _swap_by(library.omp_get_max_threads, library.omp_set_num_threads)
    return None


def _process_swap(blas: Any) -> _Swap:
    # OpenBLAS is called directly. From version 3.8, threadpoolctl takes several times as long, and
    # ignores all threads but the first that sets a count.
    if blas.internal_api == "openblas":
        for name in blas.check_symbols:
            if "_get_num_threads" in name and hasattr(blas.dynlib, name):
                return _swap_by(blas.dynlib[name], blas.dynlib[name.replace("_get_", "_set_")])
    return _swap_by(blas.get_num_threads, blas.set_num_threads)


def _swap_by(get_count: Callable[[], int], set_count: Callable[[int], Any]) -> _Swap:
    def swap(count: int) -> int:
        if (before := get_count()) != count:
            set_count(count)
        return before

    return swap


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


@functools.cache
def _libraries(has_scipy: bool) -> list:
    """Controllers for the BLAS libraries that are loaded.

    `has_scipy` is only a key for the cache: importing SciPy loads a second BLAS.
    """
    import threadpoolctl  # imported late, since importing it sets an environment variable

    class Controller(threadpoolctl.ThreadpoolController):
        # Resolving the links of every loaded library would take as long as a small SVD. Should
        # threadpoolctl rename this method, that only takes as long again.
        def _make_controller_from_path(self, filepath: str) -> None:
            if _BLAS_NAME.search(filepath):
                super()._make_controller_from_path(filepath)

    return [blas for blas in Controller().lib_controllers if blas.user_api == "blas"]


def blas_kernels() -> list[str]:
    """For each loaded BLAS, the processor family of its kernels, or else the library's name."""
    libraries = _libraries("scipy.linalg" in sys.modules)
    return [getattr(blas, "architecture", None) or blas.internal_api for blas in libraries]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_after_fork_in_child
    )
