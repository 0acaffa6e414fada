# STUB: lsketch.sketches.dense -> lsketch.sketches.base
"""Stub."""

from lsketch.sketches.base import *  # noqa: F403
