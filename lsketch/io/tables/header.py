"""Rules that tell whether a table's first row of numbers may be a header rather than data."""

import itertools
import re
import statistics
from typing import NamedTuple

from lsketch.io.tables.rows import Row

MANY_VALUES = 8
"""Enough values to show a pattern: 8 are in rising order by chance once in 40,000 times."""

# The factor by which the first row must exceed all others in size to be suspect. The larger factor
# applies where the evidence is weaker: in a short table, or if the row is smaller than the others.
_GAP_TO_MANY_ROWS = 5
_GAP_TO_FEW_ROWS = 20


class Candidate(NamedTuple):
    """A table's first row of numbers, which may be a header, and the rows below it."""

    first: Row
    body: list[Row]
    columns: list[int]
    """The numeric columns."""
    names: list[float]
    """The numbers in `first`, which would be the columns' names."""
    rows: list[list[float]]
    """The numbers of each row of `body` that has any."""

    @classmethod
    def of(cls, first: Row, body: list[Row], columns: list[int]) -> "Candidate":
        """The candidate for these rows, with their numbers parsed once for all rules."""
        rows = [values for row in body if (values := row.values(columns))]
        return cls(first, body, columns, first.values(columns), rows)

    def has_distinct_names(self) -> bool:
        """Whether the first row has a different number in each column, and numbers follow it."""
        return bool(self.rows) and len(set(self.names)) == len(self.columns)

    def rises(self) -> bool:
        """Whether the names increase strictly, as years or wavelengths do."""
        return self.has_distinct_names() and len(self.names) > 1 and _rises(self.names)

    def has_only_digits(self) -> bool:
        """Whether the names are written with no sign and no decimal mark."""
        return all(self.first.cells[column].strip().isdigit() for column in self.columns)


def looks_like_names(candidate: Candidate) -> bool:
    """Whether any rule suspects that the first row is a header."""
    rules = (
        _is_a_word_above_dates,
        _are_years,
        _are_rising_counts_above_fractions,
        _are_pandas_default_names,
        _is_the_only_row_that_rises,
    )
    return any(rule(candidate) for rule in rules) or is_unlike_the_rest(candidate)


def is_unlike_the_rest(candidate: Candidate) -> bool:
    """Whether the first row stands out, as station numbers do above their readings."""
    return _is_unlike_in_size(candidate) or _is_the_only_row_of_integers(candidate)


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
    return is_counts and not all(map(_are_integers, candidate.rows))


def _are_pandas_default_names(candidate: Candidate) -> bool:
    names, rows = candidate.names, candidate.rows
    counts_from_zero = names == list(range(len(names)))
    if not (candidate.rises() and candidate.has_only_digits() and counts_from_zero):
        return False
    return not all(map(_are_integers, rows)) or not _rises(rows[0])


def _is_the_only_row_that_rises(candidate: Candidate) -> bool:
    is_long = len(candidate.names) >= MANY_VALUES
    return is_long and candidate.rises() and not any(map(_rises, candidate.rows))


def _is_unlike_in_size(candidate: Candidate) -> bool:
    """Whether the first row's median magnitude is far above or below that of every other row."""
    if not candidate.has_distinct_names() or len(candidate.rows) < 2:
        return False
    size = _size(candidate.names)
    others = [_size(row) for row in candidate.rows]
    largest = max(others)
    usual = statistics.median(others)
    if not usual:
        return False  # most rows are mostly zeros, so any other row would stand out
    least = _GAP_TO_MANY_ROWS if len(others) >= MANY_VALUES else _GAP_TO_FEW_ROWS
    gap = max(least, largest / usual)  # data may fall steeply
    # A quantity may grow from almost nothing, so a small row is suspect only if it is all integers.
    is_like_names = len(candidate.names) > 1 and _are_integers(candidate.names)
    return size > gap * largest or (is_like_names and _GAP_TO_FEW_ROWS * size < min(others))


def _is_the_only_row_of_integers(candidate: Candidate) -> bool:
    # Integers written as "66.0" are weaker evidence than "66", so more of them are needed.
    is_distinct = candidate.has_distinct_names()
    fewest = 2 if is_distinct and candidate.has_only_digits() else 3
    if not is_distinct or len(candidate.names) < fewest or len(candidate.rows) < 3:
        return False
    # A row such as 1, 0 is the usual start of a rotation or a decay, and so is data.
    is_start = set(candidate.names) <= {-1, 0, 1}
    is_only = _are_integers(candidate.names) and not any(map(_are_integers, candidate.rows))
    return is_only and not is_start


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _may_be_year(value: float) -> bool:
    return 1900 <= value <= 2100


def _size(values: list[float]) -> float:
    return statistics.median(map(abs, values))


def _are_integers(values: list[float]) -> bool:
    return all(value.is_integer() for value in values)


def _rises(values: list[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))
