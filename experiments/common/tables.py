"""A table as CSV, Markdown, LaTeX and plain text, with a user's names escaped for each."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsketch.core.text import as_spreadsheet_text, format_table, printable

_LATEX_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, LaTeX would read these as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}
_SPREAD = "_std"  # ends the name of a column of standard deviations


def with_spread(name: str, values: Sequence[float]) -> dict[str, float | None]:
    """The columns `name` and `name_std`: the mean, and the standard deviation or None."""
    spread = float(np.std(values, ddof=1)) if len(values) > 1 else None
    return {name: float(np.mean(values)), name + _SPREAD: spread}


class Table:
    """The chosen columns of some rows. A column `NAME` brings `NAME_std` along, if rows have it."""

    def __init__(self, rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
        self._rows = rows
        self._columns = list(columns)

    def csv(self) -> str:
        """The table as CSV, with every digit, and standard deviations in columns of their own."""
        header = []
        for name in self._columns:
            has_spread = any(name + _SPREAD in row for row in self._rows)
            header += [name, name + _SPREAD] if has_spread else [name]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([_for_csv(row.get(name)) for name in header] for row in self._rows)
        return text.getvalue()

    def markdown(self) -> str:
        """A pipe table."""
        header, *rows = ([_for_markdown(cell) for cell in line] for line in self._lines())
        rule = ["---"] + ["---:"] * (len(header) - 1)
        return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *rows))

    def latex(self) -> str:
        """A `tabular`, which needs no package."""
        escapes = str.maketrans(_LATEX_SIGNS)
        header, *rows = (
            " & ".join(cell.translate(escapes) for cell in line) + r" \\" for line in self._lines()
        )
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self._columns) - 1)}}}"
        return "\n".join(
            [begin, r"\hline", header, r"\hline", *rows, r"\hline", "\\end{tabular}\n"]
        )

    def text(self) -> str:
        """Aligned columns, for a terminal."""
        header, *rows = self._lines()
        return format_table(header, rows)

    def _lines(self) -> list[list[str]]:
        header = [name.replace("_", " ") for name in self._columns]
        return [header, *([_cell(row, name) for name in self._columns] for row in self._rows)]


def _cell(row: Mapping[str, Any], name: str) -> str:
    value = row.get(name)
    if value is None:
        return "-"
    if not isinstance(value, float):
        return printable(str(value))
    spread = row.get(name + _SPREAD)
    # Five digits show how far a ratio near one is from it.
    text = f"{value:.5g}" if 1 <= abs(value) < 1.1 else f"{value:.4g}"
    return text if spread is None else f"{text} ± {spread:.2g}"


def _for_csv(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return as_spreadsheet_text(printable(value))


def _for_markdown(text: str) -> str:
    """`text` with Markdown's signs escaped. An underscore within a word needs no escape."""
    text = re.sub(r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return re.sub(r"[&<>$~]", lambda sign: f"&#{ord(sign[0])};", text)
