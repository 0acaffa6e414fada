"""`lsketch stream`: Frequent Directions on one long matrix."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from lsketch.cli.common import Printout, check_extension, read_options, with_progress, wrote
from lsketch.core.matrices import HostMatrix
from lsketch.core.text import size_text
from lsketch.io.reading import Rows, read_rows
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.operators.rounding import SMALL_SINGULAR_VALUES, reaches_rounding, warn
from lsketch.stream import error_bound, read
from lsketch.stream.centered import CenteredDirections
from lsketch.stream.interface import summarise

_BYTES_PER_ENTRY_OF_B = 32  # the summary holds a buffer of several times B, and copies of that


def run(arguments: Namespace) -> Printout:
    """Summarises the rows in one pass, and writes the summary B and, if asked, the means."""
    if arguments.out_mean and not arguments.center:
        raise ValueError("--out-mean needs --center: add it.")
    rows = read_rows(arguments.input, **read_options(arguments))
    _check_outputs(arguments, rows)

    height, dtypes = 0, set[np.dtype]()

    def counted() -> Iterator[HostMatrix]:
        nonlocal height
        for block in with_progress(rows, "rows", None, in_blocks=True):
            _check_memory(arguments, width=block.shape[1])
            height += block.shape[0]
            dtypes.add(block.dtype)
            yield block

    state = summarise(None, "lazy_fd", counted(), size=arguments.size, center=arguments.center)
    assert state is not None
    b = np.asarray(read(state))
    bound = float(error_bound(state))
    shape = height, b.shape[1]
    singular_values = np.hypot.reduce(b, axis=1, initial=0)  # the rows of B are orthogonal
    _warn_of_rounding(singular_values, np.result_type(*dtypes), shape, arguments.center)

    with atomic_write(arguments.out) as file:
        np.save(file, b)
        if isinstance(state, CenteredDirections) and arguments.out_mean:
            with atomic_write(arguments.out_mean) as mean_file:
                np.save(mean_file, np.asarray(state.mean))
    facts = {
        "shape": shape,
        "size": arguments.size,
        "singular_values": singular_values.tolist(),
        "error_bound": bound if np.isfinite(bound) else None,
        "out": str(arguments.out),
        "notes": rows.notes,
    }
    subject = "the centred A" if arguments.center else "A"
    text = (
        f"Summarised {subject} ({size_text(shape)}) by B ({size_text(b.shape)}). "
        f"|A'A - B'B|_2 is at most {bound:.4g}.\n{wrote(arguments.out)}"
    )
    if arguments.out_mean:
        facts["out_mean"] = str(arguments.out_mean)
        text += f"\n{wrote(arguments.out_mean)}"
    return Printout(facts, text)


def _check_outputs(arguments: Namespace, rows: Rows) -> None:
    for path in filter(None, (arguments.out, arguments.out_mean)):
        check_extension(path, ".npy")
        check_writable(path, rows.paths)
    if arguments.out_mean and arguments.out_mean.resolve() == arguments.out.resolve():
        raise ValueError("--out and --out-mean name the same file: give each its own.")


def _check_memory(arguments: Namespace, width: int) -> None:
    entries = arguments.size * max(width, arguments.size)  # of B, or of its Gram matrix
    if _BYTES_PER_ENTRY_OF_B * entries > arguments.max_bytes:
        raise ValueError(
            f"--size {arguments.size} on rows of {width} entries takes more memory than "
            "--max-bytes allows: lower --size, or raise --max-bytes."
        )


def _warn_of_rounding(
    singular_values: np.ndarray, dtype: np.dtype, shape: tuple[int, int], is_centered: bool
) -> None:
    """Warns if data of `dtype` was rounded, and a singular value is as small as that rounding."""
    height, width = shape
    independent_rows = height - 1 if is_centered else height
    full_rank = max(min(independent_rows, width), 1)  # any further values are truly zero
    was_rounded = np.promote_types(dtype, singular_values.dtype) != singular_values.dtype
    if was_rounded and reaches_rounding(singular_values[:full_rank]):
        warn(SMALL_SINGULAR_VALUES)
