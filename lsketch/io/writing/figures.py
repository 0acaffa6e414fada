"""Plots, written without a display, and the picture of `lsketch pca`."""

import datetime
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import printable
from lsketch.io.geography import find_degrees
from lsketch.io.labels import Labelled, dates_of
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write, check_writable

_MODES = 4
_LINEAR_RANGE = 200  # shares that span a larger ratio get a logarithmic axis
_COLOUR_QUANTILE = 0.998  # the colours end at this quantile, or a few outliers would pale the map
_MOST_NAMES = 30  # a table with more columns gets a line, and not named bars
_LONGEST_LABEL = 40
_MOST_MARKERS = 60
_DATE_TICKS = 5
_BIPLOT_HEIGHT = 2.2  # in heights of a mode
_MOST_ARROWS, _ARROW_LENGTH, _ROOM_FOR_NAMES = 12, 0.7, 1.4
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
    # Journals refuse the Type 3 fonts that Matplotlib puts in a PDF by default.
    embedded = import_extra("matplotlib", "plot").rc_context({"pdf.fonttype": 42})
    with atomic_write(path) as file, embedded:
        figure.savefig(file, format=_format_of(path), dpi=110)


def draw_modes(
    figure: Any,
    arrays: dict[str, Labelled],
    layout: Layout,
    sample_names: Iterable[str],
    column_names: Sequence[str],
) -> None:
    """Draws the spectrum, the first modes beside their scores, and for a table a biplot.

    Complex numbers are drawn as magnitudes. The modes count from zero, as in the file.
    """
    shares, scores = arrays["explained_variance_ratio"].values, arrays["scores"]
    count = min(len(shares), _MODES)
    has_biplot = layout.has_lines and not layout.is_colour and count > 1
    heights = [_BIPLOT_HEIGHT if has_biplot else 1] + [1] * count
    figure.set_figheight(2.1 * sum(heights))
    grid = figure.add_gridspec(count + 1, 2, height_ratios=heights)
    spectrum = figure.add_subplot(grid[0, 0] if has_biplot else grid[0, :])
    spectrum.bar(np.arange(len(shares)), 100 * shares)
    is_steep = count and shares[-1] < shares[0] / _LINEAR_RANGE
    spectrum.set(xlabel="mode", ylabel="share (%)", yscale="log" if is_steep else "linear")
    spectrum.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    times, time_label = _axis_values(layout, scores.dimensions[0], len(scores.values), "sample")
    time = layout.labels.coordinates.get(scores.dimensions[0])
    dates = dates_of(time) if time and time.values is times else []
    is_real_calendar = bool(dates) and all(isinstance(x, datetime.datetime) for x in dates)
    if is_real_calendar:
        times, time_label = np.array(dates), ""
    for index in range(count):
        picture, series = (figure.add_subplot(grid[index + 1, column]) for column in range(2))
        where = _draw_mode(picture, _real(arrays["components"].values[index]), layout, column_names)
        picture.set_title(f"mode {index}: {shares[index]:.1%}{where}", loc="left")
        style = ".-" if len(times) <= _MOST_MARKERS else "-"
        series.plot(times, _real(scores.values[:, index]), style, linewidth=1)
        series.set_xlabel(time_label, **_AS_TEXT)
        series.set_ylabel(_label("score", scores.attributes), **_AS_TEXT)
        series.grid(alpha=0.3)
        if is_real_calendar:
            concise = import_extra("matplotlib.dates", "plot").ConciseDateFormatter
            series.xaxis.set_major_formatter(concise(series.xaxis.get_major_locator()))
        elif dates:
            _label_with_dates(series, times, dates)
        else:
            series.locator_params("x", nbins=6)
    if has_biplot:
        _draw_biplot(figure.add_subplot(grid[0, 1]), arrays, sample_names, column_names)


def _label_with_dates(axes: Any, times: np.ndarray, dates: list) -> None:
    """Labels a few samples with their dates, in a calendar that Matplotlib does not know."""
    chosen = np.unique(np.linspace(0, len(dates) - 1, _DATE_TICKS).round().astype(int))
    # The shortest form that tells them apart is taken.
    for form in ("%Y-%m", "%Y-%m-%d", "%m-%d\n%H:%M:%S"):
        labels = [dates[index].strftime(form) for index in chosen]
        if len(set(labels)) == len(labels):
            break
    axes.set_xticks(times[chosen], labels)
    axes.set_xlabel(f"date ({dates[0].calendar} calendar)")


def _draw_biplot(
    axes: Any, arrays: dict[str, Labelled], sample_names: Iterable[str], column_names: Sequence[str]
) -> None:
    """The first two scores against each other, and an arrow for each of the largest loadings."""
    points = _real(arrays["scores"].values[:, :2])
    loadings = np.nan_to_num(_real(arrays["components"].values[:2])).T
    axes.scatter(*points.T, s=8, rasterized=len(points) > _MOST_MARKERS)
    if len(points) <= _MOST_MARKERS:
        for name, point in zip(sample_names, points, strict=False):
            axes.annotate(
                _label(name, {}),
                point,
                (2, 2),
                textcoords="offset points",
                size=6,
                color="0.35",
                **_AS_TEXT,
            )
    # Each axis has its own scale, so each mode's loadings are stretched to fill it.
    tips = loadings / abs(loadings).max() * _ARROW_LENGTH * np.nanmax(abs(points), axis=0)
    for column in np.argsort(-np.hypot(*loadings.T))[:_MOST_ARROWS]:
        x, y = tips[column]
        axes.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": "C3"})
        name = _label(column_names[column], {}) if column_names else str(column)
        sides = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
        axes.text(x, y, name, color="C3", size=8, **sides, **_AS_TEXT)
    axes.update_datalim(_ROOM_FOR_NAMES * tips)
    axes.autoscale_view()
    axes.set(xlabel="score of mode 0", ylabel="score of mode 1")
    axes.grid(alpha=0.3)


def _draw_mode(axes: Any, mode: np.ndarray, layout: Layout, column_names: Sequence[str]) -> str:
    """Draws one mode, and returns a suffix for its title that names the slice shown, if any."""
    dimensions, where = list(layout.of_piece(layout.dimensions)), ""
    found = (find_degrees(layout, axis) for axis in ("latitude", "longitude"))
    # The latitudes and the longitudes are cut and turned along with the mode.
    layers = np.stack(
        [mode, *(np.broadcast_to(x.values if x else 0, mode.shape) for x in found)], -1
    )
    if layout.is_colour:
        layers, dimensions = layers.mean(axis=-2), dimensions[:-1]
    while layers.ndim > 3:  # a volume shows its strongest slice across its shortest axis
        axis = int(np.argmin(layers.shape[:-1]))
        slices = np.moveaxis(layers, axis, 0)
        place = int(np.nansum(slices[..., 0].reshape(len(slices), -1) ** 2, axis=1).argmax())
        layers, where = slices[place], f"{where}, slice {place}"
        del dimensions[axis]
    if layers.ndim == 2:
        _draw_loadings(axes, layers[:, 0], layout, dimensions[0], column_names)
        return where
    if abs(_slope(layers[..., 1], 1)) > abs(_slope(layers[..., 1], 0)):
        layers, dimensions = layers.swapaxes(0, 1), dimensions[::-1]
    mode, latitudes, longitudes = np.moveaxis(layers, -1, 0)
    (down, down_label), (across, across_label) = (
        _axis_values(layout, name, length, "")
        for name, length in zip(dimensions, mode.shape, strict=True)
    )
    limit = float(np.nanquantile(abs(mode), _COLOUR_QUANTILE) or np.nanmax(abs(mode))) or 1
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if down_label or across_label:
        image = axes.pcolormesh(across, down, mode, shading="nearest", rasterized=True, **style)
        axes.set_xlabel(across_label, **_AS_TEXT)
        axes.set_ylabel(down_label, **_AS_TEXT)
    else:
        image = axes.imshow(mode, **style)
    # North is up, and east is to the right.
    for line, places, slope in (
        (axes.yaxis, down, _slope(latitudes, 0)),
        (axes.xaxis, across, _slope(longitudes, 1)),
    ):
        if slope:
            line.set_inverted(bool((slope > 0) != (places[-1] > places[0])))
    axes.set_facecolor("0.7")  # this grey shows through where data is missing
    axes.figure.colorbar(image, ax=axes, extend="both")
    return where


def _slope(degrees: np.ndarray, axis: int) -> float:
    """The usual step along an axis, unmoved by gaps and by a jump at the date line."""
    steps = np.diff(degrees, axis=axis)
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) if steps.size else 0


def _draw_loadings(
    axes: Any, mode: np.ndarray, layout: Layout, dimension: str, column_names: Sequence[str]
) -> None:
    if len(mode) == len(column_names) <= _MOST_NAMES:
        axes.bar(range(len(mode)), mode)
        names = [_label(name, {}) for name in column_names]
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


def _label(name: str, attributes: dict) -> str:
    text = f"{name} ({attributes['units']})" if "units" in attributes else name
    return printable(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "...")


def _real(x: np.ndarray) -> np.ndarray:
    return abs(x) if x.dtype.kind == "c" else x
