"""Signs that a row of numbers names the columns, and is no data. Each is a rule of its own."""

import itertools
import re
import statistics
from typing import NamedTuple

from lsketch.io.tables.rows import Row

MANY_VALUES = 8
"""This many values rise by chance once in 40,000 times."""

# How many times larger than all others a row must be. Few rows say less, and so does a small row.
_GAP_TO_MANY_ROWS = 5
_GAP_TO_FEW_ROWS = 20


class Candidate(NamedTuple):
    """The first row of numbers, with those below it."""

    first: Row
    body: list[Row]
    columns: list[int]
    names: list[float]
    """The numbers of `first`."""
    rows: list[list[float]]
    """The numbers of each row of `body` that has any."""

    @classmethod
    def of(cls, first: Row, body: list[Row], columns: list[int]) -> "Candidate":
        """Parses the numbers once for all rules."""
        rows = [values for row in body if (values := row.values(columns))]
        return cls(first, body, columns, first.values(columns), rows)

    def is_full(self) -> bool:
        """Whether each column has a number that differs from the others', as names do."""
        return bool(self.rows) and len(set(self.names)) == len(self.columns)

    def rises(self) -> bool:
        """Whether the names are in order, as years or wavelengths are."""
        return self.is_full() and len(self.names) > 1 and _rises(self.names)

    def has_only_digits(self) -> bool:
        """Whether the names are written with no sign and no decimal mark."""
        return all(self.first.cells[column].strip().isdigit() for column in self.columns)


def looks_like_names(candidate: Candidate) -> bool:
    """Whether any rule doubts that the first row is data."""
    rules = (
        _is_a_word_above_dates,
        _are_years,
        _are_rising_counts_above_fractions,
        _are_pandas_default_names,
        _is_the_only_row_that_rises,
    )
    return any(rule(candidate) for rule in rules) or is_unlike_the_rest(candidate)


def is_unlike_the_rest(candidate: Candidate) -> bool:
    """Whether the first row stands out as station numbers do above their readings."""
    return _is_unlike_in_size(candidate) or _is_the_only_whole_row(candidate)


def _is_a_word_above_dates(candidate: Candidate) -> bool:
    if 0 in candidate.columns or len(candidate.body) <= 2:
        return False
    is_word = not _has_digit(candidate.first.cells[0])
    return is_word and all(_has_digit(row.cells[0]) for row in candidate.body[:MANY_VALUES])


def _are_years(candidate: Candidate) -> bool:
    return (
        candidate.rises()
        and all(name.is_integer() and _may_be_year(name) for name in candidate.names)
        and not any(_may_be_year(value) for value in candidate.rows[0])
    )


def _are_rising_counts_above_fractions(candidate: Candidate) -> bool:
    is_counts = candidate.rises() and candidate.has_only_digits() and len(candidate.names) > 2
    return is_counts and not all(map(_are_whole, candidate.rows))


def _are_pandas_default_names(candidate: Candidate) -> bool:
    names, rows = candidate.names, candidate.rows
    counts_from_zero = names == list(range(len(names)))
    if not (candidate.rises() and candidate.has_only_digits() and counts_from_zero):
        return False
    return not all(map(_are_whole, rows)) or not _rises(rows[0])


def _is_the_only_row_that_rises(candidate: Candidate) -> bool:
    is_long = len(candidate.names) >= MANY_VALUES
    return is_long and candidate.rises() and not any(map(_rises, candidate.rows))


def _is_unlike_in_size(candidate: Candidate) -> bool:
    if not candidate.is_full() or len(candidate.rows) < 2:
        return False
    size = _size(candidate.names)
    others = [_size(row) for row in candidate.rows]
    largest = max(others)
    usual = statistics.median(others)
    if not usual:
        return False  # most rows are nearly empty, so any other stands out
    least = _GAP_TO_MANY_ROWS if len(others) >= MANY_VALUES else _GAP_TO_FEW_ROWS
    gap = max(least, largest / usual)  # data may fall steeply
    # A quantity may grow from almost nothing, so small numbers must look like names as well.
    is_like_names = len(candidate.names) > 1 and _are_whole(candidate.names)
    return size > gap * largest or (is_like_names and _GAP_TO_FEW_ROWS * size < min(others))


def _is_the_only_whole_row(candidate: Candidate) -> bool:
    fewest = 2 if candidate.is_full() and candidate.has_only_digits() else 3  # "66.0" says less
    if not candidate.is_full() or len(candidate.names) < fewest or len(candidate.rows) < 3:
        return False
    # Lacking this, a first row of 1, 0 before a rotation or a decay would be doubted.
    is_start = set(candidate.names) <= {-1, 0, 1}
    is_only = _are_whole(candidate.names) and not any(map(_are_whole, candidate.rows))
    return is_only and not is_start


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _may_be_year(value: float) -> bool:
    return 1900 <= value <= 2100


def _size(values: list[float]) -> float:
    return statistics.median(map(abs, values))


def _are_whole(values: list[float]) -> bool:
    return all(value.is_integer() for value in values)


def _rises(values: list[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))
