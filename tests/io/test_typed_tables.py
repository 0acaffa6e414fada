"""Workbooks and Parquet files, whose cells have types."""

import datetime
import decimal
import pickle
import sys
import zipfile

import numpy as np
import openpyxl
import pandas
import pyarrow
import pyarrow.parquet
import pytest

from lsketch.io import read_matrices, read_rows

VALUES = [[1.234, -2], [0.123456789012345, 1e-30], [5.678, 9]]
DAYS = [datetime.datetime(2024, 1, day) for day in (1, 2, 3)]
SINGLE = pyarrow.float32()


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_parquet(path, **columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=2)
    return path


@pytest.mark.parametrize("margin", [0, 6])
def test_a_sheet_with_a_title_units_dates_labels_and_a_total(tmp_path, margin):
    body = [[day, 7, "x", *row] for day, row in zip(DAYS, VALUES, strict=True)]
    rows = [["Report"], [], ["day", "id", "site", "a", "b"], [None, "-", "-", "-", "kg"], *body]
    rows += [["Total", None, None, "=SUM(D5:D7)", 7], ["Source: us"]]
    path = write_workbook(tmp_path / "a.XLSX", data=[[None] * margin + row for row in rows])
    matrices = pickle.loads(pickle.dumps(read_matrices(path)))
    assert (matrices[0].tolist(), matrices.names) == (VALUES, ("a", "b"))


def test_variable_picks_a_sheet(tmp_path):
    doubled = (2 * np.array(VALUES)).tolist()
    path = write_workbook(tmp_path / "a.xlsx", about=[["words"]], y1=VALUES, y2=doubled)
    with pytest.raises(ValueError, match=r"y1 \(3 x 2\), y2.*variable='y1'"):
        read_matrices(path)
    assert read_matrices(path, variable="y2")[0].tolist() == doubled
    assert len(read_matrices(path, variable="y*")) == 2


@pytest.mark.parametrize(
    ("cell", "message", "options", "value"),
    [
        (None, "line 3, column 2 .* is empty", {"fill": 9}, 9),
        ("#DIV/0!", "line 3, column 2 .*DIV", {"fill": 9}, 9),
        ("=A2+1", "line 3, column 2 .*UNCALCULATED", {"fill": 9}, 9),
        (DAYS[0], "line 3, column 2 .*2024-01-01", {"fill": 9}, 9),
        ("1,250", "line 3: '1,250' is ambiguous", {"decimal": ","}, 1.25),
    ],
)
def test_a_doubtful_cell_is_named(tmp_path, cell, message, options, value):
    path = write_workbook(tmp_path / "a.xlsx", data=[["a", "b"], [1.234, 2], [3, cell]])
    with pytest.raises(ValueError, match=f"sheet data: {message}"):
        read_rows(path)
    assert read_rows(path, **options).load().tolist() == [[1.234, 2], [3, value]]


def test_a_sheet_that_claims_too_small_a_range_loses_no_row(tmp_path):
    with (
        zipfile.ZipFile(write_workbook(tmp_path / "a.xlsx", data=VALUES)) as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy,
    ):
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b'"A1:B3"', b'"A1"'))
    assert read_rows(tmp_path / "b.xlsx").load().tolist() == VALUES


def test_parquet_sets_aside_dates_labels_and_the_index(tmp_path):
    frame = pandas.DataFrame(VALUES, pandas.Index([40, 7, 19], name="station"), ["2019", "2020"])
    frame = frame.assign(day=DAYS, site=pandas.Categorical(list("xyx")), id=[3, 1, 2], ok=True)
    frame.to_parquet(path := tmp_path / "a.parquet")
    matrices = pickle.loads(pickle.dumps(read_matrices(path)))
    assert (matrices[0].tolist(), matrices.names) == (VALUES, ("2019", "2020"))
    chosen = read_rows(path, columns="station,2020", skip_rows=1, skip_footer=1)
    assert chosen.load().tolist() == [[7, 1e-30]]


def test_parquets_numbers_are_exact_and_a_null_is_missing(tmp_path):
    single = pyarrow.array([0.1, None, 3], pyarrow.float32())
    exact = [decimal.Decimal("1.234"), None, decimal.Decimal(5)]
    path = write_parquet(tmp_path / "a.parquet", a=single, b=exact)
    with pytest.raises(ValueError, match=r"line 2, column 1 \(a\).*fill=0"):
        read_rows(path)
    assert read_rows(path, fill=9).load().tolist() == [[single[0].as_py(), 1.234], [9, 9], [3, 5]]


@pytest.mark.parametrize(
    ("name", "write", "module"),
    [("xlsx", write_workbook, "openpyxl"), ("parquet", write_parquet, "pyarrow.parquet")],
)
def test_the_limit_a_missing_extra_and_a_missing_end(tmp_path, monkeypatch, name, write, module):
    path = write(tmp_path / f"a.{name}", data=VALUES if name == "xlsx" else [1.5, 2])
    with pytest.raises(ValueError, match="above the limit"):
        read_rows(path, max_bytes=20)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf"is missing.*\[{name}\]"):
            read_rows(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        read_rows(path)


@pytest.mark.parametrize("last", ["z", "Total", "Average"])
def test_parquets_plain_numbers_have_no_footer(tmp_path, last):
    path = write_parquet(tmp_path / "a.pq", name=["x", "# y", last], a=[1, None, 5], b=[0.5, 2, 3])
    with pytest.raises(ValueError, match=r"line 2, column 2 \(a\)"):
        read_rows(path)
    rows = read_rows(path, fill=9)
    assert rows.load().tolist() == [[1, 0.5], [9, 2], [5, 3]]
    assert read_rows(path, skip_rows=2).load().tolist() == [[5, 3]]  # this goes row by row
    assert "put 9 where column 2 (a)" in str(rows.notes)


def test_a_workbook_is_data_beside_a_readme_but_not_beside_numbers(tmp_path):
    write_workbook(tmp_path / "a.xlsx", data=VALUES)
    (tmp_path / "~$a.xlsx").write_text("locked")
    (tmp_path / "README.txt").write_text("3 rows")
    assert read_rows(tmp_path).load().tolist() == VALUES
    (tmp_path / "b.txt").write_text("7 8\n")
    assert read_rows(tmp_path).load().tolist() == [[7, 8]]


def test_an_empty_part_of_a_parquet_folder_is_set_aside(tmp_path):
    for number, rows in enumerate([[], [1.5, 2], [], [3.0]]):
        write_parquet(tmp_path / f"part-{number}.parquet", a=pyarrow.array(rows, "float64"))
    rows = read_rows(tmp_path)
    np.testing.assert_array_equal(rows.load(), pandas.read_parquet(tmp_path))
    assert "part-0.parquet: set it aside" in rows.notes[0]
    with pytest.raises(ValueError, match=r"part-0\.parquet: no matrix: it has no rows"):
        read_matrices(tmp_path / "part-0.parquet")


@pytest.mark.parametrize(
    "kind", [pyarrow.list_(SINGLE), pyarrow.large_list(SINGLE), pyarrow.list_(SINGLE, 3)]
)
def test_a_column_of_lists_is_a_matrix(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("lsketch.io.tables.parquet._BATCH_CELLS", 1)
    a = np.random.default_rng(0).normal(size=(40, 3)).astype("f4")
    columns = {"id": range(40), "text": ["x"] * 40, "time": pyarrow.array(a.tolist(), kind)}
    path = write_parquet(tmp_path / "a.parquet", **columns)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(read_matrices(path))), [a])
    np.testing.assert_array_equal(read_rows(path, skip_rows=1, skip_footer=2).load(), a[1:-2])


def test_lists_beside_numbers_or_other_lists_are_chosen_by_name(tmp_path):
    path = write_parquet(tmp_path / "a.parquet", score=[3.0, 1, 2], v=VALUES)
    rows = read_rows(path)
    assert rows.load().tolist() == [[3], [1], [2]]
    assert "columns='v' reads the lists" in rows.notes[0]
    for columns in ("v", "2"):
        assert read_rows(path, columns=columns).load().tolist() == VALUES
    with pytest.raises(ValueError, match="lists is read alone"):
        read_rows(path, columns="score,v", fill=0)
    with pytest.raises(ValueError, match=r"several columns of lists: u, v.*columns='u'"):
        read_rows(write_parquet(tmp_path / "b.parquet", u=VALUES, v=VALUES))


def test_lists_with_nulls_or_of_other_lengths(tmp_path):
    path = write_parquet(tmp_path / "a.parquet", v=[None, [1, 2], [None, 4]])
    with pytest.raises(ValueError, match=r"line 1, column 1 \(v\[0\]\).*fill=0"):
        read_rows(path)
    assert read_rows(path, fill=9).load().tolist() == [[9, 9], [1, 2], [9, 4]]
    with pytest.raises(
        ValueError, match="line 2 has a list of 1 numbers in v, but the first has 2"
    ):
        read_rows(write_parquet(path, v=[[1, 2], [3], [4, 5, 6]]))


def test_a_strict_workbook_is_named(tmp_path):
    usual = b"schemas.openxmlformats.org/officeDocument/2006/"
    with (
        zipfile.ZipFile(write_workbook(tmp_path / "a.xlsx", data=VALUES)) as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy,
    ):
        for name in source.namelist():
            text = source.read(name).replace(usual, b"purl.oclc.org/ooxml/officeDocument/")
            copy.writestr(name, text)
    with pytest.raises(ValueError, match=r"Strict Open XML.*save it as"):
        read_rows(tmp_path / "b.xlsx")
