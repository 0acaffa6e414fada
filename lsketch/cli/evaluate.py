"""`lsketch evaluate`: a saved sketch's error on any matrices."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from lsketch.cli.common import Printout, each_matrix, read_options, wrote
from lsketch.cli.sketch_reports import (
    ERROR_LEGEND,
    SavedSketch,
    check_drift,
    error_cells,
    load_sketch,
)
from lsketch.core.text import format_table
from lsketch.evaluate import EXACT, Errors, evenly_spaced, shortfalls_of, solver_of
from lsketch.io.reading import Matrices, read_matrices
from lsketch.io.writing.figures import figure_for, save_figure
from lsketch.solvers.guarding import random_rival

_SMALLEST_SHOWN = 1e-7  # a logarithmic axis cannot show an excess of zero


def run(arguments: Namespace) -> Printout:
    """Measures the errors on evenly spaced matrices, checks them for drift, and plots if asked."""
    saved = load_sketch(arguments)
    matrices = read_matrices(arguments.input, **read_options(arguments))
    inputs = [arguments.sketch, *matrices.paths]
    figure = arguments.plot and figure_for(arguments.plot, inputs, width=8, height=4)
    key = jax.random.key(arguments.seed)
    indices = evenly_spaced(len(matrices), arguments.sample)
    errors = _measure(key, saved, matrices[indices], arguments.guard)

    facts = {
        "matrices": len(matrices),
        "rank": saved.rank,
        "best_error": errors.mean_best(),
        "excess_error": errors.mean_excess("learned"),
        "random_excess_error": errors.mean_excess("random"),
        "guarded_excess_error": errors.mean_excess("guarded") if arguments.guard else None,
        "measured": indices,
        "excess_errors": errors.excess,
        "drift": None,
    }
    if saved.learned_for and saved.learned_for.rank == saved.rank:
        values = shortfalls_of(key, saved.sketch, matrices[indices], saved.rank)
        shortfalls = dict(zip(indices, values, strict=True))
        facts |= check_drift(shortfalls, saved.learned_for.drift_limit, arguments.guard)
    text = (
        f"On {len(indices)} of {len(matrices)} matrices at rank {saved.rank}:\n\n"
        f"{_table(errors)}\n\n{ERROR_LEGEND}"
    )
    if arguments.plot:
        _plot(figure, indices, errors, title=f"{arguments.sketch.name}, rank {saved.rank}")
        save_figure(figure, arguments.plot)
        text += f"\n\n{wrote(arguments.plot)}"
    return Printout(facts | {"notes": matrices.notes}, text)


def _measure(key: jax.Array, saved: SavedSketch, sample: Matrices, with_guard: bool) -> Errors:
    """The errors of the saved sketch, alone and `with_guard`, and of a random one of its size."""
    solvers = {"learned": solver_of(saved.sketch, saved.rank)}
    if with_guard:
        solvers["guarded"] = saved.solve
    solvers["random"] = solver_of(random_rival(key, saved.sketch), saved.rank)
    errors = Errors()
    errors.measure(each_matrix(sample, "measure", saved.height), solvers, saved.rank)
    return errors


def _plot(figure: Any, indices: list[int], errors: Errors, title: str) -> None:
    axes = figure.subplots()
    for name, excess in errors.excess.items():
        percent = 100 * np.maximum(excess, _SMALLEST_SHOWN)
        axes.semilogy(indices, percent, ".-", label=f"{name} sketch")
    axes.set(xlabel="matrix", ylabel="normalised excess (% of the matrix's norm)")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()


def _table(errors: Errors) -> str:
    rows = [
        [f"{name} sketch", *error_cells(errors, name), f"{100 * max(excess):.4f}%"]
        for name, excess in errors.excess.items()
    ]
    rows.append([EXACT, *error_cells(errors, EXACT), "0.0000%"])
    return format_table(["method", "error", "normalised excess", "worst normalised excess"], rows)
