"""Solvers that take any sketch."""

from lsketch.solvers.one_sided import LowRank, low_rank

__all__ = ["LowRank", "low_rank"]
