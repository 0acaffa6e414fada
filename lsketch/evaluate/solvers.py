"""The solver that goes with a sketch."""

import functools
from collections.abc import Callable
from typing import Any

from lsketch.core.matrices import HostMatrix
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import LowRank, low_rank, low_rank_two_sided

Solver = Callable[[HostMatrix], LowRank]


def solver_for(sketch: Sketch | TwoSidedSketch) -> Callable:
    """The function that takes this kind of sketch: `low_rank` or `low_rank_two_sided`."""
    if isinstance(sketch, TwoSidedSketch):
        return low_rank_two_sided
    return low_rank


def solver_of(sketch: Sketch | TwoSidedSketch, rank: int, **options: Any) -> Solver:
    """The truncated SVD through this sketch, as a function of the matrix alone."""
    return functools.partial(solver_for(sketch), sketch, rank=rank, **options)


def left_sketch(sketch: Sketch | TwoSidedSketch) -> Sketch:
    """The sketch that acts on the rows."""
    return sketch.left if isinstance(sketch, TwoSidedSketch) else sketch
