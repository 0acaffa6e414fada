"""`lsketch evaluate`: a saved sketch's error on any matrices."""

import statistics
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
from lsketch.cli.saved_sketch import height_of, load_sketch, solver_of
from lsketch.core.text import format_table
from lsketch.evaluate.drift import check_drift, shortfalls_of
from lsketch.evaluate.errors import Errors, measure_errors
from lsketch.io.reading import read_matrices
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.figures import figure_format, new_figure, save_figure
from lsketch.solvers.guards.approx_check import random_rival

_SMALLEST_SHOWN = 1e-7  # an exact answer has no place on a logarithmic axis


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    sketch, purpose, rank, solve = load_sketch(arguments)
    matrices = read_matrices(arguments.input, **read_options(arguments))
    if arguments.plot:  # everything that can fail, before the long part
        check_writable(arguments.plot, [arguments.sketch, *matrices.paths])
        figure_format(arguments.plot)
        figure = new_figure(8, 4)
    solvers = {"learned": solver_of(sketch, rank)} | ({"guarded": solve} if arguments.guard else {})
    key = jax.random.key(arguments.seed)
    solvers["random"] = solver_of(random_rival(key, sketch), rank)
    indices = evenly_spaced(len(matrices), arguments.sample)
    sample = each_matrix(matrices[indices], "measure", height_of(sketch))
    errors = measure_errors(sample, solvers, rank)

    facts = {
        "matrices": len(matrices),
        "rank": rank,
        "best_error": statistics.fmean(errors.best),
        "excess_error": errors.mean("learned"),
        "random_excess_error": errors.mean("random"),
        "guarded_excess_error": errors.mean("guarded") if arguments.guard else None,
        "measured": indices,
        "excess_errors": errors.excess,
        "drift": None,
    }
    if purpose and purpose.rank == rank:
        values = shortfalls_of(key, sketch, matrices[indices], rank)
        shortfalls = dict(zip(indices, values, strict=True))
        facts |= check_drift(shortfalls, purpose.drift_limit, arguments.guard)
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
        [f"{name} sketch", *errors.cells(name), f"{100 * max(excess):.4f}%"]
        for name, excess in errors.excess.items()
    ]
    rows.append(["exact SVD", *errors.cells(), "0.0000%"])
    return format_table(["method", "error", "excess", "worst excess"], rows)
