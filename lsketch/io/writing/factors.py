"""The factors of many matrices as one .npz, written while later matrices are read and solved."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.stacked_arrays import StackedArrays
from lsketch.runtime.threads import map_in_lanes

_GROUP_SIZE = 4  # handing a small result to a thread costs more than writing it
_GROUPS_WAITING = 4


def write_factors(path: Path, results: Iterable[dict], expected: int) -> dict[str, tuple[int, ...]]:
    """Stacks the named arrays of about `expected` results, and returns the shape of each stack."""
    with atomic_write(path) as file:
        archive = StackedArrays(file, expected, check_writable(path).parent)

        def write(group: list[dict]) -> None:
            for result in group:
                archive.append(result)

        writes = map_in_lanes([write], _in_groups(iter(results)), _GROUPS_WAITING)
        with contextlib.closing(writes):
            for _ in writes:
                pass
        return archive.finish()


def _in_groups(results: Iterator[dict]) -> Iterator[list[dict]]:
    while group := list(itertools.islice(results, _GROUP_SIZE)):
        yield group
