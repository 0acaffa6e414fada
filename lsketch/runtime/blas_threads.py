"""Keeping BLAS to one thread while lsketch's own threads, or XLA's, use the cores."""

import contextlib
import dataclasses
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any


@dataclasses.dataclass
class _Limit:
    """The process-wide limit on BLAS's threads, which several callers may hold at once."""

    holders: dict[object, int] = dataclasses.field(default_factory=dict)
    """Maps a token for each caller to the identifier of the caller's thread."""
    threads_before: list[tuple] = dataclasses.field(default_factory=list)
    """Each BLAS library, with the thread count to restore when the last holder leaves."""


_LOCK = threading.Lock()
_LIMIT = _Limit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread until the last caller, in any thread, has left. Also a decorator.

    After a LAPACK call, idle BLAS threads spin on the cores that XLA's products need next. On
    two cores that halves the speed of learning.
    """
    token = object()
    with _LOCK:
        if not _LIMIT.holders:
            libraries = _libraries(has_scipy="scipy.linalg" in sys.modules)
            _LIMIT.threads_before = [(blas, blas.get_num_threads()) for blas in libraries]
            for blas in libraries:
                _set_threads(blas, 1)
        _LIMIT.holders[token] = threading.get_ident()
    try:
        yield
    finally:
        with _LOCK:
            _release(token)


def _release(token: object) -> None:
    if _LIMIT.holders.pop(token, None) is not None and not _LIMIT.holders:
        for blas, threads in _LIMIT.threads_before:
            _set_threads(blas, threads)


def _after_fork_in_child() -> None:
    """Releases the holds of all threads but the forking one, since they do not exist in a child."""
    _LOCK.release()
    for token, thread in list(_LIMIT.holders.items()):
        if thread != threading.get_ident():
            _release(token)


def _set_threads(blas: Any, count: int) -> None:
    blas.set_num_threads(count)
    # From version 3.8, threadpoolctl ignores other threads' settings until this thread clears it.
    if hasattr(blas, "clear_controlling_thread"):
        blas.clear_controlling_thread()


@functools.cache
def _libraries(has_scipy: bool) -> list:
    """Controllers for the BLAS libraries that are loaded.

    `has_scipy` is only a key for the cache: importing SciPy loads a second BLAS.
    """
    import threadpoolctl  # imported late, since importing it sets an environment variable

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def blas_kernels() -> list[str]:
    """For each loaded BLAS, the processor family of its kernels, or else the library's name."""
    libraries = _libraries(has_scipy="scipy.linalg" in sys.modules)
    return [getattr(blas, "architecture", None) or blas.internal_api for blas in libraries]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_after_fork_in_child
    )
