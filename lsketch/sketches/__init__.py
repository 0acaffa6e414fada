"""Sketching operators, and random constructions of them."""

from lsketch.sketches.base import Sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import count_sketch, gaussian_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.sketches.stacked import stack
from lsketch.sketches.two_sided import TwoSidedSketch, two_sided_sketch

__all__ = [
    "DenseSketch",
    "Sketch",
    "SparseSketch",
    "TwoSidedSketch",
    "count_sketch",
    "gaussian_sketch",
    "stack",
    "two_sided_sketch",
]
