"""Calling the NetCDF library, which crashes if two threads enter it at once."""

import collections
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from lsketch.core.extras import import_extra
from lsketch.runtime.quiet import warnings_ignored

_left_open: collections.deque[Any] = collections.deque()


def netcdf4() -> ModuleType:
    """The library's Python interface."""
    with warnings_ignored(RuntimeWarning):  # a harmless one about the size of NumPy's arrays
        return import_extra("netCDF4", "netcdf")


@contextlib.contextmanager
def netcdf_lock() -> Iterator[None]:
    """Keeps other threads out of the library, xarray's too. It cannot be nested."""
    with _lock():
        try:
            yield
        finally:
            while _left_open:
                _left_open.pop().close()


@contextlib.contextmanager
def open_dataset(path: Path) -> Iterator[Any]:
    """An open file. Hold `netcdf_lock` for each use of it, but never across a `yield`."""
    library = netcdf4()
    with netcdf_lock():
        root = library.Dataset(path.absolute())  # a relative name could pass for a URL
    lock = _lock()
    may_wait = True
    try:
        yield root
    except GeneratorExit:
        # The garbage collector may end a dropped pass in the very thread that holds the lock.
        # Waiting would then never end, so our next call closes the file.
        may_wait = not any(part.locked() for part in lock.locks)
        raise
    finally:
        if may_wait:
            with lock:
                root.close()
        else:
            _left_open.append(root)


def _lock() -> Any:
    return import_extra("xarray", "netcdf").backends.netCDF4_.NETCDF4_PYTHON_LOCK


# A forked child must not inherit the lock, or a half-done call, from a thread that it lacks.
if hasattr(os, "register_at_fork"):
    import_extra("h5py", "netcdf")  # then a fork takes its lock after this one, as readers do
    os.register_at_fork(
        before=_lock().acquire, after_in_parent=_lock().release, after_in_child=_lock().release
    )
