"""The figure that every program draws: a curve for each method."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from experiments.common.sweep import describe
from lsketch.core.extras import import_extra
from lsketch.core.text import printable
from lsketch.io.writing.figures import new_figure

_MARKERS = "os^vD<>Ph"  # nine markers and twenty colours give 180 curves a style of their own
_LINES = ("-", "--", ":", "-.")
# The least value that is drawn, as a share of the largest: a logarithmic axis cannot show zero.
_FLOOR = 1e-18
_ROUNDING = 1e-4
_NARROW_RANGE = 300  # Below this ratio of its ends, powers of ten alone hardly label an axis.


def plain(text: str) -> str:
    """`text` as a label that Matplotlib neither reads as mathematics nor leaves out of a legend."""
    # A long path would leave the plots no room, so only its end is shown.
    shortened = re.sub(r"\S{4,}(\S{28})", r"...\1", printable(text))
    escaped = shortened.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def colours_of(methods: Iterable[str]) -> dict[str, Any]:
    """A colour for each method, by its place in the table: ten strong ones, and then ten pale."""
    palette: Any = import_extra("matplotlib", "plot").colormaps["tab20"]
    colours = itertools.cycle(palette.colors[::2] + palette.colors[1::2])
    return dict(zip(dict.fromkeys(methods), colours, strict=False))


def label_plainly(axis: Any) -> None:
    """Labels a logarithmic axis at 1, 2 and 5 times a power of ten, as plain numbers."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")


def by_rank(rows: Sequence[dict], heading: str = "") -> dict[str, list[dict]]:
    """A panel's rows, split into a panel for each rank if they have several."""
    ranks = list(dict.fromkeys(row.get("rank") for row in rows))
    if len(ranks) == 1:
        return {heading: list(rows)}
    names = [f"{heading}, rank {rank}".removeprefix(", ") for rank in ranks]
    return {
        name: [row for row in rows if row.get("rank") == rank]
        for name, rank in zip(names, ranks, strict=True)
    }


def curves(
    title: str,
    panels: Mapping[str, Sequence[dict]],
    x: str,
    measures: Sequence[str],
    settings: Iterable[str] = (),
    along: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Any:
    """A figure with a row of plots for each of `panels`, and a column for each measure.

    Each rank gets a row of its own, and a method has one colour throughout.

    Args:
        title: The title of the whole figure.
        panels: For each row of plots, its heading and the table rows that it shows.
        x: The column that varies along a curve.
        measures: The columns to plot against `x`. A column `NAME_std` gives error bars.
        settings: The columns that may tell several curves of one method apart.
        along: The column on the horizontal axis, if that is not `x`.
        labels: The label of a measure's axis, if the column's name does not say enough.
    """
    colours = colours_of(row["method"] for rows in panels.values() for row in rows)
    panels = {
        name: some
        for heading, rows in panels.items()
        for name, some in by_rank(rows, heading).items()
    }
    figure = new_figure(4 + 4.6 * len(measures), 0.6 + 3.8 * len(panels))
    others = [name for name in settings if name != x]
    plots = figure.subplots(len(panels), len(measures), squeeze=False)
    for line, (heading, rows) in zip(plots, panels.items(), strict=True):
        by_label = _by_curve(rows, x, others)
        for axes, measure in zip(line, measures, strict=True):
            _draw(axes, by_label, along or x, measure, others, colours)
            axes.set_title(plain(heading))
            axes.set_ylabel(plain((labels or {}).get(measure, measure.replace("_", " "))))
        line[-1].legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            ncols=1 + len(by_label) // 17,
        )
    figure.suptitle(plain(title))
    return figure


def _by_curve(rows: Sequence[dict], x: str, settings: list[str]) -> dict[str, list[dict]]:
    """The rows of each curve, sorted by `x`, under the curve's label.

    A method gets a curve for each value of a setting only if the setting takes several values at
    the same x. So a setting that grows along with the size leaves the method one curve.
    """
    splitting = []
    for name in settings:
        places = {(row["method"], row[x]) for row in rows}
        if len({(row["method"], row[x], row.get(name)) for row in rows}) > len(places):
            splitting.append(name)
    by_label: dict[str, list[dict]] = {}
    for row in rows:
        setting = describe({name: row.get(name) for name in splitting})
        label = f"{row['method']}, {setting}" if setting else row["method"]
        by_label.setdefault(label, []).append(row)
    return {label: sorted(curve, key=lambda row: row[x]) for label, curve in by_label.items()}


def _draw(
    axes: Any,
    by_label: dict[str, list[dict]],
    x: str,
    measure: str,
    settings: list[str],
    colours: Mapping[str, Any],
) -> None:
    rows = list(itertools.chain(*by_label.values()))
    positive = [row[measure] for row in rows if row[measure] > 0] or [1]
    least, most = max(min(positive), _FLOOR * max(positive)), max(positive)
    # An error may be a little below zero by rounding, while a user's measure may have any sign.
    has_negatives = min(row[measure] for row in rows) < -_ROUNDING * most
    is_logarithmic = most > 5 * least and not has_negatives
    markers = dict(zip(colours, itertools.cycle(_MARKERS)))
    lines = {method: itertools.cycle(_LINES) for method in colours}
    for label, curve in by_label.items():
        method, values = curve[0]["method"], np.array([row[measure] for row in curve])
        below = above = np.array([row.get(f"{measure}_std") or 0 for row in curve])
        if is_logarithmic:
            values = np.maximum(values, least)
            below = np.minimum(above, values / 2)  # the lower bar must stay above zero
        style = {
            "color": colours[method],
            "marker": markers[method],
            "linestyle": next(lines[method]),
        }
        axes.errorbar(
            [row[x] for row in curve], values, (below, above), label=plain(label), **style
        )
    places = sorted({row[x] for row in rows})
    axes.set_xlabel(x.replace("_", " "))
    axes.set_yscale("log" if is_logarithmic else "linear")
    if is_logarithmic and most < _NARROW_RANGE * least:
        label_plainly(axes.yaxis)
    if places[0] > 0 and places[-1] > 20 * places[0]:
        axes.set_xscale("log")
    elif isinstance(places[0], int) and len(places) <= 10:
        axes.set_xticks(places, _tick_labels(rows, x, places, settings))
    axes.grid(alpha=0.3)


def _tick_labels(rows: list[dict], x: str, places: list[int], settings: list[str]) -> list[str]:
    """A label for each x in `places`: its value, and below it any setting that changes with x."""
    labels = [str(place) for place in places]
    for name in settings:
        values = [{row.get(name) for row in rows if row[x] == place} - {None} for place in places]
        if all(len(seen) == 1 for seen in values) and len(set.union(*values)) > 1:
            notes = [plain(describe({name: seen.pop()})) for seen in values]
            labels = [f"{label}\n{note}" for label, note in zip(labels, notes, strict=True)]
    return labels
