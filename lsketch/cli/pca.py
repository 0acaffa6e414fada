"""`lsketch pca`: the principal components (modes) of a stack of frames, or of a table.

The input becomes a matrix with a row for each sample. `pca_fit.py` decomposes that matrix, this
module gives the results the shape and the labels of the source, and `pca_plot.py` draws them.
"""

import dataclasses
import time
from argparse import Namespace

import numpy as np

from lsketch.cli.common import Report, read_options, wrote
from lsketch.cli.pca_fit import Fit, area_weights, fit
from lsketch.core.checks import check_rtol
from lsketch.core.text import size_text
from lsketch.io.labels import Labelled
from lsketch.io.layout import Layout
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import check_writable
from lsketch.io.writing.figures import figure_format, new_figure, save_figure
from lsketch.io.writing.modes import check_modes_file, write_modes

_MODES_IN_REPORT = 5


def run(arguments: Namespace) -> Report:
    """Finds the modes and writes them, without importing JAX."""
    _check_arguments(arguments)
    start = time.perf_counter()
    samples = Samples(arguments.input, **read_options(arguments))
    first = next(iter(samples))
    layout = dataclasses.replace(samples.layout, dtype=first.dtype.name)
    check_writable(arguments.out, samples.paths)
    check_modes_file(arguments.out, layout)
    if arguments.plot:
        check_writable(arguments.plot, samples.paths)
        figure_format(arguments.plot)
        figure = new_figure(10, 8)  # a missing extra should fail before the long work
    weights = area_weights(layout) if arguments.area_weights else None
    column_weights = (
        None if weights is None else (weights.T if layout.is_transposed else weights).ravel()
    )
    found = fit(samples, first, column_weights, arguments)

    arrays = _labelled(found, layout, weights)
    write_modes(arguments.out, arrays, layout)
    shapes = {name: array.values.shape for name, array in arrays.items()}
    facts = found.facts | {
        "shape": samples.shape,
        "rank": len(found.shares),
        "explained_variance_ratio": found.shares.tolist(),
        "shapes": shapes,
        "out": str(arguments.out),
        "notes": samples.notes,
        "seconds": time.perf_counter() - start,
    }
    lines = _describe(facts, arguments.center)
    lines.append(
        f"{wrote(arguments.out)}: " + ", ".join(f"{x} {size_text(y)}" for x, y in shapes.items())
    )
    if arguments.plot:
        from lsketch.cli.pca_plot import draw_modes

        draw_modes(figure, arrays, layout)
        save_figure(figure, arguments.plot)
        lines.append(wrote(arguments.plot))
    return Report(facts, "\n".join(lines))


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


def _labelled(found: Fit, layout: Layout, weights: np.ndarray | None) -> dict[str, Labelled]:
    """The arrays of the result, each with its axes and its units."""
    space, time = layout.of_piece(layout.dimensions), layout.dimensions[layout.axes[0]]
    units = {key: x for key, x in layout.labels.attributes.items() if key == "units"}

    def about(meaning: str, has_units: bool = True) -> dict:
        return {"long_name": meaning} | (units if has_units else {})

    modes, mean = layout.block_of_rows(found.components), layout.block_of_rows(found.mean[None])[0]
    arrays = {
        "components": Labelled(("mode", *space), modes, about("modes of unit length", False)),
        "scores": Labelled((time, "mode"), found.scores, about("each mode's amplitude")),
        "mean": Labelled(space, mean, about("the mean that was subtracted")),
        "explained_variance_ratio": Labelled(("mode",), found.shares, about("share", False)),
        "singular_values": Labelled(("mode",), found.singular_values, about("singular values")),
    }
    if weights is not None:
        arrays["weights"] = Labelled(space, weights, about("factors of the anomalies", False))
    if found.sparse is not None:
        outliers = np.moveaxis(layout.block_of_rows(found.sparse), 0, layout.axes[0])
        arrays["sparse"] = Labelled(layout.dimensions, outliers, about("outliers"))
    return arrays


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
