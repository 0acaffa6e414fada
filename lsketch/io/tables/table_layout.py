"""Where a table's numbers are, judged from a sample of its rows: which lines, and which columns."""

import collections
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lsketch.core.text import listing
from lsketch.io.input_file import InputFile
from lsketch.io.tables.header import MANY_VALUES, Candidate, is_unlike_the_rest, looks_like_names
from lsketch.io.tables.rows import Kind, Row, Table, column_values, counts_rows, without_footer
from lsketch.io.text_lines import LEGACY_ENCODING, encoding_of

_NO_UNIT = re.compile(r"[-\u2013\u2014]+")
_UNIT_AS_LABEL = re.compile(r"units?:?|[\[(].*[\])]", re.IGNORECASE)

# A column with a _LABEL_NAME is always a label, and one with a _COUNTER_NAME if it is sorted.
_LABEL_NAME = re.compile(r"(.*[_ ])?id|label|class|unnamed: 0|date|datetime|timestamp")
_COUNTER_NAME = re.compile(
    r"#|no\.?|index|row|year|(.*[\W_])?(date|time|datetime|timestamp|epoch|ts)([\W_].*)?"
)


class TableLayout(NamedTuple):
    """Where a table's numbers are. Columns count from 0, and lines from 1."""

    first_line: int
    """The line of the first row of data."""
    width: int
    """The number of cells in a row."""
    columns: list[int]
    """The columns that make the matrix."""
    empty: list[int]
    """The columns that are set aside because they are empty in the sample."""
    words: list[int]
    """The columns, after the first, that are set aside because the sample has no numbers there."""
    names: list[str]
    """A name for each column of the file, or an empty list."""
    label: int | None = None
    """The column that names the rows."""

    def describe(self, column: int) -> str:
        """A column as messages show it: its number from 1, and its name."""
        name = self.names[column][:40] if self.names else ""
        return f"{column + 1} ({name})" if name else str(column + 1)


class _Grid(NamedTuple):
    """The table's columns, judged from the lower half of the sample, below any titles."""

    width: int
    columns: list[int]
    """The numeric columns."""
    used: int
    """The number of columns from the first non-empty one to the last."""


def find_layout(file: InputFile, table: Table, sample: list[Row]) -> TableLayout:
    """The layout that the `sample` of first rows shows. Notes what is set aside."""
    grid = _grid(_rows_with_numbers(file, table, sample))
    if table.names:
        return _choose_columns(
            file, table, _with_columns(sample, grid.width, list(table.names)), sample
        )
    start = _first_data_row(file, sample, grid)
    above, body = sample[:start], sample[start:]
    header = _header_row(file, above, grid)
    if titles := [row.line for row in above if row is not header]:
        file.note(f"set aside line {listing(titles)}, above the table.")
    names = [] if header is None else _names(file, table, header, grid.width)
    layout = _with_columns(body, grid.width, names)
    _refuse_what_may_be_decimal_commas(file, table, above, body, layout)
    return _choose_columns(file, table, layout, body)


# The kinds of the columns


def _rows_with_numbers(file: InputFile, table: Table, sample: list[Row]) -> list[Row]:
    if rows := [row for row in sample if row.has_number()]:
        return rows
    say = file.options.say
    fix = f"{say('skip_rows')} or {say('delimiter')}" if table.delimiter else say("skip_rows")
    raise file.error(
        f"no matrix: its first {len(sample)} rows hold no number. If numbers follow, pass {fix}"
    )


def _grid(rows: list[Row]) -> _Grid:
    lower = rows[len(rows) // 2 :]
    lengths = collections.Counter(len(row.cells) for row in lower)
    width = max(lengths, key=lambda length: (lengths[length], length))
    filled = [column for column in range(width) if not _is_empty(lower, column)]
    return _Grid(width, _numeric_columns(lower, width), used=filled[-1] - filled[0] + 1)


def _with_columns(body: list[Row], width: int, names: list[str]) -> TableLayout:
    """The layout of these rows of data, with each column classed as numeric, empty or words."""
    rows = [row for row in body if row.has_number()]
    empty = [column for column in range(width) if _is_empty(rows, column)]
    columns = _numeric_columns(rows, width)
    words = sorted(set(range(1, width)) - {*columns, *empty})
    return TableLayout(body[0].line, width, columns, empty, words, names)


def _is_empty(rows: list[Row], column: int) -> bool:
    return all(row.kind(column) is Kind.EMPTY for row in rows)


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    return [column for column in range(width) if _is_meant_for_numbers(rows, column)]


def _is_meant_for_numbers(rows: list[Row], column: int) -> bool:
    """Whether a column is numeric: it has a number, or more broken numbers than words.

    The first column often holds labels, some of them numbers, so it needs as many numbers as words.
    """
    count = collections.Counter(row.kind(column) for row in rows)
    numbers, texts = count[Kind.NUMBER], count[Kind.TEXT]
    has_numbers = numbers > 0 and (column > 0 or numbers >= texts)
    return has_numbers or count[Kind.BROKEN] > texts


# The first row of data


def _first_data_row(file: InputFile, sample: list[Row], grid: _Grid) -> int:
    """The index in `sample` of the first row of data."""
    start = _after_words_and_comments(sample, grid)
    if file.options.header is False:
        return _first_row_of_full_width(sample[:start], grid)
    first, body = sample[start], sample[start + 1 :]
    if not body:
        return start
    if _has_header_in_words(sample[:start], grid):
        if _is_units_in_dashes(first, body, grid):
            return start + 1
        _note_a_second_header(file, Candidate.of(first, body, grid.columns))
        return start
    if file.options.header or _has_empty_corner(first, body, grid):
        return start + 1
    _refuse_numbers_that_may_be_names(file, Candidate.of(first, body, grid.columns))
    return start


def _after_words_and_comments(sample: list[Row], grid: _Grid) -> int:
    """The index of the first row below the titles, the header in words and the comments.

    It is never beyond the first of the rows that have the most numbers.
    """
    counts = [len(row.values(grid.columns)) for row in sample]
    first_full = counts.index(max(counts))
    words = [place for place in range(first_full) if _is_words(sample[place], grid)]
    start = words[-1] + 1 if words else 0
    while start < first_full and sample[start].cells[0].startswith("# "):
        start += 1
    return start


def _is_words(row: Row, grid: _Grid) -> bool:
    kinds = {row.kind(column) for column in grid.columns}
    return Kind.NUMBER not in kinds and (Kind.TEXT in kinds or len(row.cells) < grid.width)


def _first_row_of_full_width(above: list[Row], grid: _Grid) -> int:
    places = (place for place, row in enumerate(above) if len(row.cells) >= grid.width)
    return next(places, len(above))


def _has_header_in_words(above: list[Row], grid: _Grid) -> bool:
    for row in reversed(above):
        if _is_full(row, grid) and not row.has_number(start=1):
            return True
        if not row.cells[0].startswith("#"):
            break
    return False


def _is_units_in_dashes(row: Row, body: list[Row], grid: _Grid) -> bool:
    """Whether `row` is a row of units in which every numeric column has a dash, for "no unit".

    It is data instead if dashes also mark missing numbers further down, or if its first cell is an
    ordinary label.
    """

    def dashes(row: Row) -> list[bool]:
        cells = (row.cells[column] for column in grid.columns if column < len(row.cells))
        return [bool(_NO_UNIT.fullmatch(cell.strip())) for cell in cells if cell.strip()]

    has_only_dashes = dashes(row) and all(dashes(row))
    if not has_only_dashes:
        return False
    if any(any(dashes(other)) for other in body):
        return False
    label = row.cells[0].strip()
    is_format_of_dates = not re.search(r"\d", label) and re.search(r"\d", body[0].cells[0])
    is_unit = not label or _NO_UNIT.fullmatch(label) or _UNIT_AS_LABEL.fullmatch(label)
    return bool(is_unit or is_format_of_dates)


def _has_empty_corner(first: Row, body: list[Row], grid: _Grid) -> bool:
    """Whether the cell above the row labels is empty, which shows that `first` is a header."""
    has_labels = 0 not in grid.columns or (len(body) > 1 and counts_rows(body, 0))
    return has_labels and first.kind(0) is Kind.EMPTY and body[0].kind(0) is not Kind.EMPTY


def _refuse_numbers_that_may_be_names(file: InputFile, candidate: Candidate) -> None:
    say = file.options.say
    if looks_like_names(candidate):
        raise file.error(
            f"line {candidate.first.line} is ambiguous: its numbers may name the columns. Pass "
            f"{say('header', True)} if they do, and {say('header', False)} if they are data."
        )


def _note_a_second_header(file: InputFile, candidate: Candidate) -> None:
    if is_unlike_the_rest(candidate):
        line = candidate.first.line
        file.note(
            f"took line {line} for data, though it is unlike the rest; "
            f"{file.options.say('skip_rows', line)} sets it aside."
        )


# The header


def _header_row(file: InputFile, above: list[Row], grid: _Grid) -> Row | None:
    """The row of names: the last full row above the data, or the one before a row of units."""
    above = [row for row in above if _is_full(row, grid) or not row.cells[0].startswith("#")]
    full = list(itertools.takewhile(lambda row: _is_full(row, grid), reversed(above)))
    if len(full) > 1 and _is_names_above_units(upper=full[1], lower=full[0]):
        return full[1]
    if full:
        return full[0]
    return above[-1] if above and file.options.header else None


def _is_full(row: Row, grid: _Grid) -> bool:
    """Whether a row spans the table and fills over half of its columns, unlike a title."""
    filled = sum(1 for cell in row.cells if cell.strip())
    return len(row.cells) >= grid.width - 1 and filled > grid.used // 2


def _is_names_above_units(upper: Row, lower: Row) -> bool:
    is_setting = upper.has_number()  # such as "rate,100"
    return not is_setting and len(upper.cells) == len(lower.cells)


def _names(file: InputFile, table: Table, header: Row, width: int) -> list[str]:
    """The columns' names from the `header` row, padded to `width`."""
    say = file.options.say
    names = [" ".join(cell.split()) for cell in header.cells]
    if names[0] == "#" and len(names) > width:
        names = names[1:]
    names[0] = names[0].removeprefix("# ")
    file.note(f"took line {header.line} for the columns' names.")
    is_guess = table.delimiter and not file.options.encoding
    if is_guess and encoding_of(file) == LEGACY_ENCODING and not "".join(names).isascii():
        file.note(f"read the names as {LEGACY_ENCODING}; {say('encoding')} sets that.")
    if any(names[width:]):
        raise file.error(
            f"line {header.line} names {len(names)} columns, but the rows have {width}. Pass "
            f"{say('skip_rows', header.line)}, or {say('delimiter')}"
        )
    unnamed = [""] * (width - len(names))  # R leaves out the labels' name
    return unnamed + names[:width]


def _refuse_what_may_be_decimal_commas(
    file: InputFile, table: Table, above: list[Row], body: list[Row], layout: TableLayout
) -> None:
    """Refuses one word above lines such as "1,5": one named column, or a title above two."""
    options = file.options
    is_delimiter_guessed = table.delimiter and not options.delimiter
    has_title_but_no_names = above and not layout.names
    if not (is_delimiter_guessed and has_title_but_no_names and layout.width == 2):
        return
    if all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in body):
        raise file.error(
            f"line {body[0].line} is ambiguous. Pass {options.say('delimiter', ',')} for two "
            f"columns under a title, or {options.say('delimiter', ';')} for decimal commas."
        )


# The columns that make the matrix: those that the user names, or all numeric ones but labels


def _choose_columns(
    file: InputFile, table: Table, layout: TableLayout, body: list[Row]
) -> TableLayout:
    """The layout with the options `columns` and `drop` applied. Notes what else is set aside."""
    dropped = _pick(file, layout, "drop")
    if file.shared.keeps_gaps and (late := _with_numbers_later(file, table, layout)):
        layout = layout._replace(
            columns=sorted(layout.columns + late), empty=_without(layout.empty, late)
        )
    numeric, empty = layout.columns, layout.empty
    if file.options.columns is not None:
        columns = [column for column in _pick(file, layout, "columns") if column not in dropped]
        layout = layout._replace(empty=[], words=[])
    else:
        columns = _default_columns(file, table, layout, body, dropped)
    if not columns:
        raise file.error(
            f"no matrix: no column is left. Choose some with {file.options.say('columns')}"
        )
    labels = [
        column
        for column in _without(range(layout.width), columns + empty)
        if column not in numeric
        or is_label(table, layout.names, body, column)
        or (column == 0 and 0 in dropped)
    ]
    indices = [column for column in labels if layout.names and layout.names[column] in table.labels]
    return layout._replace(
        label=next(iter(indices + labels), None),
        columns=columns,
        empty=_without(layout.empty, dropped),
        words=_without(layout.words, dropped),
    )


def _with_numbers_later(file: InputFile, table: Table, layout: TableLayout) -> list[int]:
    """The columns that are empty in the sample only, as for a sensor that was added later."""
    if not layout.empty:
        return []
    rows = without_footer(table.rows(), file.options.skip_footer)
    body = (row for row in rows if row.line >= layout.first_line)
    return sorted({x for row in body for x in layout.empty if row.kind(x) is Kind.NUMBER})


def _default_columns(
    file: InputFile, table: Table, layout: TableLayout, body: list[Row], dropped: list[int]
) -> list[int]:
    """The numeric columns that are neither labels nor `dropped`. Notes the other columns."""
    say = file.options.say
    labels = [column for column in layout.columns if is_label(table, layout.names, body, column)]
    columns = [column for column in layout.columns if column not in labels + dropped]
    reasons = {
        "no numbers": _without(range(layout.width), layout.columns + layout.empty),
        "empty": layout.empty,
        f"a label by its name, unless {say('columns')} takes it": labels,
    }
    for reason, aside in reasons.items():
        if unasked := _without(aside, dropped):
            file.note(f"set aside column {listing(map(layout.describe, unasked))}: {reason}.")
    if 0 in columns and len(body) >= MANY_VALUES and counts_rows(body, 0):
        file.note(f"kept column 1, which counts the rows; {say('drop', '1')} drops it.")
    return columns


def _without(columns: Iterable[int], others: Iterable[int]) -> list[int]:
    return sorted(set(columns) - set(others))


def is_label(table: Table, names: Sequence[str], body: list[Row], column: int) -> bool:
    """Whether a numeric column is, by its name, an identifier, a counter or a time."""
    if not names:
        return False
    if names[column] in table.labels:
        return True
    name = names[column].casefold()
    values = column_values(body, column)
    is_ordered = values in (sorted(values), sorted(values, reverse=True))
    is_counter = is_ordered and _COUNTER_NAME.fullmatch(name)
    is_unnamed_index = column == 0 and not name
    return bool(is_counter or _LABEL_NAME.fullmatch(name) or is_unnamed_index)


def _pick(file: InputFile, layout: TableLayout, option: str) -> list[int]:
    """The columns, from 0, in the names, numbers and ranges of the option `columns` or `drop`."""
    given = getattr(file.options, option)
    if given is None:
        return []
    items = [given] if given in layout.names else given.split(",")  # a name may hold a comma
    picked = []
    for item in map(str.strip, items):
        if not item:
            continue
        if item in layout.names:
            picked += [column for column, name in enumerate(layout.names) if name == item]
        elif span := _span(item, layout.width):
            picked += span
        else:
            known = listing(map(layout.describe, range(layout.width)))
            raise file.error(f"{file.options.say(option, item)} is none of its columns: {known}.")
    return picked


def _span(item: str, width: int) -> range | None:
    """The columns, from 0, that "4", "4-9" or "4-" means. None if it is no range of this table."""
    match = re.fullmatch(r"(\d+)(?:-(\d*))?", item)
    if not match:
        return None
    first_digits, last_digits = match.groups()
    first = int(first_digits)
    if last_digits is None:
        last = first
    elif last_digits:
        last = int(last_digits)
    else:
        last = width
    return range(first - 1, last) if 1 <= first <= last <= width else None
