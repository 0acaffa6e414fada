# STUB: lsketch.backend.control -> lsketch.backend.on_jax
"""Stub."""

from lsketch.backend.on_jax import *  # noqa: F403
