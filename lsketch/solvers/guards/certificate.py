# STUB: lsketch.solvers.guards.certificate -> lsketch.solvers.certificate
"""Stub."""

from lsketch.solvers.certificate import *  # noqa: F403
