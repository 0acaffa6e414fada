"""Which columns make the matrix: those that the user names, or all numeric ones but labels."""

import re
from collections.abc import Iterable, Sequence

from lsketch.core.text import listing
from lsketch.io.input_file import InputFile
from lsketch.io.tables.header import MANY_VALUES
from lsketch.io.tables.layout import TableLayout
from lsketch.io.tables.rows import Row, Table, column_values, counts_rows

# A column with a _LABEL_NAME is always a label, and one with a _COUNTER_NAME if it is sorted.
_LABEL_NAME = re.compile(r"(.*[_ ])?id|label|class|unnamed: 0|date|datetime|timestamp")
_COUNTER_NAME = re.compile(
    r"#|no\.?|index|row|year|(.*[\W_])?(date|time|datetime|timestamp|epoch|ts)([\W_].*)?"
)


def choose_columns(
    file: InputFile, table: Table, layout: TableLayout, sample: list[Row]
) -> TableLayout:
    """The layout with the options `columns` and `drop` applied. Notes what else is set aside."""
    dropped = _pick(file, layout, "drop")
    if file.options.columns is not None:
        columns = [column for column in _pick(file, layout, "columns") if column not in dropped]
        layout = layout._replace(empty=[], words=[])
    else:
        body = [row for row in sample if row.line >= layout.first_line]
        columns = _default_columns(file, table, layout, body, dropped)
    if not columns:
        raise file.error(
            f"no matrix: no column is left. Choose some with {file.options.say('columns')}"
        )
    return layout._replace(
        columns=columns,
        empty=_without(layout.empty, dropped),
        words=_without(layout.words, dropped),
    )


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
