"""`lsketch stream`: Frequent Directions on one long matrix."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from lsketch.cli.common import Report, read_options, warn_of_rounding, wrote
from lsketch.core.matrices import HostMatrix
from lsketch.core.text import size_text
from lsketch.io.atomic import atomic_write, check_writable
from lsketch.io.reading import read_rows
from lsketch.learn.progress import progress_bar
from lsketch.stream import error_bound, read
from lsketch.stream.interface import summarise


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    rows = read_rows(arguments.input, **read_options(arguments))
    check_writable(arguments.out, rows.paths)
    heights, dtypes = [], set()

    def each_block() -> Iterator[HostMatrix]:
        with progress_bar("rows", None, show=True) as bar:
            for block in rows:
                if 32 * arguments.size * max(block.shape[1], arguments.size) > arguments.max_bytes:
                    raise ValueError(
                        f"--size {arguments.size} on rows of {block.shape[1]} entries takes more "
                        "memory than --max-bytes allows: lower the one, or raise the other."
                    )
                yield block
                heights.append(block.shape[0])
                dtypes.add(block.dtype)
                bar.update(block.shape[0])

    state = summarise(None, "lazy_fd", each_block(), size=arguments.size)
    assert state is not None
    b, bound = np.asarray(read(state)), float(error_bound(state))
    s = np.hypot.reduce(b, axis=1, initial=0)
    warn_of_rounding(np.result_type(*dtypes), s[: min(sum(heights), b.shape[1])])
    with atomic_write(arguments.out) as file:
        np.save(file, b)
    facts = {
        "shape": (sum(heights), b.shape[1]),
        "size": arguments.size,
        "singular_values": s.tolist(),
        "error_bound": bound if np.isfinite(bound) else None,
        "out": str(arguments.out),
        "notes": rows.notes,
    }
    text = (
        f"Summarised A ({size_text(facts['shape'])}) by B ({size_text(b.shape)}). "
        f"|A'A - B'B|_2 is at most {bound:.4g}.\n{wrote(arguments.out)}"
    )
    return Report(facts, text)
