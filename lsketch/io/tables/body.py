"""A table's numbers, parsed once into a temporary file, so that it may exceed memory."""

import array
import functools
import re
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from lsketch.core.text import listing
from lsketch.io.input_file import Index, InputFile, Stored
from lsketch.io.tables.rows import (
    Kind,
    Row,
    Table,
    Typed,
    any_value,
    gap_value,
    kind_of,
    parse,
    parse_quickly,
    sample_of,
    without_footer,
)
from lsketch.io.tables.table_layout import TableLayout, find_layout

# The label of a row that sums up the table.
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average")

# Why a row is set aside, in the words of the note.
_EMPTY = "empty"
_COMMENT = "a comment or the header again"
_FOOTER = "a total or a remark under the table"


def read_table(file: InputFile, table: Table) -> Stored:
    """A table's numbers. All rows are parsed here, so that any error comes before work starts."""
    sample = sample_of(without_footer(table.rows(), file.options.skip_footer))
    layout = find_layout(file, table, sample)
    load = functools.partial(_load, file, table, layout)
    spool = load()
    names = tuple(layout.names[column] for column in layout.columns) if layout.names else ()
    row_names = None
    if layout.label is not None:
        row_names = functools.partial(_row_names, file, table, layout, layout.label)
    read = file.loaded_whole(load, spool)
    return Stored(spool.shape, read, itemsize=8, names=names, row_names=row_names, is_table=True)


def _row_names(file: InputFile, table: Table, layout: TableLayout, column: int) -> Iterator[str]:
    yield layout.names[column] if layout.names else ""
    with file.explaining():
        for row in _data_rows(file, table, layout, _body(file, table, layout)):
            yield row.cells[column].strip() if column < len(row.cells) else ""


def _body(file: InputFile, table: Table, layout: TableLayout) -> Iterator[Row]:
    rows = without_footer(table.rows(), file.options.skip_footer)
    return (row for row in rows if row.line >= layout.first_line)


class _Spool:
    """A float64 matrix that grows by rows in a temporary file.

    The file is mapped anew for each piece, so that no piece stays in memory.
    """

    def __init__(self, width: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as this object)
        weakref.finalize(self, self._file.close)
        self.height = 0
        self.width = width

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def append(self, values: list[float]) -> None:
        self._file.write(array.array("d", values))
        self.height += 1

    def extend(self, rows: np.ndarray) -> None:
        self._file.write(rows.tobytes())
        self.height += len(rows)

    def __getitem__(self, index: Index) -> np.ndarray:
        self._file.flush()
        return np.memmap(self._file, np.float64, "r", shape=self.shape)[index]


def _load(file: InputFile, table: Table, layout: TableLayout) -> _Spool:
    return _load_blocks(file, table, layout) or _load_rows(file, table, layout)


def _load_blocks(file: InputFile, table: Table, layout: TableLayout) -> _Spool | None:
    """Loads typed numbers in blocks, or returns None if the table must be read row by row."""
    options = file.options
    if not table.blocks or options.skip_rows or options.skip_footer:
        return None
    spool = _Spool(len(layout.columns))
    for block in table.blocks(layout.columns):
        if block is None:
            return None
        is_missing = ~np.isfinite(block)
        if is_missing.any() and options.fill is None:
            if not file.shared.keeps_gaps:
                return None
        elif is_missing.any():
            block[is_missing] = options.fill
            for place in np.flatnonzero(is_missing.any(axis=0)):
                _note_fill(file, layout, layout.columns[place])
        spool.extend(block)
    return spool


def _load_rows(file: InputFile, table: Table, layout: TableLayout) -> _Spool:
    """Loads the table row by row, and checks each row against the layout."""

    @functools.cache  # lazy, since it may take a pass, which a table of typed numbers never needs
    def decimal() -> str:
        return _find_decimal(file, table.delimiter, _body(file, table, layout), layout.columns)

    spool = _Spool(len(layout.columns))
    for row in _data_rows(file, table, layout, _body(file, table, layout)):
        _check_shape(file, layout, row, table.delimiter)
        spool.append(_numbers(file, layout, row, decimal))
    if not spool.height:
        raise file.error("no matrix: no row of numbers is left.")
    return spool


def _data_rows(
    file: InputFile, table: Table, layout: TableLayout, rows: Iterator[Row]
) -> Iterator[Row]:
    """Yields the rows of data, without blank rows, comments, repeated headers and the footer.

    The footer consists of totals and remarks with no data below them.
    """
    if table.names:  # a format with a schema holds nothing but data
        yield from rows
        return
    aside: dict[str, list[int]] = {_EMPTY: [], _COMMENT: []}
    tail: list[Row] = []  # a footer, unless numbers follow
    labels = _label_columns(layout)
    is_after_gap = False
    for row in rows:
        first = row.cells[layout.columns[0]] if layout.columns[0] < len(row.cells) else ""
        if _is_summary(row, labels):
            reason = _FOOTER
        elif parse_quickly([first], ".") and not row.cells[0].startswith("#"):
            reason = None  # the usual row, settled quickly
        else:
            reason = _reason_to_skip(layout, row)
        # On a sheet every row is as wide as the table, so only its position marks a remark.
        may_be_remark = not table.delimiter and (tail or is_after_gap)
        if reason is None and may_be_remark and _is_one_text(row):
            reason = _FOOTER
        is_after_gap = reason == _EMPTY
        if reason is None:
            yield from tail
            yield row
            tail = []
        elif reason == _FOOTER:
            tail.append(row)
        else:
            aside[reason].append(row.line)
    aside[_FOOTER] = [row.line for row in tail]
    for reason, lines in aside.items():
        if lines:
            file.note(f"set aside line {listing(lines)}: {reason}.")


def _label_columns(layout: TableLayout) -> list[int]:
    """The columns in which to look for a label such as "Total", including empty columns."""
    labels = sorted(set(range(layout.width)) - {*layout.columns[1:], *layout.empty})
    return labels[:2] + layout.empty[:2]


def _is_summary(row: Row, labels: list[int]) -> bool:
    cells = (row.cells[column] for column in labels if column < len(row.cells))
    return any(_SUMMARY.fullmatch(cell.strip().lower()) for cell in cells)


def _is_one_text(row: Row) -> bool:
    return [kind_of(cell) for cell in row.cells if cell.strip()] == [Kind.TEXT]


def _reason_to_skip(layout: TableLayout, row: Row) -> str | None:
    """Why a row is not data, or None if it is."""
    if row.is_blank():
        return _EMPTY
    cells = [cell.strip() for cell in row.cells]
    if cells == layout.names or cells[0].startswith("# "):
        return _COMMENT
    kinds = (kind_of(cells[column]) for column in layout.columns if column < len(cells))
    if any(kind in (Kind.NUMBER, Kind.BROKEN) for kind in kinds):
        return None
    if cells[0].startswith("#"):
        return _COMMENT
    # A label with empty cells beside it is a row that lacks its numbers.
    is_short = len(cells) < layout.width
    is_remark = 0 in layout.columns or is_short
    fills_last_column = layout.width > 1 and not is_short and cells[layout.width - 1] != ""
    return _FOOTER if is_remark and not fills_last_column else None


def _check_shape(file: InputFile, layout: TableLayout, row: Row, delimiter: str | None) -> None:
    """Refuses a row of the wrong length, or with a number in a column that was set aside."""
    say = file.options.say
    count = len(row.cells)
    if delimiter and _has_rows_in_a_cell(row, delimiter, layout.width):
        raise file.error(f"line {row.line} opens a quotation that takes in rows: close it.")
    absent = range(count, layout.width)
    is_short = count < layout.width and any(column not in layout.empty for column in absent)
    # With no delimiter, cells cannot slip into other columns, so an extra cell beside those that
    # the user chose does no harm.
    may_be_long = not delimiter and file.options.columns
    is_long = not may_be_long and "".join(row.cells[layout.width :]).strip()
    # Between spaces, nothing shows which cell a short row lacks.
    may_be_short = file.options.fill is not None or (file.shared.keeps_gaps and delimiter != " ")
    if is_long or (is_short and not may_be_short):
        if is_short:
            fix = say("fill", 0)
        elif delimiter:
            fix = say("delimiter")
        else:
            fix = say("columns")
        ways = _suggested_options(file, layout, row, fix)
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


def _has_rows_in_a_cell(row: Row, delimiter: str, width: int) -> bool:
    """Whether a cell holds what look like whole rows, as after an unclosed quotation mark."""
    if "\n" not in "".join(row.cells):  # the usual row, settled quickly
        return False
    return any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row.cells)


def _numbers(
    file: InputFile, layout: TableLayout, row: Row, find_mark: Callable[[], str]
) -> list[float]:
    """The values in a row's chosen columns. A cell without a number is filled or refused."""
    padded = row.cells + [""] * (layout.width - len(row.cells))
    cells = [padded[column] for column in layout.columns]
    if all(isinstance(cell, Typed) for cell in cells):
        return list(map(float, cells))
    decimal = find_mark()
    if values := parse_quickly(cells, decimal):
        return values
    say = file.options.say
    fill = file.options.fill
    values = []
    for column, cell in zip(layout.columns, cells, strict=True):
        value = parse(cell, decimal)
        if value is not None:
            values.append(value)
            continue
        place = f"line {row.line}, column {layout.describe(column)}"
        if kind_of(cell) is Kind.NUMBER:
            raise file.error(
                f"{place}: {cell!r} does not have the decimal mark {decimal!r} of the other "
                f"numbers. Correct it, or pass {say('decimal')} or {say('drop', str(column + 1))}."
            )
        gap = gap_value(cell)
        if fill is None and file.shared.keeps_gaps and gap is not None:
            values.append(gap)
            continue
        if fill is None:
            impute = "--impute, " if file.shared.is_for_pca and gap is not None else ""
            problem = f": {cell[:40]!r} is not a finite number" if cell.strip() else " is empty"
            ways = _suggested_options(
                file, layout, row, f"{impute}{say('fill', 0)}, {say('drop', str(column + 1))}"
            )
            raise file.error(f"{place}{problem}. Correct it, or pass {ways}")
        _note_fill(file, layout, column)
        values.append(fill)
    return values


def _note_fill(file: InputFile, layout: TableLayout, column: int) -> None:
    file.note(f"put {file.options.fill:g} where column {layout.describe(column)} has no number.")


def _suggested_options(file: InputFile, layout: TableLayout, row: Row, usual: str) -> str:
    """The options to suggest for a faulty row: `usual`, and those that skip a header or footer."""
    say = file.options.say
    if row.line == layout.first_line:
        if not layout.names:
            usual += f", {say('header', True)}"
        return f"{usual} or {say('skip_rows', row.line)}."
    return f"{usual} or, for the last rows, {say('skip_footer')}"


def _find_decimal(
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
