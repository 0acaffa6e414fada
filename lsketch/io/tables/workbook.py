"""Excel's workbooks, through openpyxl, with a table on each sheet."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
import zipfile
from collections.abc import Generator, Iterator
from typing import Any

from lsketch.core.extras import import_extra
from lsketch.io.input_file import InputFile, Stored, Variable, choose_variables
from lsketch.io.tables.body import read_table
from lsketch.io.tables.rows import Row, Table, cell_of_number, sample_of
from lsketch.runtime.quiet import warnings_ignored

_OLD_OR_LOCKED_MARK = b"\xd0\xcf\x11\xe0"
_STRICT_MARK = b"purl.oclc.org/ooxml/"
_MOST_ROWS = 2**20  # Excel's own limit
_BYTES_PER_XML_BYTE = 10  # the memory assumed for parsed XML, in the check against max_bytes
_UNCALCULATED = "#UNCALCULATED!"  # the cell for a formula with no saved value


def open_workbook(file: InputFile) -> list[Stored]:
    """The chosen sheets. A formula counts as the value that was saved with it."""
    if file.starts_with(_OLD_OR_LOCKED_MARK):
        raise file.error("it has a password, or is an old .xls: save it as a plain .xlsx.")
    with zipfile.ZipFile(file.path) as archive:
        if _is_strict(archive):
            raise file.error(
                "it is in the format Strict Open XML, which is not read: save it as an "
                "'Excel Workbook'."
            )
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
    held = sum(part.file_size for part in parts if "worksheets/sheet" not in part.filename)
    file.check_bytes(_BYTES_PER_XML_BYTE * held, "its texts and styles")
    with _open(file, data_only=True) as book:
        variables = {sheet.title: _describe(file, sheet) for sheet in book.worksheets}
    tables = []
    for name in choose_variables(file, variables):
        part = dataclasses.replace(file, part=f"sheet {name}" if len(variables) > 1 else "")
        _, width = variables[name].shape
        rows = functools.partial(_rows, part, name, width)
        tables.append(read_table(part, Table(rows)))
    return tables


def _is_strict(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook is Strict Open XML, in whose namespaces openpyxl finds no sheet."""
    if "_rels/.rels" not in archive.namelist():
        return False
    with archive.open("_rels/.rels") as relationships:
        return _STRICT_MARK in relationships.read(2**16)


@contextlib.contextmanager
def _open(file: InputFile, data_only: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx")
    with file.path.open("rb") as stream:
        with warnings_ignored(UserWarning):  # of styles and extensions that it could not save again
            book = openpyxl.load_workbook(
                stream, read_only=True, data_only=data_only, keep_links=False
            )
        with contextlib.closing(book):
            yield book


def _describe(file: InputFile, sheet: Any) -> Variable:
    """A sheet's shape: the height that it claims, and the width of its first rows."""
    height = sheet.max_row
    with contextlib.closing(_stored_rows(file, sheet)) as stored:
        sample = sample_of(Row(line, _cells(row)) for line, row in stored)
    width = max((len(row.cells) for row in sample), default=0)
    has_numbers = any(row.has_number() for row in sample)
    kind = "" if has_numbers else "no number in its first rows"
    return Variable((max(height or 0, len(sample)), width), kind)


def _stored_rows(file: InputFile, sheet: Any) -> Generator[tuple[int, tuple]]:
    sheet.reset_dimensions()  # some programs claim too small a range, and rows would be lost
    with contextlib.closing(sheet.iter_rows()) as rows:
        for line in itertools.count(1):
            with warnings_ignored(UserWarning):
                row = next(rows, None)
            if row is None:
                return
            if line > _MOST_ROWS:
                raise file.error(f"it is damaged: a sheet claims more than {_MOST_ROWS:,} rows.")
            if line > file.options.skip_rows:
                yield line, row


def _rows(file: InputFile, name: str, width: int) -> Iterator[Row]:
    """Rows as a CSV export would have them, with empty cells up to the table's width."""
    with _open(file, data_only=True) as book, contextlib.closing(_formulas(file, name)) as formulas:
        for line, row in _stored_rows(file, book[name]):
            cells = _cells(row)
            cells += [""] * (width - len(cells))
            # A formula with no saved value looks like an empty cell, until formulas are read too.
            if unset := [column for column, cell in enumerate(row) if _may_be_formula(cell)]:
                written = next(formula_row for number, formula_row in formulas if number == line)
                for column in unset:
                    if written[column].data_type == "f":
                        cells += [""] * (column + 1 - len(cells))
                        cells[column] = _UNCALCULATED
                        file.note("some formulas have no value: save it in a spreadsheet program.")
            yield Row(line, cells)


def _formulas(file: InputFile, name: str) -> Generator[tuple[int, tuple]]:
    with _open(file, data_only=False) as book:
        yield from _stored_rows(file, book[name])


def _may_be_formula(cell: Any) -> bool:
    is_in_file = hasattr(cell, "row")  # openpyxl pads rows with placeholder cells
    return cell.value is None and cell.data_type == "n" and is_in_file


def _cells(row: tuple) -> list[str]:
    """A row's cells as text, up to the last non-empty one: formatting may reach much further."""
    cells = [_cell(cell.value) for cell in row]
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return cell_of_number(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(value)
