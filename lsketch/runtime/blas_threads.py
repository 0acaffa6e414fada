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
    """The process's one limit, which several callers may hold at once."""

    holders: dict[object, int] = dataclasses.field(default_factory=dict)
    """A token for each caller, with its thread."""
    threads_before: list[tuple] = dataclasses.field(default_factory=list)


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
            _let_go(token)


def _let_go(token: object) -> None:
    if _LIMIT.holders.pop(token, None) is not None and not _LIMIT.holders:
        for blas, threads in _LIMIT.threads_before:
            _set_threads(blas, threads)


def _after_fork_in_child() -> None:
    """Only the forking thread lives on, so the others will never let go themselves."""
    _LOCK.release()
    for token, thread in list(_LIMIT.holders.items()):
        if thread != threading.get_ident():
            _let_go(token)


def _set_threads(blas: Any, count: int) -> None:
    blas.set_num_threads(count)
    # From version 3.8, threadpoolctl ignores all other threads until this one lets go.
    if hasattr(blas, "clear_controlling_thread"):
        blas.clear_controlling_thread()


@functools.cache
def _libraries(has_scipy: bool) -> list:
    """The BLAS libraries that are loaded. SciPy brings a second, so then they are found anew."""
    import threadpoolctl  # only now, since importing it sets an environment variable

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def blas_kernels() -> list[str]:
    """The processor family that each loaded BLAS has chosen its code for, or else its own name."""
    libraries = _libraries(has_scipy="scipy.linalg" in sys.modules)
    return [getattr(blas, "architecture", None) or blas.internal_api for blas in libraries]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_after_fork_in_child
    )
