"""`lsketch factor`: the truncated SVD of each matrix in some files, as by `low_rank_each`."""

import contextlib
import math
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsketch.adaptive.chains import Tally, solve_each
from lsketch.cli import warn
from lsketch.cli.common import (
    Printout,
    check_extension,
    each_matrix,
    factors_printout,
    read_options,
)
from lsketch.core.checks import check_rtol
from lsketch.core.matrices import is_x64_on
from lsketch.core.text import listing
from lsketch.io.input_file import TooLargeError
from lsketch.io.reading import OnePass
from lsketch.io.result_file import write_factors
from lsketch.io.writing.atomic import check_writable
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import using_cores


@one_blas_thread()
def run(arguments: Namespace) -> Printout:
    """Carries out the command, without JAX."""
    if arguments.rtol is not None:
        check_rtol(arguments.rtol)
    measure = "excess" if arguments.rtol is None else "residual"
    check_extension(arguments.out, ".npz")
    matrices = _open(arguments)
    check_writable(arguments.out, matrices.paths)
    start = time.perf_counter()
    solved = solve_each(
        np.random.default_rng([0, arguments.seed]),  # as from `jax.random.key(seed)`
        each_matrix(matrices, "factor"),
        name_of=matrices.origin,
        rank=arguments.rank,
        tolerance=arguments.tolerance,
        center=arguments.center,
        rtol=arguments.rtol,
        x64=arguments.float64 or is_x64_on(),
        must_copy=False,
    )
    tally = Tally(arguments.tolerance, arguments.rtol)
    relative_errors: list[float] = []

    def each_result() -> Iterator[dict]:
        for arrays, report in solved:
            result = dict(zip(("u", "s", "vt", "mean"), arrays, strict=False))
            tally.add(report)
            # A - X is orthogonal to X, so Pythagoras gives the norm of A.
            norm = math.hypot(report.error, *result["s"].tolist())
            relative_errors.append(float(report.error) / (norm or 1))
            yield result | {"error": report.error, measure: report.excess}

    with using_cores(arguments.jobs), contextlib.closing(solved):
        shapes = write_factors(arguments.out, each_result(), matrices)
    if tally.missed:
        warn(
            f"{len(tally.missed)} matrices ({listing(tally.missed)}) miss the tolerance, by "
            f"{tally.measure} of up to {max(tally.estimates):.2g}. Raise --{tally.option}, or "
            "pass --float64."
        )
    facts: dict[str, Any] = {
        "notes": matrices.notes,
        "refined": tally.refined,
        "learned": tally.learned,
        tally.option: tally.aim,
        f"mean_{measure}": statistics.fmean(tally.estimates),
        f"worst_{measure}": max(tally.estimates),
        "mean_relative_error": statistics.fmean(relative_errors),
        "worst_relative_error": max(relative_errors),
        "missed_matrices": tally.missed,
        "seconds": time.perf_counter() - start,
    }
    error = (
        f"Their error is {100 * facts['mean_relative_error']:.3g}% of the matrix's norm on "
        f"average, and {100 * facts['worst_relative_error']:.3g}% for the worst."
    )
    if arguments.rtol is None:
        accuracy = (
            f"By an estimate, that is {100 * facts['mean_excess']:.2g}% above the exact SVD's "
            f"error on average (the relative excess). {tally.refined} needed refining."
        )
    else:
        accuracy = f"The largest residual is {facts['worst_residual']:.2g} of its singular value."
    return factors_printout(arguments.out, shapes, facts, error, accuracy)


def _open(arguments: Namespace) -> OnePass:
    if arguments.flatten:
        raise ValueError(
            "factor solves each matrix alone, so it has no --flatten. For the modes of a stack "
            "with a row for each frame, use 'lsketch pca'."
        )
    try:
        return OnePass(arguments.input, **read_options(arguments))
    except TooLargeError as error:
        advice = "For one matrix beyond memory, 'lsketch pca --no-center' works in passes."
        raise TooLargeError(f"{error} {advice}") from None
