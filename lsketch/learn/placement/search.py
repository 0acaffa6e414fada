# STUB: lsketch.learn.placement.search -> lsketch.learn.position_search
"""Moved."""

from lsketch.learn.position_search import _sweep as _sweep
