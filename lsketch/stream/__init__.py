"""One-pass summaries of a long matrix, and row sampling. They need no training set.

`interface.py` has the four operations on a summary, and `blocks.py` cuts their input into chunks.
There are three families of summary: Frequent Directions (`directions.py`), samplers
(`reservoirs.py`) and random projections (`projections.py`).
"""

from lsketch.stream.directions import error_bound
from lsketch.stream.interface import init, merge, read, update
from lsketch.stream.sampling import read_sample, sample_rows, sample_size, sampled_product
from lsketch.stream.summary import Summary
from lsketch.stream.whole_pass import frequent_directions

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
