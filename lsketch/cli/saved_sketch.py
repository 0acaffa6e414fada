"""The SKETCH of a command, and the solver that goes with it."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from lsketch.cli.common import read_options
from lsketch.core.checks import check_rank
from lsketch.core.matrices import HostMatrix
from lsketch.core.read_options import ReadOptions
from lsketch.io.input_file import InputFile
from lsketch.io.sketch_file import Purpose, load_with_purpose
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import LowRank, low_rank, low_rank_two_sided, mixed_sketch

Solver = Callable[[HostMatrix], LowRank]


class Loaded(NamedTuple):
    """A sketch from a file, ready to use."""

    sketch: Sketch | TwoSidedSketch
    purpose: Purpose | None
    rank: int
    solve: Solver
    """With the guard, if the user asked for it."""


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


def height_of(sketch: Sketch | TwoSidedSketch) -> int:
    """The rows of the matrices that it takes."""
    return _left(sketch).shape[1]


def _left(sketch: Sketch | TwoSidedSketch) -> Sketch:
    return sketch.left if isinstance(sketch, TwoSidedSketch) else sketch
