import csv
import html
import io
import re

import markdown
import pytest

from experiments.common.figures import curves
from experiments.common.tables import Table, papers_table, with_spread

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
        assert (size, error) == ("4", r"2.0$\pm$0.7 \\")
        bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[\[*]\}", "", name)
        assert not set(bare) & set("\\&%$#_{}~^<>|[*")


def test_a_figure_draws_any_name():
    figure = curves(r"$\x$", {"": ROWS}, "size", ["error"])
    figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes[0].get_legend().get_texts()) == len(NAMES)
    for point, _, (bar,) in figure.axes[0].containers:
        assert point.get_xydata().tolist() == [[4, 2]]
        assert bar.get_segments()[0][:, 1] == pytest.approx([2 - 0.5**0.5, 2 + 0.5**0.5])


def test_each_rank_has_a_panel_and_a_method_one_colour():
    cells = [("a", 2, 4), ("a", 2, 6), ("b", 2, 4), ("b", 3, 6), ("c", 3, 6)]
    rows = [{"method": m, "rank": k, "size": size, "error": 1.0} for m, k, size in cells]
    panels = curves("", {"": rows}, "size", ["error"], ["rank", "size"]).axes
    assert [axes.get_title() for axes in panels] == ["rank 2", "rank 3"]
    first, second = ({c.get_label(): c[0].get_color() for c in x.containers} for x in panels)
    assert first["b"] == second["b"]
    assert len({first["a"], first["b"], second["c"]}) == 3


def test_the_papers_table_has_methods_by_points_and_the_best_in_bold():
    cells = [("a_1", 2, [1.0, 3.0]), ("b", 2, [3.0, 3.0]), ("a_1", 3, [5.0]), ("b", 3, [4.0])]
    rows = [{"method": m, "rank": k, "size": 2 * k} | with_spread("error", x) for m, k, x in cells]
    assert papers_table(rows, ["rank", "size"], ["error"]).splitlines()[2:-2] == [
        r"error at ($k$, $m$) & (2, 4) & (3, 6) \\",
        r"\hline",
        r"a\_1 & \textbf{2.0$\pm$1.4} & 5 \\",
        r"b & 3$\pm$0 & \textbf{4} \\",
    ]


@pytest.mark.parametrize(
    ("mean", "spread", "text"),
    [
        (1.0104, 0.25, "1.01 ± 0.25"),
        (0.08046, 0.0037, "0.080 ± 0.004"),
        (25.0, 0.01, "25.000 ± 0.010"),
        (0.5, 1e-9, "0.50000 ± 0.00000"),
        (-1234.5, 67.0, "-1234 ± 67"),
        (2e-7, 1e-8, "2e-07 ± 1e-08"),
    ],
)
def test_a_mean_has_the_digits_that_its_spread_allows(mean, spread, text):
    assert f"| {text} |" in Table([{"x": mean, "x_std": spread}], ["x"]).markdown()
