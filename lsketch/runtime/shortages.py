"""Recognising a lack of memory, which libraries report in many ways."""

import errno
import re

_SIGNS = re.compile(
    r"out of memory|not enough memory|insufficient memory|(cannot|can't|unable to) allocate"
    r"|memory allocation failed|bad_alloc|_MEM_ERROR|RESOURCE_EXHAUSTED|failed to map segment"
    r"|can't start new thread",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error, or the one that it was raised from, means that memory ran out."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # Our own refusals are ValueErrors, and may quote a file's name or its text.
    quotes_input = isinstance(error, ValueError) or getattr(error, "filename", None)
    if not quotes_input and _SIGNS.search(str(error)):
        return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)
