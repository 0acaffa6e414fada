"""What the commands share: reading their input, progress bars, and parts of their reports."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lsketch.cli import warn
from lsketch.core.matrices import HostMatrix
from lsketch.core.read_options import option_fields
from lsketch.core.text import printable, size_text
from lsketch.io.formats import is_known_extension
from lsketch.io.input_file import check_real
from lsketch.io.reading import Matrices, OnePass

_NEARLY_ALL = 0.9


class Printout(NamedTuple):
    """What a command prints: `facts` with `--json`, and `text` otherwise."""

    facts: dict[str, Any]
    text: str


def read_options(arguments: Namespace) -> dict[str, Any]:
    """The reading flags among `arguments`, as options for `read_matrices` and `read_rows`."""
    names = {field.name for field in option_fields()} & vars(arguments).keys()
    return {name: getattr(arguments, name) for name in names} | {"flag_prefix": "--"}


def each_matrix(
    matrices: Matrices | OnePass, stage: str, height: int | None = None
) -> Iterator[HostMatrix]:
    """Yields the matrices, and shows a progress bar with the label `stage`.

    `height` is the number of rows that a sketch takes. If it is given, a matrix that is complex or
    has another height raises an error that names its file.
    """
    total = matrices.expected if isinstance(matrices, OnePass) else len(matrices)
    for index, a in enumerate(with_progress(matrices, stage, total)):
        if height:
            check_real(a, matrices.origin(index))
        if height and a.shape[0] != height:
            fix = "pass --transpose" if a.shape[1] == height else "all need the same height"
            raise ValueError(
                f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the sketch is for "
                f"{height} rows: {fix}."
            )
        yield a


def with_progress(
    items: Iterable[HostMatrix], stage: str, total: int | None, in_blocks: bool = False
) -> Iterator[HostMatrix]:
    """Yields the items under a progress bar, which counts them or, `in_blocks`, their lengths."""
    with progress(stage, total) as advance:
        for item in items:
            yield item
            advance(item.shape[0] if in_blocks else 1)


@contextlib.contextmanager
def progress(stage: str, total: int | None) -> Iterator[Callable[..., object]]:
    """Gives a function that advances a progress bar by a count, which is 1 by default."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from lsketch.runtime.progress_bar import progress_bar  # importing tqdm takes 25 ms

    with progress_bar(stage, total, show=True) as bar:
        yield bar.update


def column_text(column: int, names: Sequence[str]) -> str:
    """A column of the matrix as read, for a message: by its name, or else by its index."""
    return f"column {names[column]!r}" if names else f"column {column} (counted from 0)"


def suggest_standardizing(spreads: np.ndarray, names: Sequence[str]) -> None:
    """Warns if one column holds nearly all the variance. `spreads` are roots of the shares."""
    column = int(spreads.argmax())
    if len(spreads) > 1 and spreads[column] ** 2 > _NEARLY_ALL:
        warn(
            f"{column_text(column, names)} holds {spreads[column] ** 2:.1%} of the variance. "
            "If the columns are in different units, pass --standardize."
        )


def check_distinct(arguments: Namespace, *flags: str) -> None:
    """Refuses one file for two of these outputs, of which one would be lost."""
    paths = [path.resolve() for flag in flags if (path := getattr(arguments, flag))]
    if len(set(paths)) < len(paths):
        raise ValueError(f"Name a different file for each of --{', --'.join(flags)}.")


def check_extension(path: Path, own: str) -> None:
    """Refuses `path` if its extension names a known format other than `own`, such as ".npz"."""
    if path.suffix.lower() != own and is_known_extension(path):
        advice = " 'lsketch rebuild' turns factors into other formats." if own == ".npz" else ""
        raise ValueError(f"Cannot write {path}: this output is a {own} file. Name it so.{advice}")


def factors_printout(
    path: Path, shapes: dict[str, tuple[int, ...]], facts: dict[str, Any], *remarks: str
) -> Printout:
    """The report of `factor` or `svd`: its own `facts`, and a line for each of the `remarks`."""
    (count, height, rank), (_, _, width) = shapes["u"], shapes["vt"]
    solved = (
        f"Solved {count} matrices of {height} x {width} at rank {rank} in {facts['seconds']:.1f} s."
    )
    shared = {"matrices": count, "rank": rank, "shapes": shapes, "out": str(path)}
    return Printout(shared | facts, "\n".join([solved, *remarks, wrote(path, shapes)]))


def wrote(path: Path, shapes: dict[str, tuple[int, ...]] | None = None) -> str:
    """The line of a report that names an output file, and the `shapes` of its arrays."""
    arrays = ", ".join(f"{name} {size_text(shape)}" for name, shape in (shapes or {}).items())
    return f"Wrote {printable(str(path))}" + (f": {arrays}" if arrays else "")
