"""What the commands share: their input, and the form of their answer."""

import functools
import logging
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lsketch.core.checks import check_rank
from lsketch.core.matrices import HostMatrix
from lsketch.core.read_options import ReadOptions, option_fields
from lsketch.core.text import printable, size_text
from lsketch.io.input_file import InputFile
from lsketch.io.reading import Matrices
from lsketch.io.sketch_file import Purpose, load_with_purpose
from lsketch.learn.progress import progress_bar
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import LowRank, low_rank, low_rank_two_sided, mixed_sketch

Solver = Callable[[HostMatrix], LowRank]

_NEAR_ROUNDING = 1e-5


class Report(NamedTuple):
    """A command's answer, for `--json` and for people."""

    facts: dict[str, Any]
    text: str


class Loaded(NamedTuple):
    """A sketch from a file, ready to use."""

    sketch: Sketch | TwoSidedSketch
    purpose: Purpose | None
    rank: int
    solve: Solver
    """With the guard, if the user asked for it."""


def read_options(arguments: Namespace) -> dict[str, Any]:
    """The flags that `read_matrices` and `read_rows` take."""
    names = {field.name for field in option_fields()} & vars(arguments).keys()
    return {name: getattr(arguments, name) for name in names} | {"flag_prefix": "--"}


def load_sketch(arguments: Namespace) -> Loaded:
    """Reads SKETCH, and applies --rank and --guard."""
    file = InputFile(arguments.sketch, ReadOptions(**read_options(arguments)))
    sketch, purpose = load_with_purpose(file)
    if not isinstance(sketch, Sketch | TwoSidedSketch):
        raise file.error("it holds the state of a stream: name a file from 'lsketch learn'.")
    rank = arguments.rank or (purpose and purpose.rank)
    if not rank:
        raise file.error("it does not say which rank it was learned for: pass --rank.")
    check_rank(rank, size=_left(sketch).shape[0])
    used = mixed_sketch(jax.random.key(arguments.seed), sketch) if arguments.guard else sketch
    return Loaded(sketch, purpose, rank, solver_of(used, rank))


def solver_of(sketch: Sketch | TwoSidedSketch, rank: int, **options: Any) -> Solver:
    """The truncated SVD through this sketch."""
    solve: Callable = low_rank_two_sided if isinstance(sketch, TwoSidedSketch) else low_rank
    return functools.partial(solve, sketch, rank=rank, **options)


def each_matrix(matrices: Matrices, stage: str, height: int) -> Iterator[HostMatrix]:
    """The matrices, behind a progress bar. One of another height is refused by its file's name."""
    with progress_bar(stage, len(matrices), show=True) as bar:
        for index, a in enumerate(matrices):
            if a.shape[0] != height:
                fix = "pass --transpose" if a.shape[1] == height else "all need the same height"
                raise ValueError(
                    f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the sketch is for "
                    f"{height} rows: {fix}."
                )
            yield a
            bar.update()


def warn_of_rounding(dtype: np.dtype, s: Any) -> None:
    """Warns if data of `dtype` was rounded, and the singular values `s` reach down to that."""
    s = np.asarray(s)
    if np.promote_types(dtype, s.dtype) != s.dtype and s[-1] < _NEAR_ROUNDING * s[0]:
        logging.getLogger("lsketch").warning(
            "lsketch: warning: the data was rounded to float32, and the smaller singular values "
            "are near that rounding. If they matter, as on a large mean, pass --float64."
        )


def height_of(sketch: Sketch | TwoSidedSketch) -> int:
    """The rows of the matrices that it takes."""
    return _left(sketch).shape[1]


def _left(sketch: Sketch | TwoSidedSketch) -> Sketch:
    return sketch.left if isinstance(sketch, TwoSidedSketch) else sketch


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, each at the end of an equal stretch."""
    taken = min(count, most)
    return (np.arange(1, taken + 1) * count // taken - 1).tolist()


def wrote(path: Any) -> str:
    """The last line of a report."""
    return f"Wrote {printable(str(path))}"
