"""`lsketch rebuild`: modes or factors back into data."""

from argparse import Namespace

from lsketch.cli.common import Printout, read_options, with_progress, wrote
from lsketch.core.text import size_text
from lsketch.io.result_file import open_result, open_source, remainder
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.data import noted, writer_for


def run(arguments: Namespace) -> Printout:
    """Multiplies the result out and writes it, a block at a time and without importing JAX."""
    result = open_result(arguments.result, arguments.max_bytes)
    layout, rank = result.layout, arguments.rank or result.rank
    if rank > result.rank:
        raise ValueError(f"--rank {rank} is more than the {result.rank} that the result holds.")
    write = writer_for(arguments.out, result.dtype)
    blocks, inputs = result.blocks(rank), [arguments.result]
    if arguments.subtract_from:
        source = open_source(arguments.subtract_from, result, read_options(arguments))
        inputs += source.paths
        blocks = remainder(source, result, rank)
    check_writable(arguments.out, inputs)
    blocks = with_progress(blocks, "rebuild", layout.count, in_blocks=True)
    notes = noted(arguments.out, write(arguments.out, layout, blocks, result.dtype))
    notes = source.notes + notes if arguments.subtract_from else notes
    facts = {"shape": layout.shape, "rank": rank, "out": str(arguments.out), "notes": notes}
    what = "what the input has beyond" if arguments.subtract_from else "the data at"
    text = f"{wrote(arguments.out)}: {what} rank {rank}, {size_text(layout.shape)}."
    return Printout(facts, text)
