# STUB: lsketch.adaptive.tally -> lsketch.adaptive.chains
"""Stub."""

from lsketch.adaptive.chains import *  # noqa: F403
