"""Solving a sequence of matrices, and learning along the way: `low_rank_each`, and its steps."""

from lsketch.adaptive.each import LowRankIterator, low_rank_each
from lsketch.adaptive.state import State, init
from lsketch.adaptive.step import Report, update

__all__ = ["LowRankIterator", "Report", "State", "init", "low_rank_each", "update"]
