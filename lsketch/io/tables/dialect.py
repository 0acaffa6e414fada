"""How a table's lines are cut into cells, and which decimal mark its numbers have."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from lsketch.io.input_file import InputFile
from lsketch.io.tables.cells import any_value, parse
from lsketch.io.text import read_lines

_DELIMITERS = "\t;|,"
_NAMED = {"tab": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_SAMPLE_LINES = 300
_SAMPLE_CELLS = 20_000


class Row(NamedTuple):
    """The cells that start on one line of the file."""

    line: int
    cells: list[str]

    def is_blank(self) -> bool:
        """Whether all cells are empty."""
        return not "".join(self.cells).strip()


def find_delimiter(file: InputFile) -> str:
    """The character that leaves the most digits in cells that are numbers."""
    if given := file.options.delimiter:
        return _NAMED.get(given, given)
    start = file.options.skip_rows
    lines = [
        line[:2000] for line in itertools.islice(read_lines(file), start, start + _SAMPLE_LINES)
    ]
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


def read_table_rows(file: InputFile, delimiter: str) -> Iterator[Row]:
    """Yields the rows between `skip_rows` and `skip_footer`, blank ones too."""
    skipped, waiting, filled = file.options.skip_rows, collections.deque[Row](), 0
    reader = _split(itertools.islice(read_lines(file), skipped, None), delimiter)
    line = skipped + 1
    try:
        for cells in reader:
            waiting.append(Row(line, cells))
            filled += not waiting[-1].is_blank()
            line = skipped + reader.line_num + 1
            while filled > file.options.skip_footer:
                filled -= not waiting[0].is_blank()
                yield waiting.popleft()
    except csv.Error as error:
        raise file.error(
            f"line {line} cannot be cut into cells ({error}). Close its quotation mark, or pass "
            f"{file.options.say('delimiter')}"
        ) from None


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not blank: enough to show the layout."""
    sample: list[Row] = []
    cells = 0
    for row in rows:
        if not row.is_blank():
            sample.append(row)
            cells += len(row.cells)
        if len(sample) >= _SAMPLE_LINES or (cells > _SAMPLE_CELLS and len(sample) >= 12):
            break
    return sample


def find_decimal(
    file: InputFile, delimiter: str, rows: Iterable[Row], columns: Sequence[int]
) -> str:
    """The mark of the first number that only one mark can explain. "1,234" is not such a one."""
    if file.options.decimal:
        return file.options.decimal
    usual, has_whole = "," if delimiter == ";" else ".", False
    doubts: dict[str, tuple[int, str]] = {}
    for row in rows:
        cells = [row.cells[column] for column in columns if column < len(row.cells)]
        if not re.search("[.,\uff0e]", "".join(cells)):
            has_whole = has_whole or any(map(str.isdigit, cells))
            continue
        for cell in cells:
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            has_whole = has_whole or cell.isdigit()
            if point != comma:
                doubts.setdefault("," if "," in cell else ".", (row.line, cell))
    # A comma or a semicolon between the cells shows the locale. A tab does not.
    if usual in doubts and (delimiter in ",;" or not has_whole):
        line, cell = doubts.pop(usual)
        if usual == "," and not doubts:
            file.note(f"took the comma for the decimal mark, as in {cell!r} on line {line}.")
    for line, cell in doubts.values():
        say = file.options.say
        raise file.error(
            f"line {line}: {cell!r} is ambiguous. Pass {say('decimal', '.')} to read "
            f"{parse(cell, '.'):g}, or {say('decimal', ',')} to read {parse(cell, ','):g}."
        )
    return usual


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
