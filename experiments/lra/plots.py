"""The pictures of `experiments.lra`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lsketch
from experiments.common.errors import HeldOut
from experiments.common.figures import by_rank, colours_of, label_plainly, plain
from experiments.common.sweep import describe
from lsketch.core.matrices import to_numpy
from lsketch.evaluate import left_sketch
from lsketch.io import matrix_to_frame
from lsketch.io.writing.figures import new_figure, save_figure
from lsketch.metrics import best_error, excess_error

_SMALLEST_ERROR = 1e-4  # smaller errors are drawn here, since a logarithmic axis cannot show zero


def error_against_time(
    path: Path,
    title: str,
    panels: Mapping[str, Mapping[str, tuple[float, Sequence[float]]]],
    measure: str = "absolute excess",
) -> None:
    """Plots the mean and the range of each method's errors against its solve time.

    Each of the `panels` gives each method's seconds and errors. `measure` names the kind of error.
    """
    figure = new_figure(8, 0.4 + 3.8 * len(panels))
    colours = colours_of(name for points in panels.values() for name in points)
    plots = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (heading, points) in zip(plots, panels.items(), strict=True):
        for name, (seconds, trials) in points.items():
            errors = np.maximum(trials, _SMALLEST_ERROR)
            mean = np.clip(errors.mean(), errors.min(), errors.max())
            span = [[mean - errors.min()], [errors.max() - mean]]
            marker, size = _marker_and_size(name)
            style = {"fmt": marker, "markersize": size, "color": colours[name]}
            axes.errorbar(1e3 * seconds, mean, span, label=plain(name), **style)
        axes.set(xscale="log", yscale="log", xlabel="time per matrix (ms)", ylabel=measure)
        label_plainly(axes.xaxis)
        axes.set_title(f"{title}, {heading}" if heading else title, parse_math=False)
        axes.grid(alpha=0.3, which="both")
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save_figure(figure, path)


def timed_panels(rows: Sequence[dict], settings: Sequence[str], errors: str) -> dict[str, dict]:
    """The panels of `error_against_time`: each rank's first point. `errors` is a row's list."""
    panels = {}
    for some in by_rank(rows).values():
        first = {name: some[0][name] for name in settings}
        at_first = [row for row in some if first.items() <= row.items()]
        panels[describe(first)] = {
            row["method"]: (row["solve_seconds"], row[errors]) for row in at_first
        }
    return panels


def _marker_and_size(method: str) -> tuple[str, int]:
    """A star for the main method, a triangle for `BASE+STEP`, a square for an SVD, or a dot."""
    if method in ("search", "lsketch"):
        return "*", 16
    if "+" in method:
        return "^", 7
    if "svd" in method or method == "fbpca":
        return "s", 7
    return "o", 7


def rebuilt(
    path: Path, held_out: HeldOut, solvers: Mapping[str, Callable], rank: int, is_video: bool
) -> None:
    """Shows a held-out matrix, its truncated SVD, and its approximations by two methods.

    Below each approximation is its entrywise distance from the truncated SVD.
    """
    middle = len(held_out.matrices) // 2
    given = held_out.matrices[middle]
    scale = held_out.scales[middle]
    a = to_numpy(given, "a")
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    optimum = (u[:, :rank] * s[:rank]) @ vt[:rank]
    # If "random" or "search" is absent, a method from the end of the table takes its place.
    preferred = [name for name in ("random", "search") if name in solvers]
    others = [name for name in reversed(list(solvers)) if name not in preferred]
    names = (preferred + others)[:2]

    figure = new_figure(4.4 * (1 + len(names)), 5.6 if is_video else 8)
    top, bottom = figure.subplots(2, 1 + len(names))

    def show(axes: Any, matrix: np.ndarray, title: str) -> None:
        if is_video:
            axes.imshow(np.clip(matrix_to_frame(matrix) / scale / 255, 0, 1))
        else:
            axes.imshow(matrix, cmap="gray", vmin=a.min(), vmax=a.max())
        axes.set(title=plain(title), xticks=[], yticks=[])

    show(top[0], a, "held-out original")
    show(bottom[0], optimum, f"exact SVD, rank {rank}")
    best = best_error(a, rank=rank)
    brightest = None
    for column, name in enumerate(names, 1):
        u, s, vt = map(np.asarray, solvers[name](given))
        matrix = (u * s) @ vt
        excess = excess_error(a, (u, s, vt), best=best)
        show(top[column], matrix, f"{name}: absolute excess {excess:.3f}")
        gap = np.abs(matrix - optimum) / scale
        if is_video:
            gap = matrix_to_frame(gap).mean(axis=2)
        brightest = brightest or np.quantile(gap, 0.995)  # both methods share one colour scale
        image = bottom[column].imshow(gap, cmap="magma", vmin=0, vmax=brightest)
        bottom[column].set(
            title=f"{plain(name)}: distance from the exact SVD", xticks=[], yticks=[]
        )
    figure.colorbar(image, ax=bottom[-1], label="in the data's own units", shrink=0.8)
    save_figure(figure, path)


def positions(path: Path, sketches: Mapping[str, Any]) -> None:
    """Plots where each sparse sketch has its non-zeros, coloured by their values."""
    left = {name: left_sketch(sketch) for name, sketch in sketches.items()}
    sparse = {
        name: sketch for name, sketch in left.items() if isinstance(sketch, lsketch.SparseSketch)
    }
    if not sparse:
        return
    figure = new_figure(11, 0.6 + 2 * len(sparse))
    panels = figure.subplots(len(sparse), sharex=True, squeeze=False)[:, 0]
    for axes, (name, sketch) in zip(panels, sparse.items(), strict=True):
        entries = sketch.to_scipy().tocoo()
        entries.eliminate_zeros()
        # Buckets have no order of their own; sorting them by where their weight lies shows bands.
        weight = np.bincount(entries.row, entries.data**2, sketch.size)
        moment = np.bincount(entries.row, entries.data**2 * entries.col, sketch.size)
        centre = moment / np.where(weight > 0, weight, 1)
        place = np.argsort(np.argsort(centre))
        area = np.clip(4000 / sketch.shape[1], 3, 25)
        dots = axes.scatter(
            entries.col,
            place[entries.row],
            s=area,
            c=entries.data,
            cmap="coolwarm",
            vmin=-2,
            vmax=2,
        )
        axes.set(title=plain(name), ylabel="bucket")
        axes.locator_params(axis="y", integer=True)
    panels[-1].set_xlabel("row of the matrix")
    figure.colorbar(dots, ax=panels, label="value", extend="both", shrink=0.6)
    save_figure(figure, path)
