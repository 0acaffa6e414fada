# STUB: lsketch.subspace.starts -> lsketch.subspace.iteration
"""Stub."""

from lsketch.subspace.iteration import *  # noqa: F403
