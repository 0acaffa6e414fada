"""Plots, written without a display, and the picture of `lsketch pca`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import printable
from lsketch.io.labels import Labelled
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write, check_writable

_MODES = 4
_LINEAR_RANGE = 200  # shares that span a larger ratio get a logarithmic axis
_COLOUR_QUANTILE = 0.998  # the colours end at this quantile, or a few outliers would pale the map
_MOST_NAMES = 30  # a table with more columns gets a line, and not named bars
_LONGEST_LABEL = 40
_MOST_MARKERS = 60
_AS_TEXT = {"parse_math": False}  # a dollar sign in a user's name starts no formula


def new_figure(width: float, height: float) -> Any:
    """An empty Matplotlib figure, with its size in inches."""
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def figure_for(path: Path, inputs: Iterable[Path], width: float, height: float) -> Any:
    """`new_figure`, after checking `path`. A bad one, or a missing extra, should fail early."""
    check_writable(path, inputs)
    _format_of(path)
    return new_figure(width, height)


def _format_of(path: Path) -> str:
    """The format that the extension asks for."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Cannot plot to {path}: name a .png, .svg or .pdf file.")
    return path.suffix[1:].lower()


def save_figure(figure: Any, path: Path) -> None:
    """Writes the figure atomically."""
    with atomic_write(path) as file:
        figure.savefig(file, format=_format_of(path), dpi=110)


def draw_modes(figure: Any, arrays: dict[str, Labelled], layout: Layout) -> None:
    """Draws the spectrum, and the first modes beside their scores; if complex, as magnitudes."""
    shares, scores = arrays["explained_variance_ratio"].values, arrays["scores"]
    count = min(len(shares), _MODES)
    figure.set_figheight(2.1 * (count + 1))
    grid = figure.add_gridspec(count + 1, 2)
    spectrum = figure.add_subplot(grid[0, :])
    spectrum.bar(np.arange(1, len(shares) + 1), 100 * shares)
    is_steep = count and shares[-1] < shares[0] / _LINEAR_RANGE
    spectrum.set(xlabel="mode", ylabel="share (%)", yscale="log" if is_steep else "linear")
    spectrum.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    times, time_label = _axis_values(layout, scores.dimensions[0], len(scores.values), "sample")
    if dates := _as_dates(layout, scores.dimensions[0], times):
        times, time_label = np.array(dates), ""
    for index in range(count):
        picture, series = (figure.add_subplot(grid[index + 1, column]) for column in range(2))
        where = _draw_mode(picture, _real(arrays["components"].values[index]), layout)
        picture.set_title(f"mode {index + 1}: {shares[index]:.1%}{where}", loc="left")
        style = ".-" if len(times) <= _MOST_MARKERS else "-"
        series.plot(times, _real(scores.values[:, index]), style, linewidth=1)
        series.set_xlabel(time_label, **_AS_TEXT)
        series.set_ylabel(_label("score", scores.attributes), **_AS_TEXT)
        series.grid(alpha=0.3)
        if dates:
            concise = import_extra("matplotlib.dates", "plot").ConciseDateFormatter
            series.xaxis.set_major_formatter(concise(series.xaxis.get_major_locator()))
        else:
            series.locator_params("x", nbins=6)


def _draw_mode(axes: Any, mode: np.ndarray, layout: Layout) -> str:
    """Draws one mode, and returns a suffix for its title that names the slice shown, if any."""
    dimensions, where = list(layout.of_piece(layout.dimensions)), ""
    if layout.is_colour:
        mode, dimensions = mode.mean(axis=-1), dimensions[:-1]
    while mode.ndim > 2:  # a volume shows its strongest slice across its shortest axis
        axis = int(np.argmin(mode.shape))
        slices = np.moveaxis(mode, axis, 0)
        place = int(np.nansum(slices.reshape(len(slices), -1) ** 2, axis=1).argmax())
        mode, where = slices[place], f"{where}, slice {place}"
        del dimensions[axis]
    if mode.ndim == 1:
        _draw_loadings(axes, mode, layout, dimensions[0])
        return where
    (down, down_label), (across, across_label) = (
        _axis_values(layout, name, length, "")
        for name, length in zip(dimensions, mode.shape, strict=True)
    )
    limit = float(np.nanquantile(abs(mode), _COLOUR_QUANTILE) or np.nanmax(abs(mode))) or 1
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if down_label and across_label:
        image = axes.pcolormesh(across, down, mode, shading="nearest", rasterized=True, **style)
        axes.set_xlabel(across_label, **_AS_TEXT)
        axes.set_ylabel(down_label, **_AS_TEXT)
    else:
        image = axes.imshow(mode, **style)
    axes.set_facecolor("0.7")  # this grey shows through where data is missing
    axes.figure.colorbar(image, ax=axes, extend="both")
    return where


def _draw_loadings(axes: Any, mode: np.ndarray, layout: Layout, dimension: str) -> None:
    if len(mode) == len(layout.names) <= _MOST_NAMES and not layout.is_transposed:
        axes.bar(range(len(mode)), mode)
        names = [_label(name, {}) for name in layout.names]
        axes.set_xticks(range(len(mode)), names, rotation=45, ha="right", **_AS_TEXT)
    else:
        places, label = _axis_values(layout, dimension, len(mode), "column")
        axes.plot(places, mode, linewidth=1)
        axes.set_xlabel(label, **_AS_TEXT)
    axes.grid(alpha=0.3)


def _axis_values(
    layout: Layout, dimension: str, length: int, default: str
) -> tuple[np.ndarray, str]:
    """A dimension's coordinate and label; without a monotonic one, its indices and `default`."""
    found = layout.labels.coordinates.get(dimension)
    if found and found.values.shape == (length,) and found.values.dtype.kind in "iuf":
        steps = np.diff(found.values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return found.values, _label(dimension, found.attributes)
    return np.arange(length), default


def _as_dates(layout: Layout, dimension: str, times: np.ndarray) -> list:
    """`times` as dates; empty unless they are a time coordinate in a real-world calendar."""
    found = layout.labels.coordinates.get(dimension)
    if (
        not found
        or found.values is not times
        or " since " not in str(found.attributes.get("units"))
    ):
        return []
    units, calendar = found.attributes["units"], found.attributes.get("calendar", "standard")
    try:
        return list(import_extra("cftime", "netcdf").num2pydate(times, units, calendar))
    except (ValueError, OverflowError):
        return []


def _label(name: str, attributes: dict) -> str:
    text = f"{name} ({attributes['units']})" if "units" in attributes else name
    return printable(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "...")


def _real(x: np.ndarray) -> np.ndarray:
    return abs(x) if x.dtype.kind == "c" else x
