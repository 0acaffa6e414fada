"""Wording that messages and reports share."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

_MOST_LISTED = 8
_NUMBER = re.compile(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?")


def size_text(shape: Iterable[int]) -> str:
    """A shape, as in "3 x 4"."""
    return " x ".join(map(str, shape)) or "scalar"


def listing(items: Iterable[Any]) -> str:
    """The first few items joined by commas, and how many more there are."""
    texts = list(map(str, items))
    more = f" and {len(texts) - _MOST_LISTED} more" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more


def printable(text: str) -> str:
    """Escapes control characters, so that a file's text cannot steer a terminal or break a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_spreadsheet_text(text: str) -> str:
    """`text` as a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Plain text in columns: the first aligned left, the others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
