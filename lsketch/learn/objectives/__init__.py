# STUB: lsketch.learn.objectives -> lsketch.learn
"""Moved."""
