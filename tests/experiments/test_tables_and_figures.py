import csv
import html
import io
import re

import markdown
import pytest

from experiments.common.figures import curves
from experiments.common.tables import Table, with_spread

pytestmark = pytest.mark.quick

NAMES = ["=1+2", "a|b,c", "<b>x</b> & *y* `z` [l](u)", r"_cost $\x$_", "100%_{#}~^", "two\nlines"]
ROWS = [{"method": name, "size": 4} | with_spread("error", [1.5, 2.5]) for name in NAMES]
TABLE = Table(ROWS, ["method", "size", "error"])
SHOWN = [name.replace("\n", r"\n") for name in NAMES]


def test_csv_keeps_numbers_whole_and_starts_no_formula():
    rows = list(csv.DictReader(io.StringIO(TABLE.csv())))
    assert [row["method"] for row in rows] == ["'=1+2", *SHOWN[1:]]
    assert float(rows[0]["error_std"]) == pytest.approx(0.5**0.5, rel=1e-15)


def test_markdown_shows_names_as_they_are():
    page = markdown.markdown(TABLE.markdown(), extensions=["tables"])
    cells = re.findall(r"<tr>\n<td>(.*?)</td>", page)
    assert not any("<" in cell for cell in cells)
    assert list(map(html.unescape, cells)) == SHOWN


def test_latex_has_no_active_sign_from_a_name():
    lines = TABLE.latex().splitlines()[4:-2]
    assert len(lines) == len(NAMES)
    for line in lines:
        name, size, error = line.split(" & ")
        assert (size, error) == ("4", r"2 $\pm$ 0.71 \\")
        bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[\[*]\}", "", name)
        assert not set(bare) & set("\\&%$#_{}~^<>|[*")


def test_a_figure_draws_any_name():
    figure = curves(r"$\x$", {"": ROWS}, "size", ["error"])
    figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes[0].get_legend().get_texts()) == len(NAMES)
    for point, _, (bar,) in figure.axes[0].containers:
        assert point.get_xydata().tolist() == [[4, 2]]
        assert bar.get_segments()[0][:, 1] == pytest.approx([2 - 0.5**0.5, 2 + 0.5**0.5])


@pytest.mark.parametrize(
    ("points", "labels", "tick"),
    [
        ([(2, 4), (3, 6)], ["m"], "6\nrank 3"),
        ([(2, 4), (2, 6), (3, 6)], ["m, rank 2", "m, rank 3"], "6"),
    ],
)
def test_a_rank_gets_its_own_curve_only_if_it_shares_a_size(points, labels, tick):
    rows = [{"method": "m", "rank": rank, "size": size, "error": 0.0} for rank, size in points]
    (axes,) = curves("", {"": rows}, "size", ["error"], ["rank", "size"]).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == labels
    assert axes.get_xticklabels()[-1].get_text() == tick
