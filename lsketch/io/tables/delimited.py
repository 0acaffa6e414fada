"""CSV and TSV: how their lines are cut into cells."""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.body import read_table
from lsketch.io.tables.cells import any_value
from lsketch.io.tables.rows import SAMPLE_ROWS, Row, Table
from lsketch.io.text import read_lines

_DELIMITERS = "\t;|,"
_NAMED = {"tab": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


def open_delimited(file: InputFile) -> list[Stored]:
    """The file's one table."""
    delimiter = _find_delimiter(file)
    return [read_table(file, Table(functools.partial(_rows, file, delimiter), delimiter))]


def _find_delimiter(file: InputFile) -> str:
    """The character that leaves the most digits in cells that are numbers."""
    if given := file.options.delimiter:
        return _NAMED.get(given, given)
    start = file.options.skip_rows
    lines = [line[:2000] for line in itertools.islice(read_lines(file), start, start + SAMPLE_ROWS)]
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        return hint[1]
    lines = [line for line in lines if re.search(r"\d", line)]
    lines = lines[len(lines) // 3 :][-20:]  # titles stand at the top

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for line in lines for row in _split([line], delimiter) if len(row) > 1]
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        numbers = [cell for cell in cells if any_value(cell) is not None]
        others = len(cells) - len(numbers) + len(lines) - len(rows)
        return sum(map(len, numbers)) * (2 * len(rows) >= len(lines)), others

    best = max(_DELIMITERS, key=lambda delimiter: score(delimiter)[0])
    (digits, others), (spaced_digits, spaced_others) = score(best), score(" ")
    # Labels hold spaces too, so spaces count only if nothing else splits as cleanly.
    is_spaced = spaced_digits > digits and (not digits or others > spaced_others == 0)
    return " " if is_spaced else best if digits else ","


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
