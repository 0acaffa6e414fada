"""`lsketch columns`: robust column selection on one matrix."""

from argparse import Namespace

import jax

from lsketch.cli.common import Report, read_options
from lsketch.columns import select_columns
from lsketch.core.checks import check_exponent
from lsketch.core.text import printable
from lsketch.io.reading import read_rows


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    check_exponent(arguments.p)
    rows = read_rows(arguments.input, **read_options(arguments))
    a, key = rows.load(), jax.random.key(arguments.seed)
    indices = sorted(select_columns(key, a, count=arguments.count, p=arguments.p).tolist())
    names = [rows.names[index] for index in indices] if rows.names else None
    lines = [f"{i}\t{printable(rows.names[i])}" if names else str(i) for i in indices]
    facts = {"shape": a.shape, "columns": indices, "names": names, "notes": rows.notes}
    return Report(facts, "\n".join(lines))
