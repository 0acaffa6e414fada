"""The argument SKETCH of `lsketch svd` and `lsketch evaluate`: loading it, and its solver."""

from argparse import Namespace
from typing import NamedTuple

import jax

from lsketch.cli.common import read_options
from lsketch.core.checks import check_rank
from lsketch.core.read_options import ReadOptions
from lsketch.evaluate.solvers import Solver, left_sketch, solver_of
from lsketch.io.input_file import InputFile
from lsketch.io.sketch_file import LearnedFor, load_learned
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import mixed_sketch


class SavedSketch(NamedTuple):
    """A sketch from a file, ready to use.

    Attributes:
        sketch: The sketch as it was saved, with no guard.
        learned_for: The rank and the drift limit that `lsketch learn` stored, if any.
        rank: The rank to solve at: --rank, or else the stored one.
        solve: The truncated SVD through the sketch, and with --guard through its guard too.
    """

    sketch: Sketch | TwoSidedSketch
    learned_for: LearnedFor | None
    rank: int
    solve: Solver

    @property
    def height(self) -> int:
        """How many rows a matrix must have."""
        return left_sketch(self.sketch).shape[1]


def load_sketch(arguments: Namespace) -> SavedSketch:
    """Reads SKETCH, and applies --rank and --guard."""
    file = InputFile(arguments.sketch, ReadOptions(**read_options(arguments)))
    sketch, learned_for = load_learned(file)
    if not isinstance(sketch, Sketch | TwoSidedSketch):
        raise file.error("it holds the state of a stream: name a file from 'lsketch learn'.")
    if arguments.rank:
        rank = arguments.rank
    elif learned_for:
        rank = learned_for.rank
    else:
        raise file.error("it does not say which rank it was learned for: pass --rank.")
    check_rank(rank, size=left_sketch(sketch).shape[0])
    used = mixed_sketch(jax.random.key(arguments.seed), sketch) if arguments.guard else sketch
    return SavedSketch(sketch, learned_for, rank, solver_of(used, rank))
