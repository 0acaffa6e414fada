"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

from lsketch.io import load, save
from lsketch.learn import learn_low_rank, learn_two_sided
from lsketch.sketches import DenseSketch, Sketch, SparseSketch, TwoSidedSketch, count_sketch, stack
from lsketch.solvers import approx_check, kmeans, low_rank, low_rank_two_sided, mixed_sketch

__all__ = [
    "DenseSketch",
    "Sketch",
    "SparseSketch",
    "TwoSidedSketch",
    "approx_check",
    "count_sketch",
    "kmeans",
    "learn_low_rank",
    "learn_two_sided",
    "load",
    "low_rank",
    "low_rank_two_sided",
    "mixed_sketch",
    "save",
    "stack",
]
