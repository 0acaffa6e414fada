"""One-pass summaries of a long matrix, and row sampling. They need no training set.

There are three families of summary: Frequent Directions (`directions.py`, with `centered.py`),
samplers (`reservoirs.py`) and random projections (`projections.py`). `interface.py` has the
operations on a summary, and `blocks.py` cuts their input into chunks. `sampling.py` samples from a
whole matrix.
"""

from lsketch.stream.directions import error_bound
from lsketch.stream.interface import frequent_directions, init, merge, read, update
from lsketch.stream.sampling import read_sample, sample_rows, sample_size, sampled_product
from lsketch.stream.summary import Summary

__all__ = [
    "Summary",
    "error_bound",
    "frequent_directions",
    "init",
    "merge",
    "read",
    "read_sample",
    "sample_rows",
    "sample_size",
    "sampled_product",
    "update",
]
