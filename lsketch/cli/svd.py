"""`lsketch svd`: every matrix's factors through a saved sketch."""

import contextlib
import itertools
import time
from argparse import Namespace
from collections.abc import Iterator

import jax

from lsketch.cli.common import Report, each_matrix, read_options
from lsketch.cli.factors_file import describe, write_factors
from lsketch.cli.findings import check_drift
from lsketch.cli.saved_sketch import load_sketch
from lsketch.core.linalg.lapack import one_blas_thread
from lsketch.core.matrices import HostMatrix
from lsketch.core.parallel.threads import map_in_lanes
from lsketch.core.text import size_text
from lsketch.evaluate.solvers import left_sketch
from lsketch.io.one_pass import OnePass
from lsketch.io.writing.atomic import check_writable
from lsketch.sketches import Sketch
from lsketch.solvers import LowRank, low_rank_with_estimate

_LANES = 2


@one_blas_thread()
def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    sketch, learned_for, rank, solve = load_sketch(arguments)
    matrices = OnePass(arguments.input, **read_options(arguments))
    check_writable(arguments.out, [arguments.sketch, *matrices.paths])
    key, start = jax.random.key(arguments.seed), time.perf_counter()
    shortfalls: list[float] = []

    def solve_and_check(a: HostMatrix) -> tuple[LowRank, float]:
        if not (learned_for and isinstance(sketch, Sketch)):
            return solve(a), 0.0
        # The limit is for the sketch as it was learned.
        plain, estimate = low_rank_with_estimate(key, sketch, a, rank=learned_for.rank)
        is_plain = rank == learned_for.rank and not arguments.guard
        return plain if is_plain else solve(a), float(estimate.shortfall)

    def each_result() -> Iterator[dict]:
        for factors, shortfall in itertools.chain([first], others):
            shortfalls.append(shortfall)
            yield factors._asdict()

    source = _of_one_shape(matrices, left_sketch(sketch).shape[1])
    first = solve_and_check(next(source))  # alone, so that compiling happens once
    with contextlib.closing(map_in_lanes([solve_and_check] * _LANES, source, 2 * _LANES)) as others:
        facts = write_factors(arguments.out, each_result(), matrices)
    facts |= {"guarded": arguments.guard, "seconds": time.perf_counter() - start, "drift": None}
    if learned_for:
        facts |= check_drift(dict(enumerate(shortfalls)), learned_for.drift_limit, arguments.guard)
    return Report(facts, describe(facts))


def _of_one_shape(matrices: OnePass, height: int) -> Iterator[HostMatrix]:
    shape = None
    for index, a in enumerate(each_matrix(matrices, "svd", height)):
        if a.shape != (shape := shape or a.shape):
            raise ValueError(
                f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the first is "
                f"{size_text(shape)}. Solve each shape in a run of its own."
            )
        yield a
