"""`lsketch pca`: the principal components (modes) of a stack of frames, or of a table.

The input becomes a matrix with a row for each sample (`io/samples.py`). This module chooses among
the ways of `decomposition/pca.py` to decompose it, and `io/result_file.py` writes the result in the
shape and with the labels of the source.
"""

import dataclasses
import functools
import itertools
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lsketch.backend.arrays import abs2
from lsketch.cli import warn, with_flags
from lsketch.cli.common import (
    Printout,
    check_distinct,
    column_text,
    progress,
    read_options,
    suggest_standardizing,
    with_progress,
    wrote,
)
from lsketch.core.checks import check_rtol
from lsketch.core.matrices import HostMatrix, double_dtype, is_scipy_sparse, working_dtype
from lsketch.core.text import size_text
from lsketch.decomposition.moments import as_divisors, column_moments
from lsketch.decomposition.pca import (
    PrincipalComponents,
    SplitInOnePass,
    Survey,
    impute,
    keeping,
    pca,
    pca_beside_outliers,
    pca_in_passes,
    survey_rows,
    with_data,
    with_empty_lines,
    with_nan_rows,
)
from lsketch.decomposition.robust import default_weight, doubt_about
from lsketch.io.geography import area_weights
from lsketch.io.result_file import check_modes_file, labelled_modes, write_modes
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.figures import draw_modes, figure_for, save_figure
from lsketch.io.writing.named_rows import check_table, write_loadings, write_scores

_MODES_IN_REPORT = 5
_ROBUST_COPIES = 5  # the arrays of the data's size that --robust holds, at a high rank
_IMPUTING_BYTES = 120  # the memory that --impute needs for each entry
# Data beyond memory gets its background from samples with about this many entries. They number at
# least the second figure, or the third if memory is short.
_BACKGROUND_ENTRIES, _USUAL_SAMPLES, _LEAST_SAMPLES = 2**25, 32, 12
_LEAST_COUNTED_ROWS = 4
_MUCH_OF_A_MODE = 0.2


class _Found(NamedTuple):
    """A decomposition of the whole matrix, with NaN where that has no data."""

    modes: Callable[[], PrincipalComponents]
    """Call it after reading the `outliers`, since one pass may find both."""
    scales: np.ndarray | None
    outliers: Iterable[np.ndarray] | None = None


def run(arguments: Namespace) -> Printout:
    """Finds the modes and writes them, without importing JAX."""
    _check_arguments(arguments)
    start = time.perf_counter()
    samples = Samples(arguments.input, keeps_gaps=arguments.impute, **read_options(arguments))
    first = next(iter(samples))
    layout = dataclasses.replace(samples.layout, dtype=first.dtype.name)
    check_writable(arguments.out, samples.paths)
    check_modes_file(arguments.out, layout, arguments.standardize)
    for path in filter(None, (arguments.scores, arguments.loadings)):
        check_table(path, samples.paths)
    figure = arguments.plot and figure_for(arguments.plot, samples.paths, 10, 8)
    weights = area_weights(layout) if arguments.area_weights else None
    column_weights = (
        None if weights is None else (weights.T if layout.is_transposed else weights).ravel()
    )
    dtype = working_dtype(first.dtype, x64=True)
    dtype = double_dtype(dtype) if arguments.float64 else dtype
    facts: dict[str, Any] = {"converged": True}
    found = _decompose(samples, first, dtype, column_weights, arguments, facts)

    modes = functools.cache(found.modes)
    arrays, notes = write_modes(
        arguments.out,
        layout,
        lambda: labelled_modes(modes(), layout, weights, found.scales),
        found.outliers,
        dtype,
    )
    if layout.has_lines and not layout.is_colour:
        _warn_of_columns(modes(), first, samples, arguments)
    shapes = {name: array.values.shape for name, array in arrays.items()}
    shapes |= {"sparse": layout.shape} if arguments.robust else {}
    facts |= {
        "converged": facts["converged"] and modes().converged,
        "shape": samples.shape,
        "rank": len(modes().shares),
        "explained_variance_ratio": modes().shares.tolist(),
        "shapes": shapes,
        "out": str(arguments.out),
        "notes": samples.notes + notes,
        "seconds": time.perf_counter() - start,
    }
    if arguments.scores:
        write_scores(arguments.scores, modes().scores, samples)
    if arguments.loadings:
        write_loadings(arguments.loadings, arrays["components"].values, samples)
    if arguments.plot:
        _, names = samples.sample_names() or ("", ())
        draw_modes(figure, arrays, layout, names, samples.column_names())
        save_figure(figure, arguments.plot)
    others = filter(None, (arguments.scores, arguments.loadings, arguments.plot))
    lines = [*_describe(facts, arguments.center), wrote(arguments.out, shapes), *map(wrote, others)]
    return Printout(facts, "\n".join(lines))


def _check_arguments(arguments: Namespace) -> None:
    check_rtol(arguments.rtol)
    check_distinct(arguments, "out", "scores", "loadings")
    if arguments.impute and arguments.fill is not None:
        warn("--fill has filled every gap, so --impute has nothing to do: leave one of them out.")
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


def _decompose(
    samples: Samples,
    first: HostMatrix,
    dtype: np.dtype,
    weights: np.ndarray | None,
    arguments: Namespace,
    facts: dict[str, Any],
) -> _Found:
    """Finds the modes in `dtype`, and adds to the report. The `first` block tells the sparsity."""
    options = {x: getattr(arguments, x) for x in ("center", "rank", "share", "rtol", "seed")}
    if is_scipy_sparse(first):
        if arguments.impute or arguments.robust:
            raise ValueError("--impute and --robust need dense data, and this is sparse.")
        sparse = samples.load().astype(dtype)
        scales = as_divisors(*column_moments([sparse])) if arguments.standardize else None
        facts["in_memory"] = True
        return _Found(lambda: pca(sparse, _over(None, scales), **options), scales)

    (n, _), kept = samples.shape, list[np.ndarray]()
    held = _samples_to_hold(samples.shape, first.dtype, dtype, arguments)
    # One sample at a random place in each of some equal stretches cannot keep step with a cycle.
    offsets = np.random.default_rng(arguments.seed).random(held * (held < n))
    chosen = np.unique(((np.arange(len(offsets)) + offsets) * n / max(held, 1)).astype(int))
    read = functools.partial(with_progress, samples, total=n, in_blocks=True)
    survey, a = survey_rows(keeping(read("reading"), chosen, kept), samples.shape, held == n)
    _check_survey(samples, survey, arguments)
    if weights is not None and (unknown := np.isnan(weights[survey.has_column]).sum()):
        raise ValueError(
            f"--area-weights finds no area for {unknown:,} cells that have data: their latitude is "
            "missing or not within 90°, or their bounds or cell_measures are. Correct the file."
        )
    facts |= {"in_memory": held == n, "gaps": survey.gaps}
    if len(chosen):
        samples.note(f"found the background in {len(chosen):,} of its {n:,} samples.")
        survey = survey._replace(has_row=survey.has_row[chosen])
        a = np.concatenate(list(with_data(kept, survey)))
    kept.clear()
    if a is not None and (arguments.float64 or arguments.standardize or weights is not None):
        a = a.astype(dtype, copy=False)
    if a is not None and survey.gaps:
        _impute(a, samples, survey, arguments, facts)

    scales = None
    if arguments.standardize:
        spreads = as_divisors(
            *column_moments(with_data(read("scales"), survey) if a is None else [a])
        )
        scales = with_nan_rows(spreads, survey.has_column)
    weights = _over(weights, scales)
    own_weights = None if weights is None else weights[survey.has_column]
    if a is None:
        found = pca_in_passes(lambda: read("a pass"), survey, own_weights, dtype=dtype, **options)
    elif arguments.robust:
        found, outliers = _separate(a, own_weights, arguments, facts)
    else:
        found = pca(a, own_weights, **options)
    found = with_empty_lines(found, survey)
    if a is None or not arguments.robust:
        return _Found(lambda: found, scales)
    if len(chosen):
        split = SplitInOnePass(found, weights, arguments.sparse_weight or default_weight(a.shape))
        return _Found(split.background, scales, split.outliers(read("splitting")))
    outliers = with_nan_rows(with_nan_rows(outliers.T, survey.has_column).T, survey.has_row)
    return _Found(lambda: found, scales, [outliers])


def _over(weights: np.ndarray | None, scales: np.ndarray | None) -> np.ndarray | None:
    if scales is None:
        return weights
    return (1 if weights is None else weights) / scales


def _separate(
    a: np.ndarray, weights: np.ndarray | None, arguments: Namespace, facts: dict[str, Any]
) -> tuple[PrincipalComponents, np.ndarray]:
    with progress("separating", None) as advance:
        found, parts = pca_beside_outliers(
            a, weights, arguments.sparse_weight, arguments.seed, advance
        )
    if not parts.converged:
        warn(f"--robust has not converged. {parts.reason}")
    if doubt := doubt_about(parts, arguments.sparse_weight):
        warn(with_flags(doubt))
    share = np.count_nonzero(parts.sparse) / parts.sparse.size
    facts |= {"iterations": parts.iterations, "outlier_share": share, "gap": parts.gap}
    if weights is not None:
        np.divide(parts.sparse, weights, out=parts.sparse, casting="unsafe")
    return found, parts.sparse


def _impute(
    a: np.ndarray, samples: Samples, survey: Survey, arguments: Namespace, facts: dict[str, Any]
) -> None:
    def place(row: int | None, column: int) -> str:
        text = column_text(np.flatnonzero(survey.has_column)[column], samples.column_names())
        if row is None:
            return text
        index = np.flatnonzero(survey.has_row)[row]
        if named := samples.sample_names():
            return f"{text} of {next(itertools.islice(named[1], index, None))!r}"
        return f"{text} of sample {index} (counted from 0)"

    with progress("filling gaps", None) as advance:
        filled = impute(a, arguments.center, arguments.standardize, arguments.seed, advance, place)
    if not filled.converged:
        warn(with_flags(f"--impute has not converged. {filled.reason}"))
    facts |= {"imputation_error": filled.validation_error, "converged": filled.converged}


def _samples_to_hold(
    shape: tuple[int, int], given: np.dtype, dtype: np.dtype, arguments: Namespace
) -> int:
    """All samples if they fit --max-bytes with their working copies; else some for --robust, or 0.

    --impute cannot work in passes, so for it too little memory raises an error.
    """
    (n, d), has_copy = shape, arguments.area_weights or arguments.standardize or arguments.float64
    working = {"robust": _ROBUST_COPIES * dtype.itemsize, "impute": _IMPUTING_BYTES}
    nbytes = (
        max(x * getattr(arguments, flag) for flag, x in working.items())
        or has_copy * dtype.itemsize
    )
    row_bytes = d * (given.itemsize + nbytes)
    fitting, least = (
        arguments.max_bytes // row_bytes,
        n if arguments.impute else min(_LEAST_SAMPLES, n),
    )
    if fitting >= n:
        return n
    if not (arguments.robust or arguments.impute):
        return 0
    if fitting < least:
        raise ValueError(
            f"{'--impute' if arguments.impute else '--robust'} on {size_text(shape)} entries needs "
            f"about {least * row_bytes:,} bytes of memory, above the limit of "
            f"{arguments.max_bytes:,}. Raise --max-bytes if there is room, or take less data."
        )
    return min(fitting, max(_BACKGROUND_ENTRIES // d, _USUAL_SAMPLES))


def _warn_of_columns(
    found: PrincipalComponents, first: HostMatrix, samples: Samples, arguments: Namespace
) -> None:
    """Warns if a table's modes are made by a column that counts its rows, or by one's units."""
    squares, names = np.nan_to_num(abs2(found.components)), samples.column_names()
    if not len(squares):
        return
    if isinstance(first, np.ndarray) and len(first) >= _LEAST_COUNTED_ROWS:
        counts = arguments.stride * np.arange(len(first))[:, None]
        is_counter = ((first == counts) | (first == counts + 1)).all(axis=0)
        for column in np.flatnonzero(is_counter & (squares.max(axis=0) > _MUCH_OF_A_MODE)):
            mode = int(np.argmax(squares[:, column] > _MUCH_OF_A_MODE))
            warn(
                f"{column_text(int(column), names)} only counts the rows, but is "
                f"{squares[mode, column]:.1%} of mode {mode}, which holds {found.shares[mode]:.1%} "
                "of the variance. Set it aside with --drop."
            )
            return
    if not (arguments.standardize or arguments.robust):
        suggest_standardizing(np.sqrt(found.shares @ squares), names)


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
    if arguments.impute and arguments.fill is None and not survey.gaps:
        samples.note("it has no gaps, so --impute has nothing to do.")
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
