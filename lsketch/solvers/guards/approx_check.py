# STUB: lsketch.solvers.guards.approx_check -> lsketch.solvers.guarding
"""Stub."""

from lsketch.solvers.guarding import *  # noqa: F403
