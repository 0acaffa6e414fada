"""`lsketch learn`: learn a sketch, and measure its error and speed on held-out matrices."""

import functools
import time
from argparse import Namespace

import jax

from lsketch.cli.common import Printout, check_extension, each_matrix, read_options, wrote
from lsketch.cli.sketch_reports import ERROR_LEGEND, payoff_facts, payoff_table
from lsketch.core.checks import check_rank
from lsketch.core.matrices import working_dtype
from lsketch.core.text import size_text
from lsketch.evaluate import (
    compare_with_rivals,
    drift_limit,
    shortfalls_of,
    solver_of,
    training_and_held_out,
)
from lsketch.io.input_file import check_real
from lsketch.io.reading import read_matrices
from lsketch.io.sketch_file import LearnedFor, save_learned
from lsketch.io.writing.atomic import check_writable
from lsketch.learn import learn_low_rank
from lsketch.learn.compression import compressed_width
from lsketch.solvers.guarding import random_rival

_BYTES_PER_MEGABYTE = 10**6


def run(arguments: Namespace) -> Printout:
    """Learns on most matrices, within --memory, measures on the rest, and saves the sketch."""
    matrices = read_matrices(arguments.input, **read_options(arguments))
    check_extension(arguments.out, ".npz")
    check_writable(arguments.out, matrices.paths)
    first = matrices[0]
    check_real(first, matrices.origin(0))
    if len(matrices) < 2:
        raise ValueError(
            f"{matrices.origin(0)} is one matrix, and learning needs several. Cut a long table "
            "with --window, name more files, or summarise it with 'lsketch stream'."
        )
    rank = arguments.rank
    size = arguments.size or 2 * rank
    _check_size(rank, size, first.shape)
    height = first.shape[0]
    bytes_each = height * compressed_width(first.shape, size) * working_dtype(first.dtype).itemsize
    most_training = arguments.memory * _BYTES_PER_MEGABYTE // bytes_each
    training, held_out = training_and_held_out(len(matrices), most_training)

    key = jax.random.key(arguments.seed)
    learn_key, random_key = jax.random.split(key)
    start = time.perf_counter()
    source = each_matrix(matrices[training], "read", height)
    sketch = learn_low_rank(
        learn_key,
        source,
        rank=rank,
        size=size,
        nonzeros=arguments.nonzeros,
        effort=arguments.effort,
    )
    learning_seconds = time.perf_counter() - start

    random = random_rival(random_key, sketch)
    each_held_out = functools.partial(each_matrix, matrices[held_out], "measure", height)
    payoff = compare_with_rivals(solver_of(sketch, rank), random, each_held_out, rank)
    limit = drift_limit(
        learned=shortfalls_of(key, sketch, each_held_out(), rank),
        random=shortfalls_of(key, random, each_held_out(), rank),
    )
    save_learned(arguments.out, sketch, LearnedFor(rank, limit))
    facts = {
        "matrices": len(matrices),
        "shape": first.shape,
        "rank": rank,
        "size": size,
        "trained_on": len(training),
        "held_out": held_out,
        "learning_seconds": learning_seconds,
        **payoff_facts(payoff),
        "drift_limit": limit,
        "pays_after": payoff.pays_after(learning_seconds),
        "out": str(arguments.out),
        "notes": matrices.notes,
    }
    return Printout(facts, f"{_describe(facts, payoff_table(payoff))}\n{wrote(arguments.out)}")


def _check_size(rank: int, size: int, shape: tuple[int, int]) -> None:
    check_rank(rank, size=size, shape=shape)
    if size > shape[0]:
        raise ValueError(
            f"A sketch of {size} rows cannot shrink matrices of {size_text(shape)}: lower "
            "--size, or pass --transpose."
        )


def _describe(facts: dict, table: str) -> str:
    if facts["pays_after"]:
        verdict = (
            f"Speed-up: {facts['speed_up']:.1f} times the fastest method that is as accurate "
            f"({facts['rival']}),\nand {facts['exact_seconds'] / facts['seconds']:.1f} times the "
            f"exact SVD. Learning has paid for itself after {facts['pays_after']:,} matrices."
        )
    else:
        verdict = (
            f"Learning never pays here: the {facts['rival']} is as accurate, and faster or about "
            "as fast."
        )
    return (
        f"{facts['matrices']} matrices of {size_text(facts['shape'])}. Learned a sketch of "
        f"{facts['size']} rows for rank {facts['rank']} from {facts['trained_on']} of them, in "
        f"{facts['learning_seconds']:.1f} s.\nMeans over {len(facts['held_out'])} held out:\n\n"
        f"{table}\n\n{ERROR_LEGEND}\n\n{verdict}"
    )
