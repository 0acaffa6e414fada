# STUB: lsketch.learn.objectives.scores -> lsketch.learn.scores
"""Moved."""

from lsketch.learn.scores import Bound as Bound
