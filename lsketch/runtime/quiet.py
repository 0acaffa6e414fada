"""Silencing another library's warnings, in any number of threads."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def warnings_ignored(category: type[Warning]) -> Iterator[None]:
    """Adds one filter for the length of the block, which must be short, and then takes it out.

    `warnings.catch_warnings` puts the whole list back instead. When two threads do that out of
    order, one's filter stays for good.
    """
    filters: Any = warnings.filters
    ignoring = ("ignore", None, category, None, 0)
    filters.insert(0, ignoring)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # someone has reset the filters
            filters.remove(ignoring)
