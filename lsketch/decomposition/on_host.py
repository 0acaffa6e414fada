# STUB: lsketch.decomposition.on_host -> lsketch.decomposition.numpy_svd
"""Stub."""

from lsketch.decomposition.numpy_svd import *  # noqa: F403
