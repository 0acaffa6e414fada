# STUB: lsketch.evaluate.timing -> lsketch.runtime.timing
"""Moved."""

from lsketch.runtime.timing import seconds_per_call, timed

__all__ = ["seconds_per_call", "timed"]
