"""Keeping BLAS to one thread while XLA works."""

import contextlib
import dataclasses
import functools
import importlib
import threading
from collections.abc import Iterator


@dataclasses.dataclass
class _Limit:
    """The process's one limit, which several callers may hold at once."""

    holders: int = 0
    threads_before: list[int] = dataclasses.field(default_factory=list)


_LOCK = threading.Lock()
_LIMIT = _Limit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread until the last caller, in any thread, has left. Also a decorator.

    After a LAPACK call, idle BLAS threads spin on the cores that XLA's products need next. On
    two cores that halves the speed of learning.
    """
    with _LOCK:
        if _LIMIT.holders == 0:
            _LIMIT.threads_before = [blas.get_num_threads() for blas in _libraries()]
            for blas in _libraries():
                blas.set_num_threads(1)
        _LIMIT.holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _LIMIT.holders -= 1
            if _LIMIT.holders == 0:
                for blas, threads in zip(_libraries(), _LIMIT.threads_before, strict=True):
                    blas.set_num_threads(threads)


@functools.cache
def _libraries() -> list:
    import threadpoolctl  # only now, since importing it sets an environment variable

    importlib.import_module("scipy.linalg")  # loads the BLAS that JAX calls
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
