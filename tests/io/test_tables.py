"""Tables as people save them."""

import gzip
import itertools

import numpy as np
import pytest

from lsketch.io import read_matrices, read_rows

pytestmark = pytest.mark.quick

VALUES = [[1.5, -2, 1234.25], [4, 0.125, -6e-7], [-7.5, 8, 9], [3, 2, 1.75]]
NAMES = ("Größe", "b c", "d")


def read(tmp_path, text, **options):
    path = tmp_path / "table.CSV"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_rows(path, **options)


def table(
    delimiter=",", decimal=".", header=False, labels=None, title=None, ending="\n", gaps=False
):
    rows = [[f"{value:.7g}".replace(".", decimal) for value in row] for row in VALUES]
    rows = [list(NAMES)] * header + rows
    if labels:
        rows = [[label, *row] for label, row in zip(["when"] * header + labels, rows, strict=True)]
    lines = [title] * bool(title) + [delimiter.join(row) for row in rows]
    return (ending * (1 + gaps)).join(lines) + ending


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("dialect", [",.", ";,", ";.", "\t.", "\t,", "|."])
def test_every_combination_gives_the_same_numbers(tmp_path, encoding, dialect):
    labels = [None, ["x 1", "y 2", "z 3", "w 4"], [f"0{day}.02.2024" for day in range(1, 5)]]
    titles = [None, "Report of 2024"]
    forms = itertools.product([False, True], labels, titles, ["\n", "\r\n", "\r"], [False, True])
    for header, labels, title, ending, gaps in forms:
        text = table(*dialect, header, labels, title, ending, gaps)
        rows = read(tmp_path, text.encode(encoding))
        assert rows.load().tolist() == VALUES, text
        assert rows.names == (NAMES if header else ())
        assert ("set aside column 1" in str(rows.notes)) == bool(labels)
        assert ("line 1, above" in str(rows.notes)) == bool(title)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5,2\n3,4", ()),
        ("  1.5   2\n 3\t4\n", ()),
        ("1,5 2\n3,0 4\n", ()),
        ("# a b\n1.5 2\n3 4\n", ("a", "b")),
        ("# made today\n# a,b\n1.5,2\n# pause\n3,4\n", ("a", "b")),
        ("sep=;\na;b\n1,5;2\n3;4\n", ("a", "b")),
        ('"a","b"\n"1,5","2"\n"3","4"\n', ("a", "b")),
        ("Title,,\n,,\nname,a,b\nx,1.5,2\ny,3,4\n,,\n", ("a", "b")),
        ("rate,100\nname,a,b\nx,1.5,2\ny,3,4\n", ("a", "b")),
        ("rate,100\ngain,2\na,b\n1.5,2\n3,4\n", ("a", "b")),
        ("Time (s),a,b\n0.1,1.5,2\n0.2,3,4\n", ("a", "b")),
        ("timestamp_ms,a,b\n1700,1.5,2\n1800,3,4\n", ("a", "b")),
        ("timestamp,a,b\n5,1.5,2\n4,3,4\n", ("a", "b")),
        ("a,b\nkg,m\n1.5,2\n3,4\n", ("a", "b")),
        ("a,b,\n1.5,2,\n3,4,\n", ("a", "b")),
        (",1.5,2\n,3,4\n", ()),
        (",a,b\n7,1.5,2\n3,3,4\n", ("a", "b")),
        (",0,1\n0,1.5,2\n1,3,4\n", ("0", "1")),
        (",2019,2020\nx,1.5,2\ny,3,4\n", ("2019", "2020")),
        ('"a" "b"\n"x" 1.5 2\n"y" 3 4\n', ("a", "b")),
        ("date,a,b\n20240101,1.5,2\n20240102,3,4\n", ("a", "b")),
        ('a,note,b\n1.5,"x,\ny",2\n3,z,4\n', ("a", "b")),
        ("name,a,b\nx,1.5,2\ny,3,4\nTotal,4.5,6\nSource: us\n", ("a", "b")),
        ("a,b\n1.5,2\na,b\n3,4\n", ("a", "b")),
        ("+1.5D0, \u00a02\n\uff13,4.\n\x1a", ()),
    ],
)
def test_other_layouts(tmp_path, text, names):
    rows = read(tmp_path, text)
    assert (rows.load().tolist(), rows.names) == ([[1.5, 2], [3, 4]], names)


@pytest.mark.parametrize(
    "text",
    ['"1,234.5",\u22122\n', "1.234,5;-2\n", "1\u202f234,5;-2\n", "1'234.5\t-2\n", "1234,500;-2\n"],
)
def test_grouped_digits(tmp_path, text):
    assert read(tmp_path, text).load().tolist() == [[1234.5, -2]]


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a,b\n1,\n3,4", r"line 2, column 2 \(b\) is empty.*fill=0", {"fill": 0}, [[1, 0], [3, 4]]),
        ("1,2\n3,x", "line 2, column 2: 'x'.*drop='2'", {"drop": "2"}, [[1], [3]]),
        ("1,2\nNaN,4", "line 2, column 1: 'NaN'", {"fill": 9}, [[1, 2], [9, 4]]),
        ("NA,NA\n3,4", "line 1, column 1", {"fill": 9}, [[9, 9], [3, 4]]),
        ("1,2\n#N/A,#N/A\n3,4", "line 2, column 1", {"fill": 9}, [[1, 2], [9, 9], [3, 4]]),
        ("x,1,2\ny,3,4\nz,,", "line 3, column 2", {"skip_footer": 1}, [[1, 2], [3, 4]]),
        ("1,2\nwait\n3,4", "line 2 has 1 cells", {"fill": 0}, [[1, 2], [0, 0], [3, 4]]),
        ("1,1_0\n3,4", "line 1, column 2", {"columns": "1"}, [[1], [3]]),
        ("a,b\n1,5%\n3,6%", "line 2, column 2", {"columns": "a"}, [[1], [3]]),
        ("1,2\n3,4,5\n6,7\n8,9", "line 2 has 3 cells", {"skip_rows": 2}, [[6, 7], [8, 9]]),
        ("a,2020\n1,2\n3,4", "line 1.*header=True", {"header": True}, [[1, 2], [3, 4]]),
        ("land,2019,2020\nx,1,2", "line 1 is ambiguous", {"header": True}, [[1, 2]]),
        ("0,1,2\n.5,.2,.9", "line 1 is ambiguous", {"header": False}, [[0, 1, 2], [0.5, 0.2, 0.9]]),
        ("1.234;2\n3;4", "line 1: '1.234' is ambiguous", {"decimal": ","}, [[1234, 2], [3, 4]]),
        ("1,234\t2\n3\t4", "'1,234' is ambiguous", {"decimal": ","}, [[1.234, 2], [3, 4]]),
        ("1,5;2\n3.5;4", "line 2, column 1.*decimal mark", {"drop": "1"}, [[2], [4]]),
        ("temp\n1,5\n2,5", "line 2 is ambiguous", {"delimiter": ";"}, [[1.5], [2.5]]),
        ("1,2\n4,5,6\n7,8,9", "line 1 has 2 cells", {"skip_rows": 1}, [[4, 5, 6], [7, 8, 9]]),
        ("0,1\n1.5,2.5", "line 1 is ambiguous", {"header": True}, [[1.5, 2.5]]),
        ("a,10,25,70\nx,1.5,2,3", "line 1 is ambiguous", {"header": True}, [[1.5, 2, 3]]),
        ("1:2\n3:4", "no matrix.*delimiter", {"delimiter": ":"}, [[1, 2], [3, 4]]),
        ('x,1,2\n"y,3,4\n"z",5,6', "line 2 opens a quot", {"skip_rows": 2}, [[5, 6]]),
    ],
)
def test_a_doubt_names_the_place_and_the_option(tmp_path, text, message, options, expected):
    with pytest.raises(ValueError, match=f"table.CSV: .*{message}"):
        read(tmp_path, text)
    assert read(tmp_path, text, **options).load().tolist() == expected


def test_what_comes_after_the_sample_counts_too(tmp_path):
    assert read(tmp_path, "1.234\t2\n" * 500 + "1,5\t2\n").load()[[0, -1], 0].tolist() == [
        1234,
        1.5,
    ]
    for early in ("", "off"):
        with pytest.raises(ValueError, match="line 501, column 2 holds a number"):
            read(tmp_path, f"1,{early},2\n" * 500 + "1,5,2\n")


def test_a_code_page_on_request(tmp_path):
    text = "вес;рост\n1;2\n".encode("cp1251")
    assert "encoding=" in str(read(tmp_path, text).notes)
    assert read(tmp_path, text, encoding="cp1251").names == ("вес", "рост")


def test_random_tables_survive_numpys_writer(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(30):
        a = rng.normal(size=rng.integers(1, 7, 2)) * 10.0 ** rng.integers(-30, 30)
        np.savetxt(tmp_path / "a.txt", a, delimiter=rng.choice(list(",; \t")))
        (tmp_path / "a.csv.gz").write_bytes(gzip.compress((tmp_path / "a.txt").read_bytes()))
        np.testing.assert_array_equal(read_matrices(tmp_path / "a.csv.gz"), [a])


def test_columns_in_another_order_are_refused(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,2\n")
    (tmp_path / "2.csv").write_text("b,a\n4,3\n")
    with pytest.raises(ValueError, match=r"2\.csv: .*another order"):
        read_rows(tmp_path)
    assert read_rows(tmp_path, columns="a,b").load().tolist() == [[1, 2], [3, 4]]


READINGS = "61.2,58.9,60\n59.4,62,63.1\n60.3,57.5,59.9\n"


@pytest.mark.parametrize(
    ("first", "rest"),
    [
        ("812004,640117,733950", READINGS),
        ("812004,640117,733950", "61,58,60\n59,62,63\n"),
        ("8120.4,6401.7,7339.5", READINGS),
        ("72,45,58", READINGS),
        ("7,3,5", "6100,5800,6000\n5900,6200,6300\n"),
    ],
)
def test_a_first_row_unlike_the_rest_is_doubted(tmp_path, first, rest):
    text = f"{first}\n{rest}"
    with pytest.raises(ValueError, match=r"line 1 is ambiguous.*header=True"):
        read(tmp_path, text)
    numbers = np.loadtxt(text.splitlines(), delimiter=",")
    np.testing.assert_array_equal(read(tmp_path, text, header=True).load(), numbers[1:])
    np.testing.assert_array_equal(read(tmp_path, text, header=False).load(), numbers)
    assert "unlike the rest; skip_rows=2" in str(read(tmp_path, f"a,b,c\n{text}").notes)


@pytest.mark.parametrize(
    "text",
    [
        "0,0,0\n" + READINGS,
        "1,0\n0.9,0.1\n0.8,0.3\n0.6,0.5\n",
        "9e5,8e5\n9e3,8e3\n90,80\n0.9,0.8\n0.009,0.008\n",
        "5,2,9\n0,0,1\n0,0,0\n3,0,0\n",
    ],
)
def test_a_start_a_steep_fall_and_sparse_counts_are_data(tmp_path, text):
    expected = np.loadtxt(text.splitlines(), delimiter=",")
    np.testing.assert_array_equal(read(tmp_path, text).load(), expected)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n-,-\n1.5,2\n3,4\n",
        "a,b\n-,kg\n1.5,2\n3,4\n",
        "name,a,b\n-,-,-\nx,1.5,2\ny,3,4\n",
        "day,a,b\nyyyy-mm,-,\n2024-01,1.5,2\n2024-02,3,4\n",
    ],
)
def test_a_dash_may_stand_for_no_unit(tmp_path, text):
    rows = read(tmp_path, text)
    assert (rows.load().tolist(), rows.names) == ([[1.5, 2], [3, 4]], ("a", "b"))


@pytest.mark.parametrize("text", ["n,a,b\nx,-,-\ny,3,4\n", "a,b\n-,-\n3,-\n5,6\n"])
def test_a_dash_may_stand_for_no_number(tmp_path, text):
    assert read(tmp_path, text, fill=9).load()[0].tolist() == [9, 9]
