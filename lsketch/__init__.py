"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

from lsketch.io import load, save
from lsketch.learn import learn_low_rank
from lsketch.sketches import DenseSketch, Sketch, SparseSketch, count_sketch, stack
from lsketch.solvers import low_rank

__all__ = [
    "DenseSketch",
    "Sketch",
    "SparseSketch",
    "count_sketch",
    "learn_low_rank",
    "load",
    "low_rank",
    "save",
    "stack",
]
