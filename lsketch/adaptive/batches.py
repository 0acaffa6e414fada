"""Cuts a sequence into batches: runs of consecutive matrices that one thread solves.

Handing each small matrix to a thread by itself would take longer than solving it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.core.checks import is_traced
from lsketch.core.matrices import as_matrix, is_linear_operator, to_host
from lsketch.operators import as_solvable
from lsketch.operators.base import Operator

# The most matrices and the most entries in a batch. The Gram route reads a batch twice, so there
# it should fit in the processor's cache.
_MOST_FOR_ITERATION = 12, 2**23
_MOST_FOR_GRAM = 64, 2**22


class Batch(NamedTuple):
    """Consecutive matrices, each from `checked`."""

    start: int
    """The index of the first matrix in the sequence."""
    matrices: list


def checked(given: Any, name: str) -> Any:
    """Validates a matrix, and returns it as a NumPy or SciPy matrix or as an `Operator`."""
    if is_linear_operator(given) or isinstance(given, Operator):
        return as_solvable(given, name, allow_complex=True)
    if is_traced(given):
        raise TypeError("low_rank_each runs from Python: under jit, scan lsketch.adaptive.update.")
    return to_host(as_matrix(given, name, allow_complex=True))


def in_batches(
    matrices: Iterable, plan: Plan, name_of: Callable[[int], str], must_copy: bool
) -> Iterator[Batch]:
    """Checks the matrices and groups them. The cuts depend only on the plan, and not on timing.

    Set `must_copy` if the source may fill one buffer again and again. If the source fails, the
    matrices before the failure are still yielded first.
    """
    most, entries = _MOST_FOR_GRAM if plan.suits_gram else _MOST_FOR_ITERATION
    capacity = min(entries // (plan.n * plan.d), most)
    batch = Batch(0, [])
    try:
        for index, given in enumerate(matrices):
            a = checked(given, name_of(index))
            plan.check_fits(a, name_of(index))
            is_operator = isinstance(a, Operator)
            if must_copy and not is_operator:
                a = a.copy("K") if isinstance(a, np.ndarray) else a.copy()
            batch.matrices.append(a)
            # The first batches are short, so that the first results come at once. An operator
            # cannot be copied, so it is solved before the next one is asked for.
            if is_operator or len(batch.matrices) >= min(capacity, 1 + batch.start // 4):
                yield batch
                batch = Batch(index + 1, [])
    except Exception:
        if batch.matrices:
            yield batch
        raise
    if batch.matrices:
        yield batch
