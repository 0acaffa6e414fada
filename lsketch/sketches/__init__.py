"""Sketching operators, and random constructions of them."""

from lsketch.sketches.base import Sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import count_sketch, gaussian_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.sketches.stacked import stack

__all__ = ["DenseSketch", "Sketch", "SparseSketch", "count_sketch", "gaussian_sketch", "stack"]
