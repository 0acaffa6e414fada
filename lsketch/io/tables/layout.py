"""Where a table's numbers are: below its titles and header, and beside its labels."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from lsketch.core.text import listing
from lsketch.io.input_file import InputFile
from lsketch.io.tables.cells import Kind, any_value, kind_of
from lsketch.io.tables.dialect import Row
from lsketch.io.text import LEGACY_ENCODING, encoding_of

_LABEL_NAME = re.compile(r"(.*[_ ])?id|label|class|unnamed: 0|date|datetime|timestamp")
_COUNTER_NAME = re.compile(
    r"#|no\.?|index|row|year|(.*[\W_])?(date|time|datetime|timestamp|epoch|ts)([\W_].*)?"
)
_LONG = 8  # this many values rise by chance once in 40,000 times


class Layout(NamedTuple):
    """Columns count from 0, and lines from 1."""

    first_line: int
    width: int
    columns: list[int]
    """Those that make the matrix."""
    empty: list[int]
    """Those that were set aside because they seemed to be empty."""
    words: list[int]
    """Those, after the first, that were set aside because they seemed to hold no numbers."""
    names: list[str]
    """One for each column of the file, or none."""

    def describe(self, column: int) -> str:
        """A column's number as a user counts, and its name."""
        name = self.names[column][:40] if self.names else ""
        return f"{column + 1} ({name})" if name else str(column + 1)


def find_layout(file: InputFile, sample: list[Row]) -> Layout:
    """Reads the layout from the first rows, and says what it sets aside."""
    kinds = [[kind_of(cell) for cell in row.cells] for row in sample]
    numeric = [row for row in kinds if Kind.NUMBER in row]
    if not numeric:
        raise file.error(
            f"no matrix: its first {len(sample)} rows hold no number. If numbers follow, pass "
            f"{file.options.say('skip_rows')} or {file.options.say('delimiter')}"
        )
    lower = numeric[len(numeric) // 2 :]  # titles stand at the top
    lengths = collections.Counter(map(len, lower))
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = _first_data_row(file, sample, kinds, _with_numbers(lower, width), width)
    header = _header(file, sample[:start], width)
    if titles := [row.line for row in sample[:start] if row is not header]:
        file.note(f"set aside line {listing(titles)}, above the table.")
    names = [] if header is None else _names(file, header, width)
    body = [row for row in kinds[start:] if Kind.NUMBER in row]
    empty = [c for c in range(width) if all(_at(row, c) is Kind.EMPTY for row in body)]
    columns = _with_numbers(body, width)
    words = sorted(set(range(1, width)) - {*columns, *empty})
    layout = Layout(sample[start].line, width, columns, empty, words, names)
    _check_two_columns(file, sample[:start], sample[start:], layout)
    return _choose_columns(file, layout, sample[start:])


def _check_two_columns(file: InputFile, above: list[Row], body: list[Row], layout: Layout) -> None:
    """One name above "1,5" may head one column, or be a title above two."""
    options = file.options
    is_split = layout.width == 2 and all(
        re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in body
    )
    if above and is_split and not (layout.names or options.delimiter):
        raise file.error(
            f"line {body[0].line} is ambiguous. Pass {options.say('delimiter', ',')} for two "
            f"columns under a title, or {options.say('delimiter', ';')} for decimal commas."
        )


def _at(kinds: list[Kind], column: int) -> Kind:
    return kinds[column] if column < len(kinds) else Kind.EMPTY


def _with_numbers(rows: list[list[Kind]], width: int) -> list[int]:
    """The columns that are meant to hold numbers. Only the first may mix some into its labels."""
    columns = []
    for column in range(width):
        count = collections.Counter(_at(row, column) for row in rows)
        texts, numbers = count[Kind.TEXT], count[Kind.NUMBER]
        if (numbers and (column or numbers >= texts)) or count[Kind.BROKEN] > texts:
            columns.append(column)
    return columns


def _first_data_row(
    file: InputFile, sample: list[Row], kinds: list[list[Kind]], columns: list[int], width: int
) -> int:
    def is_words(row: list[Kind]) -> bool:
        held = {_at(row, column) for column in columns}
        return Kind.NUMBER not in held and (Kind.TEXT in held or len(row) < width)

    counts = [sum(_at(row, column) is Kind.NUMBER for column in columns) for row in kinds]
    first_full = counts.index(max(counts))
    start = max((place + 1 for place in range(first_full) if is_words(kinds[place])), default=0)
    while start < first_full and sample[start].cells[0].startswith("# "):
        start += 1
    has_header = _header(file, sample[:start], width, asked=False) is not None
    if file.options.header is False:
        return next((place for place in range(start) if len(kinds[place]) >= width), start)
    if has_header or start + 1 == len(sample):
        return start
    first, body = sample[start], sample[start + 1 :]
    is_labelled = 0 not in columns or (len(body) > 1 and _counts_rows(body, 0))
    has_corner = is_labelled and kinds[start][0] is Kind.EMPTY is not kinds[start + 1][0]
    if file.options.header or has_corner:
        return start + 1
    if _looks_like_names(first, body, columns):
        say = file.options.say
        raise file.error(
            f"line {first.line} is ambiguous: its numbers may name the columns. Pass "
            f"{say('header', True)} if they do, and {say('header', False)} if they are data."
        )
    return start


def _looks_like_names(first: Row, body: list[Row], columns: list[int]) -> bool:
    """Whether a row of numbers is as regular as years or wavelengths are, unlike those below."""
    names, rows = _values(first, columns), [_values(row, columns) for row in body]
    if 0 not in columns:  # a word above a column of dates
        has_digits = [bool(re.search(r"\d", row.cells[0])) for row in (first, *body[:_LONG])]
        if not has_digits[0] and all(has_digits[1:]) and len(body) > 2:
            return True
    if len(names) < max(len(columns), 2) or not _rises(names):
        return False
    are_years = all(name.is_integer() and 1900 <= name <= 2100 for name in names)
    if are_years and not any(1900 <= value <= 2100 for value in rows[0]):
        return True
    if all(first.cells[column].strip().isdigit() for column in columns):
        has_fractions = not all(value.is_integer() for row in rows for value in row)
        is_from_zero = names == list(range(len(names)))  # as pandas names them
        if (has_fractions and len(names) > 2) or (
            is_from_zero and (has_fractions or not _rises(rows[0]))
        ):
            return True
    return len(names) >= _LONG and not any(map(_rises, rows))


def _values(row: Row, columns: Sequence[int]) -> list[float]:
    values = (any_value(row.cells[column]) for column in columns if column < len(row.cells))
    return [value for value in values if value is not None]


def _rises(values: list[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))


def _column(rows: list[Row], column: int) -> list[float]:
    return [value for row in rows for value in _values(row, [column])]


def _counts_rows(rows: list[Row], column: int) -> bool:
    values = _column(rows, column)
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _header(file: InputFile, above: list[Row], width: int, asked: bool = True) -> Row | None:
    """The first of the full rows just above the numbers; a second often gives units."""

    def is_full(row: Row) -> bool:
        filled = sum(bool(cell.strip()) for cell in row.cells)
        has_number = asked or Kind.NUMBER not in map(kind_of, row.cells[1:])
        return has_number and width - 1 <= len(row.cells) and (filled > width // 2 or width == 1)

    above = [row for row in above if is_full(row) or not row.cells[0].startswith("#")]
    full = list(itertools.takewhile(is_full, reversed(above)))[:2]
    if len(full) == 2:
        is_setting = Kind.NUMBER in map(kind_of, full[1].cells)  # such as "rate,100"
        return full[0] if is_setting or len(full[1].cells) != len(full[0].cells) else full[1]
    if full:
        return full[-1]
    return above[-1] if above and asked and file.options.header else None


def _names(file: InputFile, header: Row, width: int) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells]
    names = names[1:] if names[0] == "#" and len(names) > width else names
    names[0] = names[0].removeprefix("# ")
    file.note(f"took line {header.line} for the columns' names.")
    is_guess = not file.options.encoding and encoding_of(file) == LEGACY_ENCODING
    if is_guess and not "".join(names).isascii():
        file.note(f"read the names as {LEGACY_ENCODING}; {file.options.say('encoding')} sets that.")
    if any(names[width:]):
        raise file.error(
            f"line {header.line} names {len(names)} columns, but the rows have {width}. Pass "
            f"{file.options.say('skip_rows', header.line)}, or {file.options.say('delimiter')}"
        )
    return ([""] * (width - len(names)) + names)[:width]  # R leaves out the labels' name


def _choose_columns(file: InputFile, layout: Layout, body: list[Row]) -> Layout:
    options = file.options
    dropped = _pick(file, layout, "drop")
    if options.columns is not None:
        columns = [column for column in _pick(file, layout, "columns") if column not in dropped]
        layout = layout._replace(empty=[], words=[])
    else:
        labels = [column for column in layout.columns if _is_label(layout, body, column)]
        columns = [column for column in layout.columns if column not in labels + dropped]
        reasons = {
            "no numbers": set(range(layout.width)) - {*layout.columns, *layout.empty},
            "empty": layout.empty,
            f"a label by its name, unless {options.say('columns')} takes it": labels,
        }
        for reason, aside in reasons.items():
            if aside := sorted(set(aside) - set(dropped)):
                file.note(f"set aside column {listing(map(layout.describe, aside))}: {reason}.")
        if 0 in columns and len(body) >= _LONG and _counts_rows(body, 0):
            file.note(f"kept column 1, which counts the rows; {options.say('drop', '1')} drops it.")
    if not columns:
        raise file.error(f"no matrix: no column is left. Choose some with {options.say('columns')}")
    empty, words = (sorted(set(aside) - set(dropped)) for aside in (layout.empty, layout.words))
    return layout._replace(columns=columns, empty=empty, words=words)


def _is_label(layout: Layout, body: list[Row], column: int) -> bool:
    """Whether a column of numbers is, by its name, an identifier or a clock."""
    if not layout.names:
        return False
    name, values = layout.names[column].casefold(), _column(body, column)
    is_ordered = values in (sorted(values), sorted(values, reverse=True))
    is_counter = is_ordered and _COUNTER_NAME.fullmatch(name)
    return bool(is_counter or _LABEL_NAME.fullmatch(name) or not (name or column))


def _pick(file: InputFile, layout: Layout, option: str) -> list[int]:
    """The columns in a list of names, numbers and ranges."""
    given, picked = getattr(file.options, option), []
    for item in [given] if given in layout.names else (given or "").split(","):
        span = re.fullmatch(r"(\d+)(?:-(\d*))?", item := item.strip())
        if item and item in layout.names:
            picked += [column for column, name in enumerate(layout.names) if name == item]
        elif span and 1 <= int(span[1]) <= (last := _last(span, layout.width)) <= layout.width:
            picked += range(int(span[1]) - 1, last)
        elif item:
            known = listing(map(layout.describe, range(layout.width)))
            raise file.error(f"{file.options.say(option, item)} is none of its columns: {known}.")
    return picked


def _last(span: re.Match, width: int) -> int:
    return int(span[1] if span[2] is None else span[2] or width)
