"""Which columns make the matrix: those that the user takes, or all with numbers but the labels."""

import re

from lsketch.core.text import listing
from lsketch.io.input_file import InputFile
from lsketch.io.tables.header import LONG
from lsketch.io.tables.layout import Layout
from lsketch.io.tables.rows import Row, Table, column_values, counts_rows

_LABEL_NAME = re.compile(r"(.*[_ ])?id|label|class|unnamed: 0|date|datetime|timestamp")
_COUNTER_NAME = re.compile(
    r"#|no\.?|index|row|year|(.*[\W_])?(date|time|datetime|timestamp|epoch|ts)([\W_].*)?"
)


def choose_columns(file: InputFile, table: Table, layout: Layout, sample: list[Row]) -> Layout:
    """Applies `columns` and `drop`, and says what else it sets aside."""
    options, body = file.options, [row for row in sample if row.line >= layout.first_line]
    dropped = _pick(file, layout, "drop")
    if options.columns is not None:
        columns = [column for column in _pick(file, layout, "columns") if column not in dropped]
        layout = layout._replace(empty=[], words=[])
    else:
        labels = [column for column in layout.columns if _is_label(table, layout, body, column)]
        columns = [column for column in layout.columns if column not in labels + dropped]
        reasons = {
            "no numbers": set(range(layout.width)) - {*layout.columns, *layout.empty},
            "empty": layout.empty,
            f"a label by its name, unless {options.say('columns')} takes it": labels,
        }
        for reason, aside in reasons.items():
            if aside := sorted(set(aside) - set(dropped)):
                file.note(f"set aside column {listing(map(layout.describe, aside))}: {reason}.")
        if 0 in columns and len(body) >= LONG and counts_rows(body, 0):
            file.note(f"kept column 1, which counts the rows; {options.say('drop', '1')} drops it.")
    if not columns:
        raise file.error(f"no matrix: no column is left. Choose some with {options.say('columns')}")
    empty, words = (sorted(set(aside) - set(dropped)) for aside in (layout.empty, layout.words))
    return layout._replace(columns=columns, empty=empty, words=words)


def _is_label(table: Table, layout: Layout, body: list[Row], column: int) -> bool:
    """Whether a column of numbers is, by its name, an identifier or a clock."""
    if not layout.names:
        return False
    if layout.names[column] in table.labels:
        return True
    name, values = layout.names[column].casefold(), column_values(body, column)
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
