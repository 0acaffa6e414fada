"""The measurements of `lsketch.evaluate`, as JSON entries, tables and warnings."""

from lsketch.cli.log import warn
from lsketch.core.text import format_table, listing
from lsketch.evaluate.drift import find_drift
from lsketch.evaluate.errors import Errors
from lsketch.evaluate.payoff import EXACT, LEARNED, RANDOM, Payoff

ERROR_LEGEND = (
    "The error is a share of the matrix's Frobenius norm, and the normalised excess is\n"
    "the part of it above the exact SVD's."
)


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
