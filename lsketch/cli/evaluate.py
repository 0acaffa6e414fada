"""`lsketch evaluate`: a saved sketch's error on any matrices."""

from argparse import Namespace

import jax
import numpy as np

from lsketch.cli.common import (
    Report,
    each_matrix,
    evenly_spaced,
    read_options,
    wrote,
)
from lsketch.cli.findings import check_drift, error_cells
from lsketch.cli.saved_sketch import load_sketch
from lsketch.core.text import format_table
from lsketch.evaluate.drift import shortfalls_of
from lsketch.evaluate.errors import Errors
from lsketch.evaluate.payoff import EXACT
from lsketch.evaluate.solvers import left_sketch, solver_of
from lsketch.io.reading import read_matrices
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.figures import figure_format, new_figure, save_figure
from lsketch.solvers.guards.mixed import random_rival

_SMALLEST_SHOWN = 1e-7  # an exact answer has no place on a logarithmic axis


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    sketch, learned_for, rank, solve = load_sketch(arguments)
    matrices = read_matrices(arguments.input, **read_options(arguments))
    if arguments.plot:  # everything that can fail, before the long part
        check_writable(arguments.plot, [arguments.sketch, *matrices.paths])
        figure_format(arguments.plot)
        figure = new_figure(8, 4)
    solvers = {"learned": solver_of(sketch, rank)} | ({"guarded": solve} if arguments.guard else {})
    key = jax.random.key(arguments.seed)
    solvers["random"] = solver_of(random_rival(key, sketch), rank)
    indices = evenly_spaced(len(matrices), arguments.sample)
    sample = each_matrix(matrices[indices], "measure", left_sketch(sketch).shape[1])
    errors = Errors()
    errors.measure(sample, solvers, rank)

    facts = {
        "matrices": len(matrices),
        "rank": rank,
        "best_error": errors.mean_best(),
        "excess_error": errors.mean_excess("learned"),
        "random_excess_error": errors.mean_excess("random"),
        "guarded_excess_error": errors.mean_excess("guarded") if arguments.guard else None,
        "measured": indices,
        "excess_errors": errors.excess,
        "drift": None,
    }
    if learned_for and learned_for.rank == rank:
        values = shortfalls_of(key, sketch, matrices[indices], rank)
        shortfalls = dict(zip(indices, values, strict=True))
        facts |= check_drift(shortfalls, learned_for.drift_limit, arguments.guard)
    text = (
        f"On {len(indices)} of {len(matrices)} matrices at rank {rank}, with errors as shares of "
        f"the Frobenius norm:\n\n{_table(errors)}"
    )
    if arguments.plot:
        axes = figure.subplots()
        for name, excess in errors.excess.items():
            shown = 100 * np.maximum(excess, _SMALLEST_SHOWN)
            axes.semilogy(indices, shown, ".-", label=f"{name} sketch")
        axes.set(xlabel="matrix", ylabel="error above the exact SVD's (% of the norm)")
        axes.set_title(f"{arguments.sketch.name}, rank {rank}", parse_math=False)
        axes.grid(alpha=0.3)
        axes.legend()
        save_figure(figure, arguments.plot)
        text += f"\n\n{wrote(arguments.plot)}"
    return Report(facts | {"notes": matrices.notes}, text)


def _table(errors: Errors) -> str:
    rows = [
        [f"{name} sketch", *error_cells(errors, name), f"{100 * max(excess):.4f}%"]
        for name, excess in errors.excess.items()
    ]
    rows.append([EXACT, *error_cells(errors, EXACT), "0.0000%"])
    return format_table(["method", "error", "excess", "worst excess"], rows)
