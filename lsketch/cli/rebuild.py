"""`lsketch rebuild`: modes or factors back into data."""

import itertools
import logging
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsketch.cli.common import Report, progress, read_options, wrote
from lsketch.core.matrices import as_dense
from lsketch.core.read_options import option_fields
from lsketch.core.text import printable, size_text
from lsketch.io.one_pass import OnePass
from lsketch.io.results import Result, open_result
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.data import writer_for


def run(arguments: Namespace) -> Report:
    """Multiplies the result out and writes it, a block at a time and without importing JAX."""
    result = open_result(arguments.result, arguments.max_bytes)
    layout, rank = result.layout, arguments.rank or result.rank
    if rank > result.rank:
        raise ValueError(f"--rank {rank} is more than the {result.rank} that the result holds.")
    write = writer_for(arguments.out, result.dtype)
    blocks, inputs = result.blocks(rank), [arguments.result]
    if arguments.subtract_from:
        source = _open_source(arguments, result)
        inputs += source.paths
        blocks = _differences(_source_blocks(source, result), blocks, result.dtype)
    check_writable(arguments.out, inputs)

    def counted() -> Iterator[np.ndarray]:
        with progress("rebuild", layout.count) as advance:
            for block in blocks:
                yield block
                advance(len(block))

    notes = [f"{arguments.out}: {x}" for x in write(arguments.out, layout, counted(), result.dtype)]
    for note in notes:
        logging.getLogger("lsketch").warning("%s", printable(note))
    facts = {"shape": layout.shape, "rank": rank, "out": str(arguments.out), "notes": notes}
    what = "what the input has beyond" if arguments.subtract_from else "the data at"
    return Report(facts, f"{wrote(arguments.out)}: {what} rank {rank}, {size_text(layout.shape)}.")


def _open_source(arguments: Namespace, result: Result) -> Samples | OnePass:
    """Opens --subtract-from with the reading options that the result records, or the user's."""
    known = {field.name for field in option_fields()}
    options = {name: x for name, x in result.layout.options.items() if name in known}
    options |= read_options(arguments)
    if result.matrix_shape is None:
        return Samples(arguments.subtract_from, **{"flatten": False} | options)
    return OnePass(arguments.subtract_from, **options)


def _source_blocks(source: Samples | OnePass, result: Result) -> Iterator[np.ndarray]:
    """The source's data in the result's layout. Refuses a source of other shape or labels."""
    layout = result.layout
    if isinstance(source, Samples) and source.layout.shape != layout.shape:
        raise _mismatch(f"it is {size_text(source.layout.shape)}, not {size_text(layout.shape)}")
    sample_dimension = layout.dimensions[layout.axes[0]] if layout.axes else ""
    source_layout = source.layout if isinstance(source, Samples) else source.layout(source.expected)
    if difference := layout.labels.difference_from(source_layout.labels, sample_dimension):
        raise _mismatch(difference)
    if layout.labels.lies_elsewhere_than(source_layout.labels):
        raise _mismatch("its affine differs")
    for part in source:
        dense = as_dense(part)
        if dense.dtype.kind == "c" and result.dtype.kind != "c":
            raise _mismatch("it is complex")
        if isinstance(source, Samples):
            yield layout.block_of_rows(dense)
        elif dense.shape == result.matrix_shape:
            yield layout.block_of_matrix(dense)
        else:
            raise _mismatch(f"it has matrices of {size_text(dense.shape)}")


def _differences(given: Iterator, rebuilt: Iterator, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The blocks of `given - rebuilt`, where the two may be cut at different places."""
    pending: Any = ()
    for block in rebuilt:
        while len(block):
            while not len(pending):
                if (pending := next(given, None)) is None:
                    raise _mismatch("it has fewer matrices")
            count = min(len(pending), len(block))
            yield (pending[:count] - block[:count]).astype(dtype, copy=False)
            pending, block = pending[count:], block[count:]
    if any(map(len, itertools.chain([pending], given))):
        raise _mismatch("it has more matrices")


def _mismatch(how: str) -> ValueError:
    return ValueError(f"The input does not fit the result: {how}. Name the one that it came from.")
