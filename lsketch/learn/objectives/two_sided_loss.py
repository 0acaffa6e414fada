# STUB: lsketch.learn.objectives.two_sided_loss -> lsketch.learn.two_sided
"""Moved."""

from lsketch.learn.two_sided import two_sided_loss as two_sided_loss
