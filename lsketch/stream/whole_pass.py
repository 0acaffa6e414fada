# STUB: lsketch.stream.whole_pass -> lsketch.stream.interface
"""Forwards to `lsketch.stream.interface`."""

from lsketch.stream.interface import summarise

__all__ = ["summarise"]
