"""`lsketch stream`: Frequent Directions on one long matrix."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from lsketch.cli.common import Report, read_options, warn_of_rounding, wrote
from lsketch.core.matrices import HostMatrix
from lsketch.core.progress_bar import progress_bar
from lsketch.core.text import size_text
from lsketch.io.reading import read_rows
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.stream import error_bound, read
from lsketch.stream.centered import CenteredDirections
from lsketch.stream.whole_pass import summarise


def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    if arguments.out_mean and not arguments.center:
        raise ValueError("--out-mean needs --center: add it.")
    rows = read_rows(arguments.input, **read_options(arguments))
    check_writable(arguments.out, rows.paths)
    if arguments.out_mean:
        check_writable(arguments.out_mean, rows.paths)
        if arguments.out_mean.resolve() == arguments.out.resolve():
            raise ValueError("--out and --out-mean name the same file: give each its own.")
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

    state = summarise(None, "lazy_fd", each_block(), size=arguments.size, center=arguments.center)
    assert state is not None
    b, bound = np.asarray(read(state)), float(error_bound(state))
    s = np.hypot.reduce(b, axis=1, initial=0)
    warn_of_rounding(
        np.result_type(*dtypes), s[: max(min(sum(heights) - arguments.center, b.shape[1]), 1)]
    )
    with atomic_write(arguments.out) as file:
        np.save(file, b)
        if isinstance(state, CenteredDirections) and arguments.out_mean:
            with atomic_write(arguments.out_mean) as mean_file:
                np.save(mean_file, np.asarray(state.mean))
    facts = {
        "shape": (sum(heights), b.shape[1]),
        "size": arguments.size,
        "singular_values": s.tolist(),
        "error_bound": bound if np.isfinite(bound) else None,
        "out": str(arguments.out),
        "notes": rows.notes,
    }
    subject = "the centred A" if arguments.center else "A"
    text = (
        f"Summarised {subject} ({size_text(facts['shape'])}) by B ({size_text(b.shape)}). "
        f"|A'A - B'B|_2 is at most {bound:.4g}.\n{wrote(arguments.out)}"
    )
    if arguments.out_mean:
        facts["out_mean"] = str(arguments.out_mean)
        text += f"\n{wrote(arguments.out_mean)}"
    return Report(facts, text)
