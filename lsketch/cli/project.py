"""`lsketch project`: new samples on saved modes."""

import collections
import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from lsketch.cli.common import Printout, check_distinct, read_options, with_progress, wrote
from lsketch.core.matrices import as_dense, working_dtype
from lsketch.core.text import listing, size_text
from lsketch.io.layout import Layout
from lsketch.io.result_file import open_result, recorded_options
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.data import noted, writer_for
from lsketch.io.writing.named_rows import check_table, write_scores


def run(arguments: Namespace) -> Printout:
    """Reads the samples once, a block at a time and without importing JAX."""
    if arguments.absolute and not arguments.residual:
        raise ValueError("--absolute needs --residual: add it.")
    result = open_result(arguments.modes, arguments.max_bytes)
    if result.modes is None:
        raise ValueError(f"{arguments.modes} holds factors, and no modes: run 'lsketch pca'.")
    # The options that chose some of the old samples do not apply to the new ones.
    options = recorded_options(result.layout, but=("stride", "limit")) | read_options(arguments)
    samples = Samples(arguments.input, is_new_data=True, **{"flatten": False} | options)
    _check_alike(samples, result.layout)
    inputs = [arguments.modes, *samples.paths]
    check_distinct(arguments, "scores", "residual")
    if arguments.scores:
        check_table(arguments.scores, inputs)

    layout, projection = samples.layout, result.modes.projection()
    scores, squares = [], np.zeros(2)  # those of the anomalies, and of what the modes leave

    def residuals() -> Iterator[np.ndarray]:
        for part in with_progress(samples, "project", layout.count, in_blocks=True):
            if not part.shape[0]:
                continue
            rows = layout.block_of_rows(as_dense(part)).reshape(part.shape[0], -1)
            if rows.dtype.kind == "c" and result.dtype.kind != "c":
                raise _mismatch("it is complex")
            anomalies = projection.anomalies(rows)
            _note_gaps(samples, rows, projection.has_place)
            scores.append(projection.scores(anomalies))
            squares[:] += projection.squares(anomalies, scores[-1])
            if arguments.residual:
                rest = projection.residuals(rows, scores[-1]).reshape(-1, *layout.piece_shape)
                yield abs(rest) if arguments.absolute else rest

    notes, blocks = [], residuals()
    if arguments.residual:
        check_writable(arguments.residual, inputs)
        writer_for(arguments.residual, np.dtype(float))  # A wrong extension fails before the work.
        given, first = next(iter(samples)).dtype, next(blocks)
        dtype = working_dtype(first.dtype, x64=True)
        write, source = (
            writer_for(arguments.residual, dtype),
            dataclasses.replace(layout, dtype=given.name),
        )
        notes = noted(
            arguments.residual,
            write(arguments.residual, source, itertools.chain([first], blocks), dtype),
        )
    collections.deque(blocks, maxlen=0)
    if arguments.scores:
        write_scores(arguments.scores, np.concatenate(scores), samples)

    share = float(1 - squares[1] / squares[0]) if squares[0] else 1.0
    facts = {"shape": samples.shape, "rank": result.rank, "explained_share": share}
    lines = [
        f"Projected {layout.count} samples on {result.rank} modes, which hold {share:.1%} of their "
        "squared distance from the saved mean."
    ]
    for name in ("scores", "residual"):
        path = getattr(arguments, name)
        facts[name] = path and str(path)
        lines += [wrote(path)] if path else []
    return Printout(facts | {"notes": samples.notes + notes}, "\n".join(lines))


def _check_alike(samples: Samples, saved: Layout) -> None:
    """Refuses samples whose entries do not mean what the modes' entries do."""
    new = samples.layout
    if saved.has_lines and not saved.is_transposed and saved.names and saved.names != new.names:
        if not new.names:
            samples.note(f"its columns have no names, and were taken for {listing(saved.names)}.")
        elif lacking := [name for name in saved.names if name not in new.names]:
            raise _mismatch(
                f"it has no column {listing(lacking)}", "--columns can take one that was set aside."
            )
        else:
            order = ",".join(saved.names[:3]) + ",..." * (len(saved.names) > 3)
            raise _mismatch("it has more columns, or another order", f"Pass --columns {order!r}.")
    if new.piece_shape != saved.piece_shape:
        raise _mismatch(
            f"its samples are {size_text(new.piece_shape)}, not {size_text(saved.piece_shape)}"
        )
    if difference := saved.labels_of_piece().difference_from(new.labels_of_piece(), ""):
        raise _mismatch(difference)
    if displacement := saved.labels.displacement_from(new.labels):
        raise _mismatch(displacement.removesuffix(","))


def _mismatch(
    how: str, fix: str = "Bring it to the grid and the units of their source."
) -> ValueError:
    return ValueError(f"The input does not fit the modes: {how}. {fix}")


def _note_gaps(samples: Samples, rows: np.ndarray, has_place: np.ndarray) -> None:
    if rows.dtype.kind in "fc" and (~np.isfinite(rows) & has_place).any():
        samples.note("some samples have gaps, so their scores fit only the other entries.")
    if not has_place.all() and np.isfinite(rows[:, ~has_place]).any():
        samples.note("left out its values at places where the modes have none.")
