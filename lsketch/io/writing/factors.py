"""The factors of many matrices as one .npz, written while later matrices are solved."""

from collections.abc import Iterable
from pathlib import Path

from lsketch.io.one_pass import OnePass
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.stacked_arrays import StackedArrays


def write_factors(
    path: Path, results: Iterable[dict], source: OnePass
) -> dict[str, tuple[int, ...]]:
    """Stacks the named arrays of each result, adds the layout, and returns the stacks' shapes."""
    with atomic_write(path) as file:
        archive = StackedArrays(file, source.expected, check_writable(path).parent)
        for result in results:
            archive.append(result)
        return archive.finish(source.layout(archive.count).to_arrays())
