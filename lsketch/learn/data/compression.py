# STUB: lsketch.learn.data.compression -> lsketch.learn.compression
"""Moved."""

from lsketch.learn.compression import compressed_width as compressed_width
