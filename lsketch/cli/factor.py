"""`lsketch factor`: every matrix's factors, with no separate learning."""

import contextlib
import logging
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator

import jax

from lsketch.adaptive.lanes import solve_each
from lsketch.cli.common import Report, describe_factors, each_matrix, factors_facts, read_options
from lsketch.core.linalg.blas_threads import one_blas_thread
from lsketch.core.text import listing
from lsketch.io.one_pass import OnePass
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.factors import write_factors
from lsketch.io.writing.program_cache import jit_from_disk


@one_blas_thread()
def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    matrices = OnePass(arguments.input, **read_options(arguments))
    check_writable(arguments.out, matrices.paths)
    start = time.perf_counter()
    solved = solve_each(
        jax.random.key(arguments.seed),
        each_matrix(matrices, "factor"),
        name_of=matrices.origin,
        jit=jit_from_disk,
        rank=arguments.rank,
        tolerance=arguments.tolerance,
        center=arguments.center,
    )
    estimates: list[float] = []
    counts = {"refined": 0, "learned": 0}

    def each_result() -> Iterator[dict]:
        for factors, report in solved:
            estimates.append(float(report.excess))
            if report.iterations > 0:
                counts["refined"] += 1
            if report.learned:
                counts["learned"] += 1
            yield factors._asdict() | {"error": report.error, "excess": report.excess}

    with contextlib.closing(solved):
        shapes = write_factors(arguments.out, each_result(), matrices.expected)
    missed = [index for index, excess in enumerate(estimates) if excess > arguments.tolerance]
    if missed:
        logging.getLogger("lsketch").warning(
            "lsketch: warning: %d matrices (%s) miss the tolerance, by an excess of up to %.2g. "
            "Raise --tolerance, or pass --float64.",
            len(missed),
            listing(missed),
            max(estimates),
        )
    facts = factors_facts(arguments.out, shapes, matrices.notes) | counts
    facts |= {
        "tolerance": arguments.tolerance,
        "mean_excess": statistics.fmean(estimates),
        "worst_excess": max(estimates),
        "missed_matrices": missed,
        "seconds": time.perf_counter() - start,
    }
    accuracy = (
        f"Their error is about {100 * facts['mean_excess']:.2g}% above the exact SVD's, and "
        f"{100 * facts['worst_excess']:.2g}% at worst. {counts['refined']} needed refining."
    )
    return Report(facts, describe_factors(facts, accuracy))
