"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

from lsketch import distributed  # noqa: F401  (lets the functions below take Dask arrays)
from lsketch.columns import select_columns
from lsketch.io import load, save
from lsketch.learn import learn_embedding, learn_low_rank, learn_regression, learn_two_sided
from lsketch.sketches import DenseSketch, Sketch, SparseSketch, TwoSidedSketch, count_sketch, stack
from lsketch.solvers import (
    approx_check,
    certify,
    ihs,
    kmeans,
    l1_ball,
    least_squares,
    low_rank,
    low_rank_two_sided,
    mixed_sketch,
    nuclear_ball,
    regress,
)
from lsketch.stream import frequent_directions, sample_rows

__all__ = [
    "DenseSketch",
    "Sketch",
    "SparseSketch",
    "TwoSidedSketch",
    "approx_check",
    "certify",
    "count_sketch",
    "frequent_directions",
    "ihs",
    "kmeans",
    "l1_ball",
    "learn_embedding",
    "learn_low_rank",
    "learn_regression",
    "learn_two_sided",
    "least_squares",
    "load",
    "low_rank",
    "low_rank_two_sided",
    "mixed_sketch",
    "nuclear_ball",
    "regress",
    "sample_rows",
    "save",
    "select_columns",
    "stack",
]
