"""`lsketch columns`: robust column selection on one matrix."""

from argparse import Namespace

import jax

from lsketch.cli.common import Printout, read_options
from lsketch.columns import select_columns
from lsketch.core.checks import check_exponent
from lsketch.core.text import printable
from lsketch.io.reading import read_rows


def run(arguments: Namespace) -> Printout:
    """Loads the matrix, and reports the selected columns in ascending order."""
    check_exponent(arguments.p)
    rows = read_rows(arguments.input, **read_options(arguments))
    a = rows.load()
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
