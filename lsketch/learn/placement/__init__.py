# STUB: lsketch.learn.placement -> lsketch.learn
"""Moved."""
