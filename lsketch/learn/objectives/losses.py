# STUB: lsketch.learn.objectives.losses -> lsketch.learn.losses
"""Moved."""

from lsketch.learn.losses import at_rank as at_rank
