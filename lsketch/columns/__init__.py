"""Column subset selection in the entrywise l_p norm, for p from 1 to below 2.

In `protocol.py`, servers sketch and sample their columns (`coresets.py`). A coordinator chooses
among the samples (`greedy.py` or `lewis.py`), and improves its choice (`swaps.py`).
`regression.py` then fits all columns by the chosen ones.
"""

from lsketch.columns.coresets import Coreset, merge_coresets, p_stable_sketch, strong_coreset
from lsketch.columns.greedy import frobenius_greedy, greedy_columns
from lsketch.columns.lewis import lewis_weights, regular_columns
from lsketch.columns.protocol import (
    Selection,
    coordinate,
    run_protocol,
    select_columns,
    select_from_stream,
)
from lsketch.columns.regression import lp_error, lp_regression

__all__ = [
    "Coreset",
    "Selection",
    "coordinate",
    "frobenius_greedy",
    "greedy_columns",
    "lewis_weights",
    "lp_error",
    "lp_regression",
    "merge_coresets",
    "p_stable_sketch",
    "regular_columns",
    "run_protocol",
    "select_columns",
    "select_from_stream",
    "strong_coreset",
]
