"""What every kind of table is turned into: numbered rows of cells."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsketch.io.tables.cells import Kind, any_value, kind_of

SAMPLE_ROWS = 300  # the first rows, from which the layout is found
# A wide table's sample ends after this many cells, once it has the least number of rows.
_SAMPLE_CELLS = 20_000
_LEAST_SAMPLE_ROWS = 12


class Row(NamedTuple):
    """The cells that start on one line of the file."""

    line: int
    cells: list[str]

    def is_blank(self) -> bool:
        """Whether all cells are empty."""
        return not "".join(self.cells).strip()

    def kind(self, column: int) -> Kind:
        """The `Kind` of a cell, which is `EMPTY` beyond the row's end."""
        return kind_of(self.cells[column]) if column < len(self.cells) else Kind.EMPTY

    def has_number(self, start: int = 0) -> bool:
        """Whether any cell from `start` on is a number."""
        return Kind.NUMBER in map(kind_of, self.cells[start:])

    def values(self, columns: Sequence[int]) -> list[float]:
        """The numbers among these cells, with either decimal mark."""
        values = (any_value(self.cells[column]) for column in columns if column < len(self.cells))
        return [value for value in values if value is not None]


class Table(NamedTuple):
    """A table in a file, as a format's reader hands it to `read_table`."""

    rows: Callable[[], Iterator[Row]]
    """Starts a pass over the rows after `skip_rows`, blank ones included. It must pickle."""
    delimiter: str | None = None
    """The character between cells, or None if the format is not delimited text."""
    names: tuple[str, ...] = ()
    """The columns' names, if the format keeps them apart from the rows."""
    labels: tuple[str, ...] = ()
    """The names of the columns that the format marks as an index."""
    blocks: Callable[[list[int]], Iterator[np.ndarray | None]] | None = None
    """A faster pass that yields the given columns in blocks, or None for a non-numeric block."""


def without_footer(rows: Iterable[Row], count: int) -> Iterator[Row]:
    """Leaves out the last `count` rows that are not blank."""
    waiting = collections.deque[Row]()
    filled = 0  # the waiting rows that are not blank
    for row in rows:
        waiting.append(row)
        if not row.is_blank():
            filled += 1
        while filled > count:
            oldest = waiting.popleft()
            if not oldest.is_blank():
                filled -= 1
            yield oldest


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not blank: enough to show the layout."""
    sample: list[Row] = []
    cells = 0
    for row in rows:
        if not row.is_blank():
            sample.append(row)
            cells += len(row.cells)
        enough_rows = _LEAST_SAMPLE_ROWS if cells > _SAMPLE_CELLS else SAMPLE_ROWS
        if len(sample) >= enough_rows:
            break
    return sample


def column_values(rows: Iterable[Row], column: int) -> list[float]:
    """The numbers in one column."""
    return [value for row in rows for value in row.values([column])]


def counts_rows(rows: Iterable[Row], column: int) -> bool:
    """Whether a column counts up from 0 or 1."""
    values = column_values(rows, column)
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))
