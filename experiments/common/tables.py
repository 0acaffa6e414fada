"""A table as CSV, Markdown, LaTeX and plain text, with a user's names escaped for each."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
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
}
_MOST_POINTS = 4  # in a line of `papers_table`, which then fits a page
_PLAIN = 1e-4, 1e5  # Between these, a mean is written without an exponent.
_MOST_DIGITS = 5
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
        header, *rows = ([_for_latex(cell) for cell in line] for line in self._lines())
        return _tabular([[header], rows])

    def text(self) -> str:
        """Aligned columns, for a terminal."""
        header, *rows = self._lines()
        return format_table(header, rows)

    def _lines(self) -> list[list[str]]:
        header = [name.replace("_", " ") for name in self._columns]
        return [header, *([_cell(row, name) for name in self._columns] for row in self._rows)]


def papers_table(
    rows: Sequence[Mapping[str, Any]],
    settings: Sequence[str],
    measures: Sequence[str],
    rising: Collection[str] = (),
) -> str:
    """A `tabular` with a row for each method and a column for each point, such as (k, m).

    Each measure has a block of its own, and many points take several. The best of each column is
    bold: the least, or for a `rising` measure the largest. A method that ignores a setting has None
    there, and its figure stands in every column that it fits.
    """
    given = list(dict.fromkeys(tuple(row.get(name) for name in settings) for row in rows))
    points = [x for x in given if not any(other != x and _fits(x, other) for other in given)]
    found = {
        (row["method"], point): row
        for row in rows
        for point in points
        if _fits(tuple(row.get(name) for name in settings), point)
    }
    methods = list(dict.fromkeys(row["method"] for row in rows))
    has_clusters = "clusters" in settings  # They are the k of k-means.
    symbols = {"size": "$m$", "clusters" if has_clusters else "rank": "$k$"}
    title = _joined([symbols.get(name) or _for_latex(name.replace("_", " ")) for name in settings])

    def column(point: tuple, measure: str) -> list[str]:
        entries = [found.get((method, point), {}) for method in methods]
        values = [row[measure] for row in entries if row.get(measure) is not None]
        best = (max if measure in rising else min)(values, default=math.nan)
        texts = [(_for_latex(_cell(row, measure)), row.get(measure) == best) for row in entries]
        return [rf"\textbf{{{text}}}" if is_best else text for text, is_best in texts]

    blocks: list[list[list[str]]] = []
    for measure, start in itertools.product(measures, range(0, len(points), _MOST_POINTS)):
        some = points[start : start + _MOST_POINTS]
        corner = _for_latex(measure.replace("_", " ")) + (f" at {title}" if settings else "")
        header = [_joined([_for_latex(printable(str(x))) for x in point]) for point in some]
        names = [_for_latex(printable(method)) for method in methods]
        lines = zip(names, *(column(point, measure) for point in some), strict=True)
        blocks += [[[corner, *header]], list(map(list, lines))]
    return _tabular(blocks)


def _fits(partial: tuple, point: tuple) -> bool:
    return all(x is None or x == y for x, y in zip(partial, point, strict=True))


def _joined(texts: list[str]) -> str:
    return f"({', '.join(texts)})" if len(texts) > 1 else "".join(texts)


def _tabular(blocks: list[list[list[str]]]) -> str:
    """Blocks of rows between rules, as a `tabular` that needs no package."""
    width = max(len(row) for block in blocks for row in block)
    lines = [rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", r"\hline"]
    for block in blocks:
        lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])


def _for_latex(text: str) -> str:
    escaped = text.translate(str.maketrans(_LATEX_SIGNS))
    return re.sub(" ?± ?", r"$\\pm$", escaped)  # Spaces would make four points too wide for a page.


def _cell(row: Mapping[str, Any], name: str) -> str:
    value = row.get(name)
    if value is None:
        return "-"
    if not isinstance(value, float):
        return printable(str(value))
    spread = row.get(name + _SPREAD)
    if spread and _PLAIN[0] < abs(value) < _PLAIN[1] and math.isfinite(spread):
        # Both end at the spread's first digit, or at its second if the first is a 1 or a 2.
        by_spread = -math.floor(math.log10(spread / 3))
        most = _MOST_DIGITS - 1 - math.floor(math.log10(abs(value)))
        decimals = max(min(by_spread, most), 0)
        return f"{value:.{decimals}f} ± {spread:.{decimals}f}"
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
