# STUB: lsketch.solvers.cluster.kmeans -> lsketch.solvers.k_means
"""Stub."""

from lsketch.solvers.k_means import *  # noqa: F403
