"""`lsketch pca`: the principal components (modes) of a stack of frames, or of a table.

The input becomes a matrix with a row for each sample (`io/samples.py`). This module chooses among
the ways of `decomposition/pca.py` to decompose it, and `io/result_file.py` writes the result in the
shape and with the labels of the source.
"""

import dataclasses
import functools
import math
import time
from argparse import Namespace
from typing import Any

import numpy as np

from lsketch.cli import warn
from lsketch.cli.common import Printout, progress, read_options, with_progress, wrote
from lsketch.core.checks import check_rtol
from lsketch.core.matrices import HostMatrix, double_dtype, is_scipy_sparse, working_dtype
from lsketch.core.text import size_text
from lsketch.decomposition.pca import (
    PrincipalComponents,
    Survey,
    area_weights,
    impute,
    pca,
    pca_beside_outliers,
    pca_in_passes,
    survey_rows,
    with_empty_lines,
)
from lsketch.io.layout import Layout
from lsketch.io.result_file import check_modes_file, labelled_modes, write_modes
from lsketch.io.samples import Samples, find_latitudes
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.figures import draw_modes, figure_for, save_figure

_MODES_IN_REPORT = 5
_ROBUST_COPIES = 5  # the arrays of the data's size that --robust holds, at a high rank
_IMPUTING_BYTES = 120  # the memory that --impute needs for each entry


def run(arguments: Namespace) -> Printout:
    """Finds the modes and writes them, without importing JAX."""
    _check_arguments(arguments)
    start = time.perf_counter()
    samples = Samples(arguments.input, **read_options(arguments))
    first = next(iter(samples))
    layout = dataclasses.replace(samples.layout, dtype=first.dtype.name)
    check_writable(arguments.out, samples.paths)
    check_modes_file(arguments.out, layout)
    figure = arguments.plot and figure_for(arguments.plot, samples.paths, 10, 8)
    weights = _area_weights(layout) if arguments.area_weights else None
    column_weights = (
        None if weights is None else (weights.T if layout.is_transposed else weights).ravel()
    )
    found, facts = _decompose(samples, first, column_weights, arguments)

    arrays = labelled_modes(found, layout, weights)
    write_modes(arguments.out, arrays, layout)
    shapes = {name: array.values.shape for name, array in arrays.items()}
    facts |= {
        "converged": found.converged,
        "shape": samples.shape,
        "rank": len(found.shares),
        "explained_variance_ratio": found.shares.tolist(),
        "shapes": shapes,
        "out": str(arguments.out),
        "notes": samples.notes,
        "seconds": time.perf_counter() - start,
    }
    lines = _describe(facts, arguments.center)
    lines.append(wrote(arguments.out, shapes))
    if arguments.plot:
        draw_modes(figure, arrays, layout)
        save_figure(figure, arguments.plot)
        lines.append(wrote(arguments.plot))
    return Printout(facts, "\n".join(lines))


def _check_arguments(arguments: Namespace) -> None:
    check_rtol(arguments.rtol)
    if arguments.robust and (arguments.rank or arguments.share):
        raise ValueError(
            "--robust finds the rank itself: leave --rank and --share out. For a lower rank, lower "
            "--sparse-weight, or pass --rank to 'lsketch rebuild'."
        )
    if not (arguments.robust or arguments.rank or arguments.share):
        raise ValueError("Say how many modes to keep, with --rank or --share; or pass --robust.")
    if arguments.sparse_weight and not arguments.robust:
        raise ValueError("--sparse-weight needs --robust: add it.")
    if arguments.share and arguments.share > 1:
        raise ValueError(f"--share is at most 1, but is {arguments.share:g}: 90% is 0.9.")


def _area_weights(layout: Layout) -> np.ndarray:
    """The weight of each grid cell, in the shape of one sample."""
    found = find_latitudes(layout)
    if found is None:
        raise ValueError(
            "--area-weights needs a NetCDF variable whose maps have a latitude coordinate, and "
            "this has none. Leave it out; or if the latitudes were taken for the samples, pass "
            "--axis."
        )
    name, degrees = found
    if not (abs(degrees) <= 90).all():
        raise ValueError(f"--area-weights needs latitudes, but {name} is not within 90°.")
    return np.broadcast_to(area_weights(degrees), layout.piece_shape)


def _decompose(
    samples: Samples, first: HostMatrix, weights: np.ndarray | None, arguments: Namespace
) -> tuple[PrincipalComponents, dict[str, Any]]:
    """The modes, and entries for the report. The `first` block tells the dtype and the sparsity."""
    dtype = working_dtype(first.dtype, x64=True)
    dtype = double_dtype(dtype) if arguments.float64 else dtype
    options = {x: getattr(arguments, x) for x in ("center", "rank", "share", "rtol", "seed")}
    if is_scipy_sparse(first):
        if arguments.impute or arguments.robust:
            raise ValueError("--impute and --robust need dense data, and this is sparse.")
        return pca(samples.load().astype(dtype), None, **options), {"in_memory": True}

    in_memory = _fits_in_memory(samples.shape, first.dtype, dtype, arguments)
    read = functools.partial(with_progress, samples, total=samples.shape[0], in_blocks=True)
    survey, a = survey_rows(read("reading"), samples.shape, in_memory)
    _check_survey(samples, survey, arguments)
    weights = None if weights is None else weights[survey.has_column]
    facts: dict[str, Any] = {"in_memory": in_memory, "gaps": survey.gaps}
    if a is None:
        found = pca_in_passes(lambda: read("a pass"), survey, weights, dtype=dtype, **options)
        return with_empty_lines(found, survey), facts

    a = a.astype(dtype) if arguments.float64 or weights is not None else a
    if survey.gaps:
        facts |= _impute(a, arguments)
    if arguments.robust:
        with progress("separating", None) as advance:
            found, parts = pca_beside_outliers(
                a, weights, arguments.sparse_weight, arguments.seed, advance
            )
        if not parts.converged:
            warn(f"--robust has not converged. {parts.reason}")
        share = np.count_nonzero(parts.sparse) / parts.sparse.size
        facts |= {"iterations": parts.iterations, "outlier_share": share}
    else:
        found = pca(a, weights, **options)
    return with_empty_lines(found, survey), facts


def _impute(a: np.ndarray, arguments: Namespace) -> dict[str, Any]:
    with progress("filling gaps", None) as advance:
        filled = impute(a, arguments.center, arguments.seed, advance)
    if not filled.converged:
        warn(f"--impute has not converged. {filled.reason}")
    return {"imputation_error": filled.validation_error}


def _fits_in_memory(
    shape: tuple[int, int], given: np.dtype, dtype: np.dtype, arguments: Namespace
) -> bool:
    """Whether the matrix in its `given` dtype, with any working copy in `dtype`, fits --max-bytes.

    --robust and --impute cannot work in passes, so for them too little memory raises an error.
    """
    entries = math.prod(shape)
    for flag, nbytes in ("robust", _ROBUST_COPIES * dtype.itemsize), ("impute", _IMPUTING_BYTES):
        needed = entries * (given.itemsize + nbytes)
        if getattr(arguments, flag) and needed > arguments.max_bytes:
            raise ValueError(
                f"--{flag} on {size_text(shape)} entries needs about {needed:,} bytes of memory, "
                f"above the limit of {arguments.max_bytes:,}. Raise --max-bytes if there is room, "
                "or take less with --stride or --limit."
            )
    working_bytes = dtype.itemsize if arguments.area_weights or arguments.float64 else 0
    return entries * (given.itemsize + working_bytes) <= arguments.max_bytes


def _check_survey(samples: Samples, survey: Survey, arguments: Namespace) -> None:
    """Refuses gaps without --impute and too high a rank, and notes the dropped rows and columns."""
    rows, columns = int(survey.has_row.sum()), int(survey.has_column.sum())
    if not rows:
        raise ValueError("Every entry is missing: check --variable.")
    if survey.gaps and not arguments.impute:
        raise ValueError(
            f"{survey.gaps:,} entries ({survey.gaps / (rows * columns):.2%}) are missing in places "
            "that have data at other times. Fill them from the rest with --impute, or with one "
            "value by --fill."
        )
    if empty := len(survey.has_column) - columns:
        samples.note(f"left out {empty:,} places or columns that are always missing.")
    if empty := len(survey.has_row) - rows:
        samples.note(f"left out {empty:,} frames or rows that are wholly missing.")
    if arguments.rank and arguments.rank > min(rows, columns):
        raise ValueError(
            f"--rank {arguments.rank} is more than {rows} samples of {columns} values can have: "
            f"use at most {min(rows, columns)}."
        )


def _describe(facts: dict, is_centered: bool) -> list[str]:
    (n, d), shares = facts["shape"], facts["explained_variance_ratio"]
    modes = "1 mode" if len(shares) == 1 else f"{len(shares)} modes"
    lines = [f"Found {modes} in {n} samples of {d} values in {facts['seconds']:.1f} s."]
    if "outlier_share" in facts:
        lines.append(
            f"They are the background. {facts['outlier_share']:.1%} of the entries differ."
        )
    elif shares:
        first = ", ".join(f"{share:.1%}" for share in shares[:_MODES_IN_REPORT])
        whole = "variance" if is_centered else "squared norm"
        lines.append(f"They hold {sum(shares):.1%} of the {whole}; the first hold {first}.")
    if "imputation_error" in facts:
        lines.append(
            f"Filled {facts['gaps']:,} gaps. On entries that were held out, the root mean square "
            f"error was {facts['imputation_error']:.3g}."
        )
    return lines
