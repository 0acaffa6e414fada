"""The output of `factor` and `svd`, written while later matrices are read and solved."""

import collections
import contextlib
from collections.abc import Iterable
from pathlib import Path

from lsketch.cli.common import wrote
from lsketch.core.parallel.threads import map_in_lanes
from lsketch.core.text import size_text
from lsketch.io.one_pass import OnePass
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.stacked_arrays import StackedArrays

_MOST_WAITING = 16


def write_factors(path: Path, results: Iterable[dict], matrices: OnePass) -> dict:
    """Stacks each matrix's named arrays into one archive, and returns the facts about it."""
    with atomic_write(path) as file:
        archive = StackedArrays(file, matrices.expected, check_writable(path).parent)
        with contextlib.closing(map_in_lanes([archive.append], results, _MOST_WAITING)) as written:
            collections.deque(written, maxlen=0)
        shapes = archive.finish()
    count, rank = shapes["s"]
    return {
        "matrices": count,
        "rank": rank,
        "shapes": shapes,
        "out": str(path),
        "notes": matrices.notes,
    }


def describe(facts: dict, *remarks: str) -> str:
    """The report for people."""
    shapes = facts["shapes"]
    solved = (
        f"Solved {facts['matrices']} matrices of {shapes['u'][1]} x {shapes['vt'][2]} at rank "
        f"{facts['rank']} in {facts['seconds']:.1f} s."
    )
    arrays = ", ".join(f"{name} {size_text(shape)}" for name, shape in shapes.items())
    return "\n".join([solved, *remarks, f"{wrote(facts['out'])}: {arrays}"])
