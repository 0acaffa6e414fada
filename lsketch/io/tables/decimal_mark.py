"""Which decimal mark a table's numbers have."""

import re
from collections.abc import Iterable, Sequence

from lsketch.io.input_file import InputFile
from lsketch.io.tables.cells import Typed, parse
from lsketch.io.tables.rows import Row


def find_decimal(
    file: InputFile, delimiter: str | None, rows: Iterable[Row], columns: Sequence[int]
) -> str:
    """The decimal mark: the option `decimal`, or that of the first unambiguous number.

    "1,5" is unambiguous, while "1,234" can be read with either mark. If all numbers with a mark are
    ambiguous, the usual mark is assumed where it is plausible: a comma between semicolons, and
    otherwise a point. Failing that, an error asks for the option.
    """
    if file.options.decimal:
        return file.options.decimal
    usual = "," if delimiter == ";" else "."
    has_integers = False
    doubts: dict[str, tuple[int, str]] = {}  # for each mark, the first ambiguous line and cell
    for row in rows:
        cells = [row.cells[column] for column in columns if column < len(row.cells)]
        cells = [cell for cell in cells if not isinstance(cell, Typed)]
        if not re.search("[.,\uff0e]", "".join(cells)):
            has_integers = has_integers or any(map(str.isdigit, cells))
            continue
        for cell in cells:
            point, comma = parse(cell, "."), parse(cell, ",")
            if point is None and comma is not None:
                return ","
            if comma is None and point is not None:
                return "."
            has_integers = has_integers or cell.isdigit()
            if point != comma:
                doubts.setdefault("," if "," in cell else ".", (row.line, cell))
    # A comma or a semicolon between the cells shows the locale. A tab does not.
    if usual in doubts and (delimiter in (",", ";") or not has_integers):
        line, cell = doubts.pop(usual)
        if usual == "," and not doubts:
            file.note(f"took the comma for the decimal mark, as in {cell!r} on line {line}.")
    if doubts:
        line, cell = next(iter(doubts.values()))
        say = file.options.say
        raise file.error(
            f"line {line}: {cell!r} is ambiguous. Pass {say('decimal', '.')} to read "
            f"{parse(cell, '.'):g}, or {say('decimal', ',')} to read {parse(cell, ','):g}."
        )
    return usual
