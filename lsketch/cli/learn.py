"""`lsketch learn`: learn a sketch, and say on held-out matrices what it is worth."""

import functools
import math
import statistics
import time
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg

from lsketch.cli.common import Report, each_matrix, evenly_spaced, read_options, solver_of, wrote
from lsketch.cli.drift import drift_limit
from lsketch.cli.measure import Errors, measure_errors, seconds_per_call
from lsketch.core.checks import check_rank
from lsketch.core.lapack import one_blas_thread
from lsketch.core.matrices import HostMatrix, working_dtype
from lsketch.core.text import format_table, size_text
from lsketch.io.atomic import check_writable
from lsketch.io.reading import Matrices, read_matrices
from lsketch.io.sketch_file import Purpose, save_with_purpose
from lsketch.learn import learn_low_rank
from lsketch.learn.compression import compressed_width
from lsketch.sketches import Sketch
from lsketch.solvers.guards import random_rival

_MOST_HELD_OUT = 16
_MOST_POWER_ITERATIONS = 3
_TIMING_NOISE = 1.1
_ROUNDING = 1e-6  # errors that differ by less are the same


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    matrices = read_matrices(arguments.input, **read_options(arguments))
    check_writable(arguments.out, matrices.paths)
    options = {name: getattr(arguments, name) for name in ("memory", "nonzeros", "effort")}
    sketch, report = learn_and_report(
        matrices, arguments.rank, arguments.size or 2 * arguments.rank, arguments.seed, **options
    )
    save_with_purpose(arguments.out, sketch, Purpose(arguments.rank, report.facts["drift_limit"]))
    facts = report.facts | {"out": str(arguments.out), "notes": matrices.notes}
    return Report(facts, f"{report.text}\n{wrote(arguments.out)}")


def learn_and_report(
    matrices: Matrices, rank: int, size: int, seed: int, memory: float = math.inf, **options: Any
) -> tuple[Sketch, Report]:
    """Learns on most of the matrices, within `memory` megabytes, and measures on the others."""
    if len(matrices) < 2:
        raise ValueError(
            f"{matrices.origin(0)} is one matrix, and learning needs several. Cut a long table "
            "with --window, name more files, or summarise it with 'lsketch stream'."
        )
    first = matrices[0]
    check_rank(rank, size=size, shape=first.shape)
    if size > (height := first.shape[0]):
        raise ValueError(
            f"A sketch of {size} rows cannot shrink matrices of {size_text(first.shape)}: lower "
            "--size, or pass --transpose."
        )
    held_out = evenly_spaced(len(matrices), min(max(len(matrices) // 5, 1), _MOST_HELD_OUT))
    rest = np.delete(np.arange(len(matrices)), held_out)
    each = height * compressed_width(first.shape, size) * working_dtype(first.dtype).itemsize
    training = rest[evenly_spaced(len(rest), int(min(max(1e6 * memory / each, 1), len(rest))))]

    learn_key, random_key = jax.random.split(jax.random.key(seed))
    start = time.perf_counter()
    source = each_matrix(matrices[training], "read", height)
    sketch = learn_low_rank(learn_key, source, rank=rank, size=size, **options)
    facts = {
        "matrices": len(matrices),
        "shape": first.shape,
        "rank": rank,
        "size": size,
        "trained_on": len(training),
        "held_out": held_out,
        "learning_seconds": time.perf_counter() - start,
    }
    more, table = _compare(sketch, random_rival(random_key, sketch), matrices[held_out], rank)
    saved = more["rival_seconds"] - more["seconds"]
    is_faster = more["speed_up"] > _TIMING_NOISE
    more["pays_after"] = math.ceil(facts["learning_seconds"] / saved) if is_faster else None
    return sketch, Report(facts | more, _describe(facts | more, table))


def _compare(sketch: Sketch, random: Sketch, held_out: Matrices, rank: int) -> tuple[dict, str]:
    """The rival is the fastest way to as low an error that needs no learning."""
    solvers = {"learned sketch": solver_of(sketch, rank), "random sketch": solver_of(random, rank)}
    passes = functools.partial(each_matrix, held_out, "measure", sketch.shape[1])
    errors, rival = measure_errors(passes(), solvers, rank), "random sketch"

    def is_as_good(name: str) -> bool:
        return errors.mean(name) <= errors.mean("learned sketch") + _ROUNDING

    for count in range(1, _MOST_POWER_ITERATIONS + 1):
        if is_as_good(rival):
            break
        rival = f"random sketch, {count} power iteration{'s' * (count > 1)}"
        solvers[rival] = solver_of(random, rank, power_iterations=count)
        measure_errors(passes(), {rival: solvers[rival]}, rank, errors)
    a = held_out[0]
    seconds = {name: seconds_per_call(solve, a) for name, solve in solvers.items()}
    exact = functools.partial(_exact_svd, rank)  # on few cores, one thread is often faster
    seconds["exact SVD"] = min(seconds_per_call(f, a) for f in (exact, one_blas_thread()(exact)))
    if not is_as_good(rival) or seconds["exact SVD"] <= seconds[rival]:
        rival = "exact SVD"
    facts = {
        "best_error": statistics.fmean(errors.best),
        "excess_error": errors.mean("learned sketch"),
        "random_excess_error": errors.mean("random sketch"),
        "seconds": seconds["learned sketch"],
        "exact_seconds": seconds["exact SVD"],
        "rival": rival,
        "rival_seconds": seconds[rival],
        "speed_up": seconds[rival] / seconds["learned sketch"],
        "drift_limit": drift_limit(
            errors.shortfalls["learned sketch"], errors.shortfalls["random sketch"]
        ),
    }
    return facts, _table(errors, seconds)


def _exact_svd(rank: int, a: HostMatrix) -> Any:
    a = a.astype(working_dtype(a.dtype))
    if isinstance(a, np.ndarray):
        return np.linalg.svd(a, full_matrices=False)
    if 2 * rank >= min(a.shape) or not a.count_nonzero():
        return np.linalg.svd(a.toarray(), full_matrices=False)
    return scipy.sparse.linalg.svds(a.astype(np.float64), rank)


def _table(errors: Errors, seconds: dict[str, float]) -> str:
    rows = [
        [name, *errors.cells(name if name in errors.excess else None), f"{1e3 * each:.2f}"]
        for name, each in seconds.items()
    ]
    return format_table(["method", "error", "excess", "ms per matrix"], rows)


def _describe(facts: dict, table: str) -> str:
    if facts["pays_after"]:
        verdict = (
            f"Speed-up: {facts['speed_up']:.1f} times the fastest method that is as accurate "
            f"({facts['rival']}),\nand {facts['exact_seconds'] / facts['seconds']:.1f} times the "
            f"exact SVD. Learning has paid for itself after {facts['pays_after']:,} matrices."
        )
    else:
        verdict = (
            f"Learning never pays here: the {facts['rival']} is as accurate, and about as fast."
        )
    return (
        f"{facts['matrices']} matrices of {size_text(facts['shape'])}. Learned a sketch of "
        f"{facts['size']} rows for rank {facts['rank']} from {facts['trained_on']} of them, in "
        f"{facts['learning_seconds']:.1f} s.\nOn {len(facts['held_out'])} held out, with errors as "
        f"shares of the Frobenius norm:\n\n{table}\n\n{verdict}"
    )
