"""What every kind of table is turned into: numbered rows of cells, and what a cell holds."""

import collections
import enum
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_SPACES = "\u00a0\u2009\u202f"
# Maps typographic minus signs, apostrophes, spaces and digits to ASCII.
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\u200b": None, "\ufeff": None}
    | dict.fromkeys(_SPACES, " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_OTHER_MARK = {".": ",", ",": "."}
# A number's pattern for each decimal mark. Its group captures the thousands separator, if any.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|n\.a\.?|<na>|nat|null|none|nil|missing|\\n|[-?.\u2013\u2014]+"
    r"|#[a-z/0]+[!?]|#n/?a"
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d\d|\d{4})?|\d{4}\.\d{1,2}\.\d{1,2}")
# A number with a currency, a per cent sign, brackets or the like.
_DECORATED = re.compile(r"""[-+(<>'="$€£¥\s]*\d[\d.,;'\s]*([eE][-+]?\d+)?[-%$€£¥)"\s]*""")

SAMPLE_ROWS = 300  # the first rows, from which the layout is found
# A wide table's sample ends after this many cells, once it has the least number of rows.
_SAMPLE_CELLS = 20_000
_LEAST_SAMPLE_ROWS = 12


# One cell


class Kind(enum.Enum):
    """What a cell holds. `BROKEN` stands for a number but has no value, as NaN, "n/a" or "5%"."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()
    BROKEN = enum.auto()
    TEXT = enum.auto()


class Typed(str):
    """A cell that the file stores as a finite number, so that its decimal mark is not in doubt."""

    __slots__ = ()


def cell_of_number(value: float) -> str:
    """The cell for a number from a workbook or a Parquet file. No digit is lost."""
    return Typed(value) if math.isfinite(value) else str(value)


def parse(cell: str, decimal: str) -> float | None:
    """The cell's finite value, or None. Digits may be grouped in threes."""
    if isinstance(cell, Typed):
        return float(cell)
    text = cell.translate(_PLAIN).strip()
    match = _NUMBERS[decimal].fullmatch(text)
    if not match:
        return None
    separator = match[1]
    digits = text.replace(separator, "") if separator else text
    value = float(digits.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def parse_quickly(cells: list[str], decimal: str) -> list[float] | None:
    """The values of a row of plain numbers, or None if some cell needs `parse`."""
    joined = "\0".join(cells)
    if "_" in joined or _OTHER_MARK[decimal] in joined:
        return None
    try:
        values = list(map(float, joined.replace(",", ".").split("\0")))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def any_value(cell: str) -> float | None:
    """The cell's value with a decimal point, or else with a decimal comma, or else None."""
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def kind_of(cell: str) -> Kind:
    """The cell's `Kind`, whichever the decimal mark is."""
    text = cell.translate(_PLAIN).strip().lower()
    if not text:
        return Kind.EMPTY
    if any_value(text) is not None:
        return Kind.NUMBER
    is_broken = _MISSING.fullmatch(text) or (_DECORATED.fullmatch(text) and not _DATE.match(text))
    return Kind.BROKEN if is_broken else Kind.TEXT


def gap_value(cell: str) -> float | None:
    """NaN or infinity for a cell that is empty or has a usual mark for a gap, and else None."""
    text = cell.translate(_PLAIN).strip().lower()
    if text and not _MISSING.fullmatch(text):
        return None
    return math.inf if "inf" in text else math.nan


# Rows of cells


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
