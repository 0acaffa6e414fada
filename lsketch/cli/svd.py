"""`lsketch svd`: every matrix's factors through a saved sketch."""

import contextlib
import itertools
import time
from argparse import Namespace
from collections.abc import Iterator

import jax

from lsketch.cli.common import (
    Printout,
    check_extension,
    each_matrix,
    factors_printout,
    read_options,
)
from lsketch.cli.sketch_reports import check_drift, load_sketch
from lsketch.core.matrices import HostMatrix
from lsketch.core.text import size_text
from lsketch.io.reading import OnePass
from lsketch.io.result_file import write_factors
from lsketch.io.writing.atomic import check_writable
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import map_round_robin
from lsketch.sketches import Sketch
from lsketch.solvers import LowRank, low_rank_with_estimate

_THREADS = 2


@one_blas_thread()
def run(arguments: Namespace) -> Printout:
    """Reads, solves and writes the matrices in one pass, and then checks them for drift."""
    saved = load_sketch(arguments)
    learned_for = saved.learned_for
    check_extension(arguments.out, ".npz")
    matrices = OnePass(arguments.input, **read_options(arguments))
    check_writable(arguments.out, [arguments.sketch, *matrices.paths])
    key = jax.random.key(arguments.seed)
    start = time.perf_counter()
    shortfalls: list[float] = []

    def solve_and_check(a: HostMatrix) -> tuple[LowRank, float]:
        """The factors of `a` and its shortfall (see `evaluate.py`), or 0 if it has none."""
        if not (learned_for and isinstance(saved.sketch, Sketch)):
            return saved.solve(a), 0.0
        # The drift limit is for the sketch as it was learned: at that rank, and with no guard.
        factors, estimate = low_rank_with_estimate(key, saved.sketch, a, rank=learned_for.rank)
        if saved.rank != learned_for.rank or arguments.guard:
            factors = saved.solve(a)
        return factors, float(estimate.shortfall)

    source = _of_one_shape(matrices, saved.height)
    first = solve_and_check(next(source))  # before the threads start, so that only one compiles
    others = map_round_robin([solve_and_check] * _THREADS, source, ahead=2 * _THREADS)

    def each_result() -> Iterator[dict]:
        for factors, shortfall in itertools.chain([first], others):
            shortfalls.append(shortfall)
            yield factors._asdict()

    with contextlib.closing(others):
        shapes = write_factors(arguments.out, each_result(), matrices)
    seconds = time.perf_counter() - start
    facts = {"notes": matrices.notes, "guarded": arguments.guard, "seconds": seconds, "drift": None}
    if learned_for:
        facts |= check_drift(dict(enumerate(shortfalls)), learned_for.drift_limit, arguments.guard)
    return factors_printout(arguments.out, shapes, facts)


def _of_one_shape(matrices: OnePass, height: int) -> Iterator[HostMatrix]:
    shape = None
    for index, a in enumerate(each_matrix(matrices, "svd", height)):
        if shape is None:
            shape = a.shape
        if a.shape != shape:
            raise ValueError(
                f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the first is "
                f"{size_text(shape)}. Solve each shape in a run of its own."
            )
        yield a
