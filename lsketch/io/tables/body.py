"""A table's numbers, parsed once into a temporary file, so that it may exceed memory."""

import array
import re
import tempfile
from collections.abc import Iterator

import numpy as np

from lsketch.core.text import listing
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.cells import Kind, any_value, kind_of, parse, parse_quickly
from lsketch.io.tables.dialect import Row, find_decimal, find_delimiter, read_table_rows, sample_of
from lsketch.io.tables.layout import Layout, find_layout

_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average")
_ASIDE_AS_COMMENT = "a comment or the header again"


def open_table(file: InputFile) -> list[Stored]:
    """Reads the whole table, so that any doubt is raised before work starts."""
    delimiter = find_delimiter(file)
    layout = find_layout(file, sample_of(read_table_rows(file, delimiter)))

    def body() -> Iterator[Row]:
        return (row for row in read_table_rows(file, delimiter) if row.line >= layout.first_line)

    decimal = find_decimal(file, delimiter, body(), layout.columns)

    def load() -> np.ndarray:
        with tempfile.TemporaryFile() as spool:
            for row in _data_rows(file, layout, body()):
                _check_shape(file, layout, row, delimiter)
                spool.write(array.array("d", _numbers(file, layout, row, decimal)))
            if not spool.tell():
                raise file.error("no matrix: no row of numbers is left.")
            spool.flush()
            return np.memmap(spool, np.float64, "r").reshape(-1, len(layout.columns))

    table = load()
    names = tuple(layout.names[column] for column in layout.columns) if layout.names else ()
    return [Stored(table.shape, file.loaded_whole(load, table), table.itemsize, names=names)]


def _data_rows(file: InputFile, layout: Layout, rows: Iterator[Row]) -> Iterator[Row]:
    """Leaves out blank rows, comments, repeats of the header, and totals and words at the end."""
    aside: dict[str, list[int]] = {"empty": [], _ASIDE_AS_COMMENT: []}
    tail: list[Row] = []  # a footer, unless numbers follow
    labels = sorted(set(range(layout.width)) - set(layout.columns[1:]))[:2]
    for row in rows:
        first = row.cells[layout.columns[0]] if layout.columns[0] < len(row.cells) else ""
        is_summary = any(
            _SUMMARY.fullmatch(row.cells[column].strip().lower())
            for column in labels
            if column < len(row.cells)
        )
        if not is_summary and parse_quickly([first], ".") and row.cells[0][:1] != "#":
            reason = ""  # the usual row, settled quickly
        else:
            reason = "footer" if is_summary else _reason_to_skip(layout, row)
        if reason in aside:
            aside[reason].append(row.line)
        elif reason:
            tail.append(row)
        else:
            yield from (*tail, row)
            tail = []
    aside["a total or a remark under the table"] = [row.line for row in tail]
    for reason, lines in aside.items():
        if lines:
            file.note(f"set aside line {listing(lines)}: {reason}.")


def _reason_to_skip(layout: Layout, row: Row) -> str:
    if row.is_blank():
        return "empty"
    cells = [cell.strip() for cell in row.cells]
    if cells == layout.names or cells[0].startswith("# "):
        return _ASIDE_AS_COMMENT
    if any(
        kind_of(cells[c]) in (Kind.NUMBER, Kind.BROKEN) for c in layout.columns if c < len(cells)
    ):
        return ""
    if cells[0].startswith("#"):
        return _ASIDE_AS_COMMENT
    # A label with empty cells beside it is a row that lacks its numbers.
    is_remark = 0 in layout.columns or len(cells) < layout.width
    fills_last_column = 1 < layout.width <= len(cells) and cells[layout.width - 1]
    return "footer" if is_remark and not fills_last_column else ""


def _check_shape(file: InputFile, layout: Layout, row: Row, delimiter: str) -> None:
    say, count = file.options.say, len(row.cells)
    if "\n" in "".join(row.cells) and any(
        "\n" in cell and cell.count(delimiter) >= layout.width - 1 for cell in row.cells
    ):
        raise file.error(f"line {row.line} opens a quotation that takes in rows: close it.")
    is_short = count < layout.width and any(
        c not in layout.empty for c in range(count, layout.width)
    )
    if "".join(row.cells[layout.width :]).strip() or (is_short and file.options.fill is None):
        ways = _ways_out(file, layout, row, say("fill", 0) if is_short else say("delimiter"))
        raise file.error(
            f"line {row.line} has {count} cells, but the other rows have {layout.width}. Correct "
            f"it, or pass {ways}"
        )
    for column in (*layout.empty, *layout.words):
        if column < count and any_value(row.cells[column]) is not None:
            raise file.error(
                f"line {row.line}, column {layout.describe(column)} holds a number, but has none "
                f"in the first rows. Pass {say('drop', str(column + 1))}, or take it with "
                f"{say('columns')} and {say('fill', 0)}."
            )


def _numbers(file: InputFile, layout: Layout, row: Row, decimal: str) -> list[float]:
    padded = row.cells + [""] * (layout.width - len(row.cells))
    cells = [padded[column] for column in layout.columns]
    if values := parse_quickly(cells, decimal):
        return values
    values, fill, say = [], file.options.fill, file.options.say
    for column, cell in zip(layout.columns, cells, strict=True):
        if (value := parse(cell, decimal)) is not None:
            values.append(value)
            continue
        place = f"line {row.line}, column {layout.describe(column)}"
        if kind_of(cell) is Kind.NUMBER:
            raise file.error(
                f"{place}: {cell!r} does not have the decimal mark {decimal!r} of the other "
                f"numbers. Correct it, or pass {say('decimal')} or {say('drop', str(column + 1))}."
            )
        if fill is None:
            problem = f": {cell[:40]!r} is not a finite number" if cell.strip() else " is empty"
            ways = _ways_out(file, layout, row, f"{say('fill', 0)}, {say('drop', str(column + 1))}")
            raise file.error(f"{place}{problem}. Correct it, or pass {ways}")
        file.note(f"put {fill:g} where column {layout.describe(column)} has no number.")
        values.append(fill)
    return values


def _ways_out(file: InputFile, layout: Layout, row: Row, usual: str) -> str:
    say = file.options.say
    if row.line == layout.first_line:
        usual += "" if layout.names else f", {say('header', True)}"
        return f"{usual} or {say('skip_rows', row.line)}."
    return f"{usual} or, for the last rows, {say('skip_footer')}"
