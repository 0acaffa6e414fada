"""What one cell of a table holds."""

import enum
import math
import re

_SPACES = "\u00a0\u2009\u202f"
# Maps typographic minus signs, apostrophes, spaces and digits to ASCII.
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\u200b": None, "\ufeff": None}
    | dict.fromkeys(_SPACES, " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_OTHER_MARK = {".": ",", ",": "."}
# A number's pattern for each decimal mark. Its group captures the thousands separator, if any.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.\u2013\u2014]+|#[a-z/0]+[!?]|#n/a"
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d\d|\d{4})?|\d{4}\.\d{1,2}\.\d{1,2}")
# A number with a currency, a per cent sign, brackets or the like.
_DECORATED = re.compile(r"""[-+(<>'="$€£¥\s]*\d[\d.,;'\s]*([eE][-+]?\d+)?[-%$€£¥)"\s]*""")


class Kind(enum.Enum):
    """What a cell holds. `BROKEN` stands for a number but has no value, as NaN, "n/a" or "5%"."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()
    BROKEN = enum.auto()
    TEXT = enum.auto()


class Typed(str):
    """A cell that the file stores as a finite number, so that its decimal mark is not in doubt."""

    __slots__ = ()


def cell_of_number(value: float) -> str:
    """The cell for a number from a workbook or a Parquet file. No digit is lost."""
    return Typed(value) if math.isfinite(value) else str(value)


def parse(cell: str, decimal: str) -> float | None:
    """The cell's finite value, or None. Digits may be grouped in threes."""
    if isinstance(cell, Typed):
        return float(cell)
    text = cell.translate(_PLAIN).strip()
    match = _NUMBERS[decimal].fullmatch(text)
    if not match:
        return None
    separator = match[1]
    digits = text.replace(separator, "") if separator else text
    value = float(digits.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def parse_quickly(cells: list[str], decimal: str) -> list[float] | None:
    """The values of a row of plain numbers, or None if some cell needs `parse`."""
    joined = "\0".join(cells)
    if "_" in joined or _OTHER_MARK[decimal] in joined:
        return None
    try:
        values = list(map(float, joined.replace(",", ".").split("\0")))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def any_value(cell: str) -> float | None:
    """The cell's value with a decimal point, or else with a decimal comma, or else None."""
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def kind_of(cell: str) -> Kind:
    """The cell's `Kind`, whichever the decimal mark is."""
    text = cell.translate(_PLAIN).strip().lower()
    if not text:
        return Kind.EMPTY
    if any_value(text) is not None:
        return Kind.NUMBER
    is_broken = _MISSING.fullmatch(text) or (_DECORATED.fullmatch(text) and not _DATE.match(text))
    return Kind.BROKEN if is_broken else Kind.TEXT
