"""Silencing another library's warnings, in any number of threads."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def warnings_ignored(category: type[Warning]) -> Iterator[None]:
    """Ignores warnings of this category during the block: in all threads, so keep the block short.

    It inserts one filter, and later removes it. `warnings.catch_warnings` restores the whole list
    of filters instead, and if two threads do that out of order, a filter stays for good.
    Since Python 3.14 the filters may belong to a context. That list is then not the one in use, and
    `catch_warnings` is safe.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        with warnings.catch_warnings(action="ignore", category=category):
            yield
        return
    filters: Any = warnings.filters
    ignoring = ("ignore", None, category, None, 0)
    filters.insert(0, ignoring)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # someone has reset the filters
            filters.remove(ignoring)
