"""CSV and TSV: how their lines are cut into cells."""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.body import read_table
from lsketch.io.tables.rows import SAMPLE_ROWS, Row, Table, any_value
from lsketch.io.text_lines import read_lines

_DELIMITERS = "\t;|,"
_NAMED = {"tab": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
# The size of the sample on which each delimiter is tried.
_TRIAL_LINES = 20
_TRIAL_CHARACTERS = 2000  # of each line


class _Score(NamedTuple):
    """How well a delimiter cuts some lines."""

    digits: int
    """The number of characters in numeric cells, or 0 if most lines are left uncut."""
    misfits: int
    """The number of non-numeric cells, plus the number of lines left uncut."""


def open_delimited(file: InputFile) -> list[Stored]:
    """The file's one table."""
    delimiter = _find_delimiter(file)
    return [read_table(file, Table(functools.partial(_rows, file, delimiter), delimiter))]


def _find_delimiter(file: InputFile) -> str:
    """The user's delimiter, Excel's `sep=` hint, or else the delimiter with the best `_Score`."""
    if given := file.options.delimiter:
        return _NAMED.get(given, given)
    start = file.options.skip_rows
    sample = itertools.islice(read_lines(file), start, start + SAMPLE_ROWS)
    lines = [line[:_TRIAL_CHARACTERS] for line in sample]
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        return hint[1]
    lines = [line for line in lines if re.search(r"\d", line)]
    lines = lines[len(lines) // 3 :][-_TRIAL_LINES:]  # titles stand at the top

    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter].digits)
    spaces = _score(lines, " ")
    if scores[best].digits == 0:
        return " " if spaces.digits > 0 else ","
    # Labels hold spaces too, so spaces count only if nothing else splits as cleanly.
    only_spaces_are_clean = spaces.misfits == 0 and scores[best].misfits > 0
    if only_spaces_are_clean and spaces.digits > scores[best].digits:
        return " "
    return best


def _score(lines: list[str], delimiter: str) -> _Score:
    rows = [row for line in lines for row in _split([line], delimiter) if len(row) > 1]
    cells = [cell.strip() for row in rows for cell in row if cell.strip()]
    numbers = [cell for cell in cells if any_value(cell) is not None]
    uncut_lines = len(lines) - len(rows)
    digits = sum(map(len, numbers)) if len(rows) >= uncut_lines else 0
    return _Score(digits, misfits=len(cells) - len(numbers) + uncut_lines)


def _rows(file: InputFile, delimiter: str) -> Iterator[Row]:
    skipped = file.options.skip_rows
    reader = _split(itertools.islice(read_lines(file), skipped, None), delimiter)
    line = skipped + 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise file.error(
            f"line {line} cannot be cut into cells ({error}). Close its quotation mark, or pass "
            f"{file.options.say('delimiter')}"
        ) from None


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
