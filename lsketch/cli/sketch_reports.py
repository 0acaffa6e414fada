"""What the commands about a sketch share: its file, and reports of its error, speed and drift."""

from argparse import Namespace
from typing import NamedTuple

import jax

from lsketch.cli import warn
from lsketch.cli.common import read_options
from lsketch.core.checks import check_rank
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import format_table, listing
from lsketch.evaluate import (
    EXACT,
    LEARNED,
    RANDOM,
    Errors,
    Payoff,
    Solver,
    find_drift,
    left_sketch,
    solver_of,
)
from lsketch.io.input_file import InputFile
from lsketch.io.sketch_file import LearnedFor, load_learned
from lsketch.sketches import Sketch, TwoSidedSketch
from lsketch.solvers import mixed_sketch

ERROR_LEGEND = (
    "The error is a share of the matrix's Frobenius norm, and the normalised excess is\n"
    "the part of it above the exact SVD's."
)


class SavedSketch(NamedTuple):
    """A sketch from a file, ready to use.

    Attributes:
        sketch: The sketch as it was saved, with no guard.
        learned_for: The rank and the drift limit that `lsketch learn` stored, if any.
        rank: The rank to solve at: --rank, or else the stored one.
        solve: The truncated SVD through the sketch, and with --guard through its guard too.
    """

    sketch: Sketch | TwoSidedSketch
    learned_for: LearnedFor | None
    rank: int
    solve: Solver

    @property
    def height(self) -> int:
        """How many rows a matrix must have."""
        return left_sketch(self.sketch).shape[1]


def load_sketch(arguments: Namespace) -> SavedSketch:
    """Reads SKETCH, and applies --rank and --guard."""
    file = InputFile(arguments.sketch, ReadOptions(**read_options(arguments)))
    sketch, learned_for = load_learned(file)
    if not isinstance(sketch, Sketch | TwoSidedSketch):
        raise file.error("it holds the state of a stream: name a file from 'lsketch learn'.")
    if arguments.rank:
        rank = arguments.rank
    elif learned_for:
        rank = learned_for.rank
    else:
        raise file.error("it does not say which rank it was learned for: pass --rank.")
    check_rank(rank, size=left_sketch(sketch).shape[0])
    used = mixed_sketch(jax.random.key(arguments.seed), sketch) if arguments.guard else sketch
    return SavedSketch(sketch, learned_for, rank, solver_of(used, rank))


def payoff_facts(payoff: Payoff) -> dict:
    """The JSON entries that `learn` and `demo` share. Each excess is a normalised one."""
    return {
        "best_error": payoff.errors.mean_best(),
        "excess_error": payoff.errors.mean_excess(LEARNED),
        "random_excess_error": payoff.errors.mean_excess(RANDOM),
        "seconds": payoff.seconds[LEARNED],
        "exact_seconds": payoff.seconds[EXACT],
        "rival": payoff.rival,
        "rival_seconds": payoff.seconds[payoff.rival],
        "speed_up": payoff.speed_up,
    }


def payoff_table(payoff: Payoff, own_name: str = LEARNED) -> str:
    """A table of each method's mean error, mean normalised excess and time."""
    rows = [
        [
            own_name if name == LEARNED else name,
            *error_cells(payoff.errors, name),
            f"{1e3 * seconds:.2f}",
        ]
        for name, seconds in payoff.seconds.items()
    ]
    return format_table(["method", "error", "normalised excess", "ms per matrix"], rows)


def error_cells(errors: Errors, name: str) -> list[str]:
    """A method's mean error and mean normalised excess, in per cent of the matrix's norm."""
    excess = 0 if name == EXACT else errors.mean_excess(name)
    return [f"{100 * (errors.mean_best() + excess):.3f}%", f"{100 * excess:.4f}%"]


def check_drift(shortfalls: dict[int, float], limit: float, is_guarded: bool) -> dict:
    """The JSON entries on drift, from `find_drift`. Logs a warning if the drift is worrying."""
    drift = find_drift(shortfalls, limit)
    if drift.is_worrying:
        warn(
            "the data has drifted from the training data, and the sketch is less accurate on "
            f"{len(drift.matrices)} of {len(shortfalls)} matrices ({listing(drift.matrices)}). If "
            "their rows are in the same order as then, learn it again"
            + ("." if is_guarded else ", or pass --guard.")
        )
    return {"drift": drift.is_worrying, "drifted_matrices": drift.matrices}
