"""Column subset selection in the entrywise l_p norm, for p from 1 to below 2.

`selection.py` runs the protocol of `protocol.py`. Servers sketch and sample their columns
(`lewis.py`), and a coordinator chooses among the samples (`greedy.py`) and improves its choice
(`swaps.py`). `regression.py` then fits all columns by the chosen ones.
"""

from lsketch.columns.greedy import frobenius_greedy, greedy_columns, regular_columns
from lsketch.columns.lewis import lewis_weights, p_stable_sketch
from lsketch.columns.protocol import Coreset, Selection, coordinate, merge_coresets, strong_coreset
from lsketch.columns.regression import lp_error, lp_regression
from lsketch.columns.selection import run_protocol, select_columns, select_from_stream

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
