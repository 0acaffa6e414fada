# STUB: lsketch.subspace.step -> lsketch.subspace.iteration
"""Stub."""

from lsketch.subspace.iteration import *  # noqa: F403
