"""`lsketch columns`: robust column selection on one matrix."""

from argparse import Namespace

import jax
import numpy as np

from lsketch.cli.common import Printout, read_options, suggest_standardizing
from lsketch.columns import select_columns
from lsketch.core.checks import check_exponent
from lsketch.core.text import printable
from lsketch.decomposition.moments import column_moments, standardized
from lsketch.io.reading import read_rows


def run(arguments: Namespace) -> Printout:
    """Loads the matrix, and reports the selected columns in ascending order."""
    check_exponent(arguments.p)
    rows = read_rows(arguments.input, **read_options(arguments))
    a = rows.load()
    means, spreads = column_moments([a])
    if arguments.standardize:
        a = standardized(a, means, spreads)
    else:
        suggest_standardizing(spreads / (np.hypot.reduce(spreads) or 1), rows.names)
    key = jax.random.key(arguments.seed)
    indices = sorted(select_columns(key, a, count=arguments.count, p=arguments.p).tolist())
    if rows.names:
        names = [rows.names[index] for index in indices]
        lines = [f"{index}\t{printable(rows.names[index])}" for index in indices]
    else:
        names = None
        lines = [str(index) for index in indices]
    facts = {"shape": a.shape, "columns": indices, "names": names, "notes": rows.notes}
    return Printout(facts, "\n".join(lines))
