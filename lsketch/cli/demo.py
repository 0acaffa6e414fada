"""`lsketch demo`: `lsketch learn` on example data."""

from argparse import Namespace

from lsketch.cli.common import Report
from lsketch.cli.learn import learn_and_report
from lsketch.io import example_matrices

_RANKS = {"bunny": 20, "pines": 10}
_CREDITS = {
    "bunny": "Frames of Big Buck Bunny (Blender Foundation, CC BY 3.0).",
    "pines": "Bands of Indian Pines (Baumgardner, Biehl and Landgrebe 2015, CC BY 3.0).",
}


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    rank = _RANKS[arguments.data]
    _, report = learn_and_report(example_matrices(arguments.data), rank, 2 * rank, arguments.seed)
    next_step = "For your own files: lsketch learn INPUT --rank K --out sketch.npz"
    return Report(report.facts, f"{_CREDITS[arguments.data]}\n{report.text}\n\n{next_step}")
