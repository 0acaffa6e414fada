"""The factors of many matrices as one .npz, written while later matrices are read and solved."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from lsketch.core.parallel.threads import map_in_lanes
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.stacked_arrays import StackedArrays

_MOST_WAITING = 16


def write_factors(path: Path, results: Iterable[dict], expected: int) -> dict[str, tuple[int, ...]]:
    """Stacks the named arrays of about `expected` results, and returns the shape of each stack."""
    with atomic_write(path) as file:
        archive = StackedArrays(file, expected, check_writable(path).parent)
        with contextlib.closing(map_in_lanes([archive.append], results, _MOST_WAITING)) as writes:
            for _ in writes:
                pass
        return archive.finish()
