# STUB: lsketch.learn.data -> lsketch.learn
"""Moved."""
