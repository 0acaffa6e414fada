# STUB: lsketch.solvers.guards.mixed -> lsketch.solvers.guarding
"""Stub."""

from lsketch.solvers.guarding import *  # noqa: F403
