"""`lsketch pca` on tables, gaps and long clips; `lsketch project`; and the manual's recipes."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from PIL import Image
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lsketch.io import reading
from tests.cli.fields import decoded, field, opened
from tests.cli.pictures import colours_at
from tests.reference import normal
from tests.videos import moving_frames, write_video

ROOT = Path(__file__).parents[2]
UNITS = np.array([1, 1e4, 0.01, 1, 30, 1])


def survey(count=60, seed=0):
    """A table of rank two and a little noise, in mixed units."""
    values = normal(seed, count, 2) * [2, 1] @ normal(99, 2, 6) + 0.02 * normal(seed + 50, count, 6)
    names = pd.Index([f"site {index}" for index in range(count)], name="site")
    return pd.DataFrame((values.astype(float) + 5) * UNITS, names, list("abcdef"))


def standard_pca(table, rank=2):
    return make_pipeline(StandardScaler(), PCA(rank)).fit(table)


def test_the_states_in_mixed_units(run, data_folder, caplog, figures):
    shutil.copy(data_folder / "states.csv", ".")
    table = pd.read_csv("states.csv", index_col=0)
    for command in ("pca states.csv --rank 3 --out m.npz", "columns states.csv --count 2"):
        caplog.clear()
        run(command)
        assert re.search(r"'Area' holds 99\.7% .*--standardize", caplog.text)
    report = run(
        "pca states.csv --standardize --rank 8 --out m.nc",
        "--scores=s.csv",
        "--loadings=l.tsv",
        "--plot=p.png",
    )
    np.testing.assert_allclose(
        report["explained_variance_ratio"][:3], [0.45, 0.2, 0.14], atol=0.005
    )
    exact = standard_pca(table, 8)
    scores, loadings = pd.read_csv("s.csv", index_col=0), pd.read_table("l.tsv", index_col=0)
    assert (list(scores.index), list(loadings.index)) == (list(table.index), list(table.columns))
    assert list(scores) == list(loadings) == [f"mode_{x}" for x in opened("m.nc", "mode").values]
    np.testing.assert_allclose(scores, exact.transform(table), atol=1e-8)
    np.testing.assert_allclose(loadings.T, exact[1].components_, atol=1e-8)
    run("rebuild m.nc --out back.csv")
    np.testing.assert_allclose(pd.read_csv("back.csv"), table, atol=1e-8)

    *_, biplot = axes = figures[0].axes
    assert axes[1].get_title("left") == "mode 0: 45.0%"
    np.testing.assert_allclose(biplot.collections[0].get_offsets(), scores.iloc[:, :2])
    tips = {text.get_text(): text.get_position() for text in biplot.texts}
    factors = np.array([tips[name] for name in table.columns]) / loadings.iloc[:, :2].to_numpy()
    np.testing.assert_allclose(factors, abs(factors[[0] * 8]))
    assert "Alaska" in tips


@pytest.mark.parametrize("way", ["in passes", "sparse", "float32"])
def test_standardizing_by_every_way(run, way):
    a = survey(3000).to_numpy() * (normal(5, 3000, 6) > (0 if way == "sparse" else -9))
    a[:, 3] = 0.1  # A constant column stays out of the modes.
    np.save("a.npy", a.astype("f4" if way == "float32" else "f8"))
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(a))
    source = {"in passes": "a.npy --max-bytes 30000", "sparse": "a.npz", "float32": "a.npy"}[way]
    run(f"pca {source} --standardize --rank 2 --rtol 1e-5 --out m.npz")
    modes, exact = np.load("m.npz"), standard_pca(a)
    np.testing.assert_allclose(modes["scales"], exact[0].scale_, 1e-6)
    np.testing.assert_allclose(modes["scores"], exact.transform(a), atol=1e-3)


def test_standardized_columns_are_picked_whatever_their_units(run):
    a = np.repeat(normal(0, 80, 2), [1, 5], axis=1) + 0.01 * normal(1, 80, 6)
    np.save("a.npy", a * [1e4, 1, 1, 1, 1, 1])
    assert run("columns a.npy --count 1")["columns"] == [0]
    assert run("columns a.npy --count 1 --standardize")["columns"] != [0]


def save_table(table, name):
    writers = {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}
    writers[name.partition(".")[2]](name)


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        *(("t.csv", x) for x in ("", "NA", "n/a", "NaN", "NULL", "-", "?", ".", "#N/A", "<NA>")),
        *(("t.csv", x) for x in ("missing", r"\N", "n.a.", "None", "inf")),
        *(("t.xlsx", x) for x in (None, "#N/A")),
        *(("t.parquet", x) for x in (np.nan, np.inf)),
    ],
)
def test_gaps_in_each_format_and_spelling(run, name, mark):
    whole = survey()
    is_gap = (np.arange(360) % 7 == 0).reshape(60, 6)
    save_table((whole if name == "t.parquet" else whole.astype(object)).mask(is_gap, mark), name)
    assert "--impute" in run(f"pca {name} --rank 2 --out m.npz", fails=True)
    report = run(f"pca {name} --impute --standardize --rank 2 --out m.npz --scores s.csv")
    assert (report["gaps"], report["converged"]) == (is_gap.sum(), True)
    assert ("infinite" in str(report["notes"])) == (str(mark) == "inf")
    assert list(pd.read_csv("s.csv").site) == list(whole.index)
    run("rebuild m.npz --out back.npy")
    assert np.std((np.load("back.npy") - whole.to_numpy()) / UNITS) < 0.05


def test_a_late_column_and_short_rows_are_gaps_but_a_word_is_not(run):
    table = survey(400)
    table.iloc[:320, 2] = table.iloc[5::9, 5] = np.nan
    Path("t.csv").write_text(table.to_csv().replace(",\n", "\n"))
    report = run("pca t.csv --impute --standardize --rank 2 --out m.npz")
    assert (report["shape"], report["gaps"]) == ([400, 6], table.isna().sum().sum())
    Path("t.csv").write_text(table.to_csv().replace(",\n", ",twelve\n", 1))
    assert "'twelve'" in run("pca t.csv --impute --rank 2 --out m.npz", fails=True)


def test_what_imputing_cannot_do_is_said(run, caplog):
    table = survey(100)
    table.iloc[3, 4] = np.nan
    table.to_csv("t.csv")
    assert run("pca t.csv --impute --fill 0 --rank 2 --out m.npz")["gaps"] == 0
    assert "--impute has nothing to do" in caplog.text
    table /= UNITS
    table.iloc[8, 2] = -9999
    table.to_csv("t.csv")
    assert not run("pca t.csv --impute --rank 2 --out m.npz")["converged"]
    assert "column 'c' of 'site 8'" in caplog.text


def test_a_column_that_counts_the_rows(run, caplog):
    table = (survey() / UNITS).set_axis(pd.RangeIndex(1, 61, name="rownames"))
    table.to_csv("t.csv")
    run("pca t.csv --rank 2 --out m.npz")
    share = PCA(1).fit(table.reset_index()).components_[0, 0] ** 2
    assert f"'rownames' only counts the rows, but is {share:.1%} of mode 0" in caplog.text
    run("pca t.csv --drop rownames --rank 2 --out m.npz --scores s.csv")
    assert list(pd.read_csv("s.csv").rownames) == list(table.index)


def test_names_stay_text_and_follow_strides_files_and_transposes(run):
    table = (
        survey(6).set_axis(["=1+1", "a,b", 'say "x"', "-x", "é", "@f"]).rename(columns={"a": "+a"})
    )
    table.to_csv("t.csv")
    safe = ["'=1+1", "a,b", 'say "x"', "'-x", "é", "'@f"]
    outputs = "--rank 2 --out m.npz --scores s.csv --loadings l.csv --plot p.svg"
    for options, rows, columns in [
        ("t.csv --stride 4 --limit 3", (2 * safe)[::4], ["'+a", *"bcdef"]),
        ("--transpose", ["'+a", *"bcdef"], safe),
    ]:
        run(f"pca t.csv {options} {outputs}")
        assert [list(pd.read_csv(x).iloc[:, 0]) for x in ("s.csv", "l.csv")] == [rows, columns]
    survey(3).set_axis(pd.date_range("2020-01-30", periods=3, name="day")).to_parquet("t.parquet")
    run(f"pca t.parquet {outputs}")
    assert list(pd.read_csv("s.csv").day) == ["2020-01-30", "2020-01-31", "2020-02-01"]
    assert "different file" in run(
        "pca t.csv --rank 1 --out n.npz --scores x.csv --loadings x.csv", fails=True
    )


def test_new_rows_on_a_tables_modes(run, caplog):
    old, new = survey(), survey(9, seed=1)
    old.to_csv("old.csv")
    new.to_csv("new.csv")
    run("pca old.csv --standardize --limit 50 --stride 2 --rank 2 --rtol 1e-8 --out m.npz")
    run("project m.npz new.csv --scores s.csv --residual r.npy")
    exact = standard_pca(old[::2])
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col=0), exact.transform(new), atol=1e-7)
    np.testing.assert_allclose(
        np.load("r.npy"), new - exact.inverse_transform(exact.transform(new)), atol=1e-3
    )

    new.iloc[2, :2] = np.nan
    new.to_csv("new.csv")
    assert "gaps" in str(run("project m.npz new.csv --scores s.csv")["notes"])
    expected = np.linalg.lstsq(exact[1].components_.T[2:], exact[0].transform(new)[2, 2:])[0]
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col=0).iloc[2], expected, atol=1e-7)

    for other, words in (
        (new.iloc[:, ::-1], "another order"),
        (new.rename(columns={"c": "x"}), "no column c"),
    ):
        other.to_csv("other.csv")
        assert words in run("project m.npz other.csv --scores x.csv", fails=True)


@pytest.mark.parametrize("out", ["m.nc", "m.npz"])
def test_a_new_field_on_weighted_modes(run, out, caplog):
    whole = field(48)
    old, new = whole[:24], whole[24:]
    old.to_netcdf("old.nc")
    new.fillna(7).to_netcdf("new.nc")
    run(f"pca old.nc --area-weights --rank 1 --rtol 1e-8 --out {out}")
    report = run(f"project {out} new.nc --scores s.csv --residual r.nc")
    assert "where the modes have none" in str(report["notes"])
    is_sea = ~np.isnan(old.values[0])
    weights = np.maximum(np.cos(np.radians(old.lat)), 1e-6) ** 0.5 * xr.ones_like(old[0])
    exact = PCA(1).fit((old * weights).values[:, is_sea])
    scores = exact.transform((new * weights).values[:, is_sea])
    found = pd.read_csv("s.csv", index_col="time")
    np.testing.assert_allclose(found, scores, atol=1e-6)
    assert found.index[0] == "2002-12-22"
    rest = opened("r.nc")
    expected = new.values[:, is_sea] - exact.inverse_transform(scores) / weights.values[is_sea]
    np.testing.assert_allclose(rest.values[:, is_sea], expected, atol=1e-5)
    assert np.isnan(rest.values[:, ~is_sea]).all()
    xr.testing.assert_identical(rest.copy(data=new.values), new)

    new[3].to_netcdf("one.nc")
    run(f"project {out} one.nc --scores s.csv")
    np.testing.assert_allclose(pd.read_csv("s.csv").mode_0, scores[3], atol=1e-6)

    for name, is_other in ("old.nc", False), ("new.nc", True):
        run(f"rebuild {out} --subtract-from {name} --out r.npy")
        assert ("lsketch project" in caplog.text) == is_other

    for other, words in [
        (new[:, ::-1], "coordinate lat differs"),
        (new[:, 1:], "6 x 9, not 7 x 9"),
        (new.assign_attrs(units="degC"), "units differ"),
    ]:
        other.to_netcdf("other.nc")
        assert words in run(f"project {out} other.nc --residual x.nc", fails=True)


def test_an_imputed_result_knows_its_own_source(run, caplog):
    field(30, gaps=0.4).to_netcdf("in.nc")
    run("pca in.nc --impute --rank 1 --out m.nc")
    run("rebuild m.nc --subtract-from in.nc --out rest.nc")
    assert "lsketch project" not in caplog.text


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/released/*/outputs/pca*")), ids=lambda x: x.name
)
def test_the_modes_of_a_release_give_their_own_scores_back(run, path):
    run("rebuild --out data.nc", path)
    run("project --scores s.csv", path, "data.nc")
    saved = opened(path, "scores") if path.suffix == ".nc" else np.load(path)["scores"]
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col=0), saved, atol=1e-3)


def clip_with_a_dark_ball(count, size=(24, 32)):
    """Frames whose light changes, and their background."""
    scene = np.random.default_rng(0).integers(60, 120, (*size, 3))
    background = (scene * (1 + np.arange(count) % 2)[:, None, None, None]).astype(np.uint8)
    frames = background.copy()
    for time, (y, x) in enumerate(
        np.random.default_rng(1).integers(0, np.subtract(size, 4), (count, 2))
    ):
        frames[time, y : y + 4, x : x + 4] = 5
    return frames, background


@pytest.mark.parametrize("out", ["p.npz", "p.nc"])
def test_a_clip_beyond_memory_is_split_in_one_pass(run, tmp_path, monkeypatch, caplog, out):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 2**17)
    frames, background = clip_with_a_dark_ball(500, (72, 96))  # so wide that places are sampled
    write_video(tmp_path / "in.mkv", frames)
    tracemalloc.start()
    report = run(f"pca in.mkv --robust --max-bytes 9000000 --out {out}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not report["in_memory"]
    assert peak < 4 * frames.size / 2
    saved = opened(out, "sparse") if out == "p.nc" else np.load(out)["sparse"]
    assert np.mean(abs(saved - (frames - background.astype(float))) > 2) < 0.002
    run(f"rebuild {out} --subtract-from in.mkv --out rest.npy")
    np.testing.assert_allclose(np.load("rest.npy"), saved, atol=0.01)
    assert "not the data" not in caplog.text


def test_a_single_picture_and_the_mistakes_of_project(run, tmp_path):
    frames = moving_frames(6)
    write_video(tmp_path / "in.mkv", frames)
    Image.fromarray(frames[4]).save("one.png")
    run("pca in.mkv --rank 2 --out m.npz")
    run("factor in.mkv --rank 2 --out f.npz")
    run("project m.npz one.png --scores s.csv --residual r.png")
    np.testing.assert_allclose(
        pd.read_csv("s.csv", index_col=0).loc["one.png"], np.load("m.npz")["scores"][4], atol=0.05
    )
    for line, words in [
        ("f.npz in.mkv", "holds factors"),
        ("m.npz in.mkv --absolute", "needs --residual"),
        ("m.npz in.mkv --residual in.mkv", "also an input"),
        ("m.npz in.mkv --scores s.txt", ".csv or .tsv"),
    ]:
        assert words in run(f"project {line}", fails=True)


@pytest.mark.parametrize("order", [("time", "y", "x"), ("time", "x", "y")])
@pytest.mark.parametrize("sign", [1, -1])
def test_north_is_up_and_a_models_calendar_shows_dates(run, figures, order, sign):
    y, x = np.mgrid[:12, :16]
    lat, lon = sign * (4 * y + 0.3 * x - 20), (350 + sign * 2 * x) % 360
    is_north_east = (lat > np.median(lat)) & (sign * (x - 7.5) > 0)
    time = "time", 365.0 * np.arange(5), {"units": "days since 0101-03-01", "calendar": "noleap"}
    coordinates = {"time": time, "nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    values = np.arange(5.0)[:, None, None] * is_north_east
    xr.DataArray(values, coordinates, ("time", "y", "x"), "v").transpose(*order).to_netcdf("a.nc")
    run("pca a.nc --rank 1 --out m.npz --plot p.png")
    _, picture, series, _ = figures[0].axes
    corners = (picture.transAxes + picture.transData.inverted()).transform(
        [[0.9, 0.9], [0.1, 0.9], [0.9, 0.1]]
    )
    assert (colours_at("p.png", picture, *corners.T)[:, 1] < 100).tolist() == [True, False, False]
    assert [x.get_text() for x in series.get_xticklabels()] == [f"010{x}-03" for x in range(1, 6)]


def test_the_manuals_recipes_run_as_written(run, tmp_path):
    table, (frames, background) = survey(), clip_with_a_dark_ball(40)
    table.mask((np.arange(360) % 7 == 0).reshape(60, 6)).to_csv("survey.csv")
    field(48)[:24].to_netcdf("sst_2025.nc")
    field(48)[24:].to_netcdf("sst_2026.nc")
    write_video(tmp_path / "lossless.mkv", frames)
    shutil.move("lossless.mkv", "clip.mp4")  # FFmpeg goes by the contents.
    recipes = (
        (ROOT / "docs/guide/jobs.md").read_text().split("## Three recipes")[1].split("\n## ")[0]
    )
    for line in re.findall(r"^    lsketch (.*)", recipes, re.MULTILINE):
        run(line)
    scores = pd.read_csv("sites.csv", index_col=0).iloc[:, :2]
    np.testing.assert_allclose(scores, standard_pca(table).transform(table), atol=0.2)
    assert float(opened("unexplained.nc").std()) < 0.02
    assert abs(decoded("foreground.mp4") - abs(frames - background.astype(float))).mean() < 2
