# STUB: lsketch.learn.data.reuse -> lsketch.learn.compression
"""Moved."""

from lsketch.learn.compression import Reused as Reused
from lsketch.learn.compression import compress_for_low_rank as compress_for_low_rank
