"""Sketching operators, and random constructions of them."""

from lsketch.sketches.base import Sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.hadamard import fast_jl_sketch
from lsketch.sketches.orthonormal import orthonormal_sketch
from lsketch.sketches.random import count_sketch, gaussian_sketch, sign_sketch, sparse_jl_sketch
from lsketch.sketches.sample import RowSample
from lsketch.sketches.sparse import SparseSketch
from lsketch.sketches.stacked import stack
from lsketch.sketches.two_sided import TwoSidedSketch, two_sided_sketch

__all__ = [
    "DenseSketch",
    "RowSample",
    "Sketch",
    "SparseSketch",
    "TwoSidedSketch",
    "count_sketch",
    "fast_jl_sketch",
    "gaussian_sketch",
    "orthonormal_sketch",
    "sign_sketch",
    "sparse_jl_sketch",
    "stack",
    "two_sided_sketch",
]
