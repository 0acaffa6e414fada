"""`lsketch demo`: what `lsketch factor` does, on example data, with its true error and speed."""

import collections
import functools
from argparse import Namespace

import jax

from lsketch.adaptive import low_rank_each
from lsketch.adaptive.plan import make_plan
from lsketch.cli.common import Printout
from lsketch.cli.sketch_reports import ERROR_LEGEND, payoff_facts, payoff_table
from lsketch.core.text import size_text
from lsketch.evaluate import compare_with_rivals, evenly_spaced
from lsketch.io import example_matrices
from lsketch.runtime.timing import timed
from lsketch.sketches import count_sketch

_RANKS = {"bunny": 20, "pines": 10}
_CREDITS = {
    "bunny": "Frames of Big Buck Bunny (Blender Foundation, CC BY 3.0).",
    "pines": "Bands of Indian Pines (Baumgardner, Biehl and Landgrebe 2015, CC BY 3.0).",
}
_MEASURED_MATRICES = 6  # each takes an exact SVD


def run(arguments: Namespace) -> Printout:
    """Runs `low_rank_each` twice: once to measure its errors, and once to time it."""
    matrices = list(example_matrices(arguments.data))
    rank = _RANKS[arguments.data]
    shape = matrices[0].shape
    key = jax.random.key(arguments.seed)
    solve_all = functools.partial(low_rank_each, key, matrices, rank=rank)
    factors_by_id = {id(a): factors for a, factors in zip(matrices, solve_all(), strict=True)}
    results = solve_all()  # keeping all results, as the first run does, would add to the time
    _, seconds = timed(lambda: collections.deque(results, maxlen=0))

    measured = evenly_spaced(len(matrices), _MEASURED_MATRICES)
    sample = [matrices[index] for index in measured]
    payoff = compare_with_rivals(
        solve=lambda a: factors_by_id[id(a)],
        random=count_sketch(key, 2 * rank, shape[0]),
        each_matrix=lambda: sample,
        rank=rank,
        own_seconds=seconds / len(matrices),
    )
    table = payoff_table(payoff, own_name="low_rank_each")
    facts = payoff_facts(payoff)
    facts |= {"matrices": len(matrices), "shape": shape, "rank": rank, "refined": results.refined}
    # These keys match the report of `learn`. Here the time of learning is part of the solve's.
    facts |= {
        "size": make_plan(matrices[0], rank, center=False, for_numpy=True).size,
        "trained_on": results.learned,
        "held_out": measured,
        "learning_seconds": 0.0,
        "pays_after": 0 if facts["speed_up"] > 1 else None,
        "drift_limit": None,
    }
    text = (
        f"{_CREDITS[arguments.data]}\nSolved {len(matrices)} matrices of {size_text(shape)} at "
        f"rank {rank} in {seconds:.2f} s, learning included; {results.refined} needed refining.\n"
        f"Means over {len(sample)} of them:\n\n{table}\n\n{ERROR_LEGEND}\n\n"
        f"Speed-up: {facts['exact_seconds'] / facts['seconds']:.0f} times the exact SVD, and "
        f"{facts['speed_up']:.1f} times the fastest other method that is as accurate\n"
        f"({facts['rival']}).\n\n"
        "For your own files: lsketch factor INPUT --rank K --out factors.npz"
    )
    return Printout(facts, text)
