# STUB: lsketch.solvers.svd.factors -> lsketch.solvers.results
"""Stub."""

from lsketch.solvers.results import *  # noqa: F403
