# STUB: lsketch.evaluate.solvers -> lsketch.evaluate
"""Moved."""

from lsketch.evaluate import left_sketch

__all__ = ["left_sketch"]
