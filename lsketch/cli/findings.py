"""What `lsketch.evaluate` finds, as facts, tables and warnings."""

import logging

from lsketch.core.text import format_table, listing
from lsketch.evaluate.drift import find_drift
from lsketch.evaluate.errors import Errors
from lsketch.evaluate.payoff import EXACT, LEARNED, RANDOM, Payoff


def payoff_facts(payoff: Payoff) -> dict:
    """The keys that the reports of `learn` and `demo` share."""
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


def payoff_table(payoff: Payoff) -> str:
    """Each method's error and time."""
    rows = [
        [name, *error_cells(payoff.errors, name), f"{1e3 * seconds:.2f}"]
        for name, seconds in payoff.seconds.items()
    ]
    return format_table(["method", "error", "excess", "ms per matrix"], rows)


def error_cells(errors: Errors, name: str) -> list[str]:
    """A method's error and its excess, in per cent."""
    excess = 0 if name == EXACT else errors.mean_excess(name)
    return [f"{100 * (errors.mean_best() + excess):.3f}%", f"{100 * excess:.4f}%"]


def check_drift(shortfalls: dict[int, float], limit: float, is_guarded: bool) -> dict:
    """Warns of a worrying drift, and returns the facts."""
    drift = find_drift(shortfalls, limit)
    if drift.is_worrying:
        logging.getLogger("lsketch").warning(
            "lsketch: warning: the data has drifted from the training data, and the sketch is less "
            "accurate on %d of %d matrices (%s). If their rows are in the same order as then, "
            "learn it again%s.",
            len(drift.matrices),
            len(shortfalls),
            listing(drift.matrices),
            "" if is_guarded else ", or pass --guard",
        )
    return {"drift": drift.is_worrying, "drifted_matrices": drift.matrices}
