"""What the commands share: their input, and the form of their answer."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.matrices import HostMatrix
from lsketch.core.progress_bar import progress_bar
from lsketch.core.read_options import option_fields
from lsketch.core.rounding import SMALL_SINGULAR_VALUES, reaches_rounding, warn
from lsketch.core.text import printable, size_text
from lsketch.io.one_pass import OnePass
from lsketch.io.reading import Matrices


class Report(NamedTuple):
    """A command's answer, for `--json` and for people."""

    facts: dict[str, Any]
    text: str


def read_options(arguments: Namespace) -> dict[str, Any]:
    """The flags that `read_matrices` and `read_rows` take."""
    names = {field.name for field in option_fields()} & vars(arguments).keys()
    return {name: getattr(arguments, name) for name in names} | {"flag_prefix": "--"}


def each_matrix(
    matrices: Matrices | OnePass, stage: str, height: int | None = None
) -> Iterator[HostMatrix]:
    """The matrices, behind a progress bar. One of another height is refused by its file's name."""
    total = matrices.expected if isinstance(matrices, OnePass) else len(matrices)
    with progress_bar(stage, total, show=True) as bar:
        for index, a in enumerate(matrices):
            if height and a.shape[0] != height:
                fix = "pass --transpose" if a.shape[1] == height else "all need the same height"
                raise ValueError(
                    f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the sketch is for "
                    f"{height} rows: {fix}."
                )
            yield a
            bar.update()


def warn_of_rounding(dtype: np.dtype, s: Any) -> None:
    """Warns if data of `dtype` was rounded, and the singular values `s` reach down to that."""
    if np.promote_types(dtype, s.dtype) != s.dtype and reaches_rounding(s):
        warn(SMALL_SINGULAR_VALUES)


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, each at the end of an equal stretch."""
    taken = min(count, most)
    return (np.arange(1, taken + 1) * count // taken - 1).tolist()


def wrote(path: Any) -> str:
    """The last line of a report."""
    return f"Wrote {printable(str(path))}"
