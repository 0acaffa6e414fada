"""The scores and the loadings of a PCA as tables, with a name for each row."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lsketch.core.text import as_spreadsheet_text
from lsketch.io.labels import dates_of, texts_of
from lsketch.io.layout import Layout
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import atomic_write, check_writable

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def check_table(path: Path, inputs: Iterable[Path]) -> None:
    """Refuses, before the work is done, a path that cannot become a table."""
    check_writable(path, inputs)
    if path.suffix.lower() not in _DELIMITERS:
        raise ValueError(f"Cannot write a table to {path}: name a .csv or .tsv file.")


def write_scores(path: Path, scores: np.ndarray, samples: Samples) -> None:
    """Writes a row for each sample, and a column for each mode."""
    layout = samples.layout
    dimension = layout.dimensions[layout.axes[0]] if layout.labels.dimensions else "sample"
    title, names = samples.sample_names() or (dimension, _names(layout, dimension, len(scores)))
    _write(path, [title or "sample"], zip(names), scores)


def write_loadings(path: Path, components: np.ndarray, samples: Samples) -> None:
    """Writes a row for each column of a table, or each place of a frame with its coordinates."""
    layout, titles = samples.layout, ["column"]
    names: Iterable[tuple]
    if given := samples.column_names():
        names = zip(given)
    else:
        dimensions = layout.of_piece(layout.dimensions)
        pairs = zip(dimensions, layout.piece_shape, strict=True)
        names = itertools.product(*(_names(layout, *pair) for pair in pairs))
        titles = list(dimensions) if layout.labels.dimensions or len(dimensions) > 1 else titles
    _write(path, titles, names, components.reshape(len(components), np.prod(layout.piece_shape)).T)


def _names(layout: Layout, dimension: str, length: int) -> Iterator[str]:
    """A dimension's dates, other coordinates or labels, or else its indices."""
    coordinates = layout.labels.coordinates
    labels = [x for x in coordinates.values() if x.values.dtype.kind in "SU"]
    for found in filter(None, [coordinates.get(dimension), *labels]):
        if found.dimensions[:1] == (dimension,) and (texts := texts_of(found)).shape == (length,):
            dates = [str(date).removesuffix(" 00:00:00") for date in dates_of(found)]
            return iter(dates or texts)
    return map(str, range(length))


def _write(path: Path, titles: list[str], names: Iterable[tuple], values: np.ndarray) -> None:
    header = [*titles, *(f"mode_{index}" for index in range(values.shape[1]))]
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text, delimiter=_DELIMITERS[path.suffix.lower()])
        writer.writerow(map(as_spreadsheet_text, header))
        for own, row in zip(names, values, strict=True):
            numbers = np.where(np.isnan(row), "", row.astype(str))
            writer.writerow([*map(as_spreadsheet_text, own), *numbers])
        text.detach()  # This flushes it, and leaves the file open.
