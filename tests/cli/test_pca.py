"""`lsketch pca` and `lsketch rebuild`, from a file to a file."""

import subprocess
import sys
import tracemalloc

import av
import matplotlib
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image, ImageSequence
from sklearn.decomposition import PCA

from lsketch.io import reading
from tests.cli.fields import decoded, field, opened
from tests.cli.pictures import colours_at
from tests.reference import normal
from tests.videos import moving_frames, write_video


def assert_same_modes(found, expected, atol):
    signs = np.sign((found * expected).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(signs * found, expected, atol=atol)


@pytest.mark.parametrize("weighs", [False, True])
@pytest.mark.parametrize("out", ["modes.nc", "modes.npz"])
def test_modes_on_a_map_and_the_way_back(run, weighs, out):
    source = field()
    source.to_netcdf("in.nc")
    flag = "--area-weights" * weighs
    report = run(f"pca in.nc --rank 2 {flag} --out {out}")
    modes = xr.load_dataset(out, decode_times=False) if out == "modes.nc" else dict(np.load(out))
    is_sea = ~np.isnan(source.values[0])
    weights = np.cos(np.radians(source.lat)) ** 0.5 if weighs else 1
    exact = PCA(2).fit((source * weights).values[:, is_sea])
    assert_same_modes(np.asarray(modes["components"])[:, is_sea], exact.components_, 2e-3)
    assert np.isnan(np.asarray(modes["components"])[:, ~is_sea]).all()
    np.testing.assert_allclose(modes["mean"], source.mean("time"))
    np.testing.assert_allclose(
        report["explained_variance_ratio"], exact.explained_variance_ratio_, 1e-4
    )
    if out == "modes.nc":
        assert (modes.components.dims, modes.scores.dims) == (
            ("mode", "lat", "lon"),
            ("time", "mode"),
        )
        assert modes["mean"].units == "K"

    run(f"rebuild {out} --out back.nc")
    run(f"rebuild {out} --rank 1 --subtract-from in.nc --out rest.nc")
    xr.testing.assert_allclose(opened("back.nc"), source, atol=0.06)
    xr.testing.assert_identical(opened("back.nc").copy(data=source.values), source)
    second = np.asarray(modes["scores"])[:, 1, None, None] * np.asarray(modes["components"])[1]
    second = second / np.asarray(modes.get("weights", 1))
    np.testing.assert_allclose(opened("rest.nc"), second, atol=0.06)


@pytest.mark.parametrize("weighs", [False, True])
def test_the_picture_shows_the_shares_the_maps_and_the_scores(run, figures, weighs):
    source = field()
    source.to_netcdf("in.nc")
    run(f"pca in.nc --rank 2 {'--area-weights' * weighs} --out m.npz --plot modes.png")
    is_sea = ~np.isnan(source.values[0])
    weights = np.cos(np.radians(source.lat)) ** 0.5 if weighs else 1
    exact = PCA(2)
    scores = exact.fit_transform((source * weights).values[:, is_sea])
    spectrum, *panels = figures[0].axes
    shares = [bar.get_height() / 100 for bar in spectrum.patches]
    np.testing.assert_allclose(shares, exact.explained_variance_ratio_, 1e-4)
    dates = np.datetime64("2001-01-01") + source.time.values.astype("timedelta64[D]")
    lon, lat = np.meshgrid(source.lon, source.lat)
    for index, mode in enumerate(exact.components_):  # its signs follow the same rule
        picture, series, _colour_bar = panels[3 * index : 3 * index + 3]
        (mesh,), (line,) = picture.collections, series.lines
        np.testing.assert_allclose(mesh.get_array()[is_sea], mode, atol=2e-3)
        np.testing.assert_allclose(line.get_ydata(), scores[:, index], atol=0.05)
        np.testing.assert_array_equal(line.get_xdata().astype("datetime64[D]"), dates)
        colours = matplotlib.colormaps["RdBu_r"](0.5 + mode / abs(mode).max() / 2)[:, :3]
        sea, land = (colours_at("modes.png", picture, lon[x], lat[x]) for x in (is_sea, ~is_sea))
        np.testing.assert_allclose(sea, 255 * colours, atol=12)
        np.testing.assert_allclose(land, 0.7 * 255, atol=1)


@pytest.mark.parametrize(
    ("flag", "shares"),
    [
        ("", [0.46009969, 0.13172726, 0.07587733]),
        ("--area-weights", [0.4898629, 0.1291875, 0.071311]),
    ],
)
def test_the_shares_that_the_package_eofs_finds(run, data_folder, flag, shares):
    report = run(
        f"pca --rank 3 {flag} --out modes.nc", data_folder / "formats/netcdf/sst_ndjfm_anom.nc"
    )
    np.testing.assert_allclose(report["explained_variance_ratio"], shares, 1e-5)


def test_several_files_a_stride_and_another_axis_keep_their_times(run):
    source = field().transpose("lon", "time", "lat")
    source[:, :11].to_netcdf("a.nc")
    source[:, 11:].to_netcdf("b.nc")
    for command in ("pca --share 1 --area-weights", "factor --rank 7 --fill 0"):
        run(f"{command} a.nc b.nc --axis 1 --stride 3 --transpose --float64 --out r.npz")
        run("rebuild r.npz --out back.nc")
        expected = source[:, ::3] if command.startswith("pca") else source[:, ::3].fillna(0)
        xr.testing.assert_allclose(opened("back.nc"), expected, atol=1e-7)
    with netCDF4.Dataset("b.nc", "a") as file:
        file["time"].units = "days since 2002-01-01"
    assert "differs between files" in str(
        run("pca a.nc b.nc --axis 1 --rank 1 --out r.nc")["notes"]
    )
    assert "time" not in opened("r.nc", "scores").coords


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x[:, ::-1], "coordinate lat differs"),
        (lambda x: x.transpose("time", "lon", "lat"), "dimensions differ"),
        (lambda x: x.assign_attrs(units="degC"), "units differ"),
    ],
)
def test_files_whose_entries_mean_different_things(run, change, words):
    source = field()[:, :, :7].fillna(0)
    source.to_netcdf("a.nc")
    change(source).to_netcdf("b.nc")
    assert words in run("pca a.nc b.nc --rank 1 --out m.nc", fails=True)
    assert words in run("factor a.nc b.nc --rank 1 --out f.npz")["notes"][0]
    for command in ("pca", "factor"):
        run(f"{command} a.nc --rank 1 --out r.npz")
        assert words in run("rebuild r.npz --subtract-from b.nc --out rest.nc", fails=True)


def test_time_is_found_on_any_axis_and_in_a_file_for_each_map(run):
    source = field(4)
    source.transpose("lat", "lon", "time").to_netcdf("last.nc")
    for day in range(4):
        source[day].to_netcdf(f"day{day}.nc")
    for name in ("last.nc", "day*.nc"):
        assert run(f"pca {name} --rank 2 --area-weights --out m.nc")["shape"] == [4, 63]
        np.testing.assert_array_equal(opened("m.nc", "scores").time, source.time)


def test_a_flag_overrules_the_recorded_option(run):
    np.save("a.npy", STACK)
    np.save("half.npy", STACK[::2])
    run("pca a.npy --stride 2 --share 1 --out m.npz")
    run("rebuild m.npz --subtract-from half.npy --stride 1 --out rest.npy")
    np.testing.assert_allclose(np.load("rest.npy"), 0 * STACK[::2], atol=1e-5)
    np.save("one.npy", STACK[0])
    assert "single sample" in run("pca one.npy --flatten --rank 1 --out n.npz", fails=True)


def test_gaps_need_impute_and_a_missing_frame_stays_missing(run):
    source = field(40, gaps=0.2)
    source[7] = np.nan
    source.to_netcdf("in.nc")
    assert "--impute" in run("pca in.nc --rank 2 --out m.nc", fails=True)
    assert "bytes of memory" in run(
        "pca in.nc --rank 2 --impute --max-bytes 99999 --out m.nc", fails=True
    )
    assert run("pca in.nc --rank 2 --impute --out m.nc")["imputation_error"] < 0.1
    run("rebuild m.nc --out back.nc")
    whole = field(40)
    whole[7] = np.nan
    xr.testing.assert_allclose(opened("back.nc"), whole, atol=0.2)


def test_a_background_and_a_foreground(run, figures, tmp_path):
    frames = np.tile(moving_frames(1), (40, 1, 1, 1))
    background = frames.copy()
    for time in range(40):
        frames[time, time % 20 : time % 20 + 3, time // 2 : time // 2 + 3] = 255
    write_video(tmp_path / "in.mkv", frames)
    assert "bytes of memory" in run("pca in.mkv --robust --max-bytes 99999 --out p.npz", fails=True)
    run("pca in.mkv --robust --out p.npz --plot p.svg")
    run("rebuild p.npz --out background.mkv")
    run("rebuild p.npz --subtract-from in.mkv --out foreground.npy")
    np.testing.assert_array_equal(decoded("background.mkv"), background)
    np.testing.assert_allclose(np.load("foreground.npy"), frames - background, atol=0.3)
    np.testing.assert_allclose(np.load("p.npz")["sparse"], frames - background, atol=0.3)
    grey = background[0].mean(axis=2) / np.linalg.norm(background[0])
    np.testing.assert_allclose(figures[0].axes[1].images[0].get_array(), grey, atol=1e-4)


@pytest.mark.parametrize("shape", [(3000, 40), (400, 30, 30)])
def test_a_file_beyond_the_limit_is_solved_in_passes(run, shape, monkeypatch):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 2**16)
    width = np.prod(shape[1:])
    a = 1e3 + normal(0, shape[0], width) / np.arange(1, width + 1, dtype=np.float32)
    a[:, 5] = a[9] = np.nan
    np.save("in.npy", a.reshape(shape))
    assert not run("pca in.npy --rank 3 --max-bytes 100000 --out m.npz")["in_memory"]
    modes = np.load("m.npz")
    exact = PCA(3, svd_solver="full").fit(np.delete(np.delete(a, 9, 0), 5, 1).astype(float))
    assert_same_modes(np.delete(modes["components"].reshape(3, -1), 5, 1), exact.components_, 2e-3)
    np.testing.assert_allclose(
        modes["explained_variance_ratio"], exact.explained_variance_ratio_, 1e-4
    )
    assert np.isnan(modes["scores"]).any(axis=1).nonzero()[0].tolist() == [9]


def test_rebuilding_takes_bounded_memory(run):
    arrays = {
        "u": normal(0, 300, 200, 1),
        "s": np.ones((300, 1), "f4"),
        "vt": normal(1, 300, 1, 200),
    }
    np.savez("old.npz", **arrays)  # as earlier releases wrote it, with no layout
    for name in ("out.npy", "out.tif", "out.nc", "out.nii"):
        run(f"rebuild old.npz --out {name}")
        tracemalloc.start()
        run(f"rebuild old.npz --out {name}")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 300 * 200 * 200 * 4 / 10
    np.testing.assert_allclose(np.load("out.npy"), arrays["u"] @ arrays["vt"], atol=1e-6)


def pictures(path):
    with Image.open(path) as image:
        return np.squeeze([np.asarray(page) for page in ImageSequence.Iterator(image)])


def save_pictures(path, stack):
    first, *others = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=others)


AFFINE = np.array([[0, 2.0, 0, 5], [3, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1]])
RGB = moving_frames(5)[:, :6, :8]
STACK = normal(0, 5, 6, 7)
# A file's name, its array, and how to write and read it.
SAMPLES = [
    ("a.npy", STACK, np.save, np.load),
    ("table.npy", STACK[0], np.save, np.load),
    ("four.npy", normal(0, 5, 2, 6, 7), np.save, np.load),
    ("complex.npy", STACK + 1j * STACK[::-1], np.save, np.load),
    ("a.tif", (abs(STACK) * 9000).astype("u2"), tifffile.imwrite, tifffile.imread),
    ("rgb.tif", RGB, tifffile.imwrite, tifffile.imread),
    ("rgb.png", RGB[0], lambda x, a: Image.fromarray(a).save(x), pictures),
    (
        "deep.png",
        (abs(STACK[0]) * 9000).astype("u2"),
        lambda x, a: Image.fromarray(a).save(x),
        pictures,
    ),
    ("moving.png", RGB, save_pictures, pictures),
    ("grey.png", RGB[..., 0], save_pictures, pictures),
    ("a.mkv", RGB, write_video, decoded),
    (
        "a.csv",
        STACK[0],
        lambda x, a: np.savetxt(x, a, delimiter=","),
        lambda x: np.loadtxt(x, delimiter=","),
    ),
    *[
        (
            name,
            a,
            lambda x, a: nibabel.Nifti1Image(a, AFFINE).to_filename(x),
            lambda x: nibabel.load(x).get_fdata(),
        )
        for name, a in [("a.nii.gz", normal(0, 5, 6, 3, 7)), ("a.nii", STACK)]
    ],
]


@pytest.mark.parametrize(("name", "array", "save", "load"), SAMPLES, ids=[x[0] for x in SAMPLES])
@pytest.mark.parametrize("options", ["", "--transpose"])
def test_each_format_comes_back_at_full_rank(run, tmp_path, name, array, save, load, options):
    save(tmp_path / name, array)
    full_rank = min(reading.read_matrices(name)[0].shape)
    for command in ("pca --share 1", f"factor --rank {full_rank} --center"):
        run(f"{command} {name} {options} --out result.npz")
        run(f"rebuild result.npz --out back_{name}")
        run(f"rebuild result.npz --subtract-from {name} --out rest.npy")
        noise = 1e-5 * abs(array).max()
        np.testing.assert_allclose(load(f"back_{name}"), array, atol=noise, rtol=0)
        np.testing.assert_allclose(np.load("rest.npy"), np.zeros(array.shape), atol=noise)
        if ".nii" in name:
            np.testing.assert_array_equal(nibabel.load(f"back_{name}").affine, AFFINE)


@pytest.mark.parametrize("axis", range(3))
def test_any_axis_order_to_any_format(run, axis):
    scipy.io.savemat("in.mat", {"movie": STACK})
    run(f"factor in.mat --axis {axis} --rank 5 --out f.npz")
    for name, load in {
        "a.npy": np.load,
        "a.nii.gz": lambda x: nibabel.load(x).get_fdata(),
        "a.nc": lambda x: opened(x, "movie"),
        "a.tif": lambda x: np.moveaxis(tifffile.imread(x), 0, axis),
    }.items():
        run(f"rebuild f.npz --out {name}")
        best = np.moveaxis(STACK, axis, 0)
        u, s, vt = np.linalg.svd(best, full_matrices=False)
        best = np.moveaxis((u[..., :5] * s[:, None, :5]) @ vt[:, :5], 0, axis)
        np.testing.assert_allclose(load(name), best, atol=1e-4)


def test_a_series_of_scans_has_a_row_for_each_volume(run, figures):
    series = normal(0, 4, 5, 6, 3)
    for time in range(3):
        nibabel.Nifti1Image(series[..., time], AFFINE).to_filename(f"t{time}.nii")
    assert run("pca t*.nii --rank 2 --out m.npz --plot m.png")["shapes"]["components"] == [
        2,
        4,
        5,
        6,
    ]
    mode = PCA(1).fit(series.reshape(-1, 3).T).components_.reshape(4, 5, 6)
    strongest = (mode**2).sum(axis=(1, 2)).argmax()
    picture = figures[0].axes[1]
    assert picture.get_title("left").endswith(f"slice {strongest}")
    np.testing.assert_allclose(picture.images[0].get_array(), mode[strongest], atol=1e-4)
    run("rebuild m.npz --out back.nii")
    np.testing.assert_allclose(nibabel.load("back.nii").get_fdata(), series, atol=1e-5)


def test_windows_join_into_their_table_and_names_stay_text(run, figures):
    names = ["=1+1", "a,b", "$x^$", "-5"]
    table = pd.DataFrame(normal(0, 25, 4), columns=names)
    table.to_csv("in.csv", index=False)
    run("factor in.csv --header --window 6 --rank 4 --out f.npz")
    run("pca in.csv in.csv --header --rank 4 --out m.npz --plot m.pdf")
    bars = figures[0].axes[1]
    assert [label.get_text() for label in bars.get_xticklabels()] == names
    loadings = [bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(loadings, PCA(1).fit(table).components_[0], atol=1e-4)
    for result, expected in (("f.npz", table[:24]), ("m.npz", pd.concat([table] * 2))):
        run(f"rebuild {result} --out back.csv")
        back = pd.read_csv("back.csv")
        assert list(back.columns) == ["'=1+1", *names[1:]]
        np.testing.assert_allclose(back, expected, atol=1e-5)
    run("factor in.csv --header --window 6 --hop 2 --rank 4 --out f.npz")
    assert run("rebuild f.npz --subtract-from in.csv --out rest.npy")["shape"] == [10, 6, 4]


def test_a_sparse_table(run):
    a = scipy.sparse.random_array((60, 30), density=0.2, rng=0, format="csr")
    scipy.sparse.save_npz("in.npz", a)
    report = run("pca in.npz --rank 3 --out m.npz")
    np.testing.assert_allclose(
        report["explained_variance_ratio"], PCA(3).fit(a.toarray()).explained_variance_ratio_
    )
    assert "need dense" in run("pca in.npz --robust --out r.npz", fails=True)


def test_video_for_players_and_notes_on_clipping(run, tmp_path):
    frames = moving_frames(6)
    write_video(tmp_path / "in.mkv", frames)
    run("pca in.mkv --stride 2 --share 1 --out m.npz")
    assert run("rebuild m.npz --out a.mp4")["notes"] == []
    assert abs(decoded("a.mp4") - frames[::2].astype(float)).mean() < 8
    with av.open("a.mp4") as video:
        assert video.streams.video[0].guessed_rate == 5
    assert (
        "--absolute" in run("rebuild m.npz --rank 1 --subtract-from in.mkv --out a.avi")["notes"][1]
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("factor a.npy --rank 1 --out den.tif", "lsketch rebuild"),
        ("stream a.npy --size 2 --out b.csv", "is a .npy file"),
        ("learn a.npy --rank 1 --out s.npy", "is a .npz file"),
        ("factor a.npy --flatten --rank 1 --out f.npz", "lsketch pca"),
        ("factor a.npy --max-bytes 99 --rank 1 --out f.npz", "lsketch pca"),
        ("pca a.npy --out n.npz", "--rank or --share"),
        ("pca a.npy --rank 6 --out n.npz", "at most 5"),
        ("pca a.npy --share 90 --out n.npz", "0.9"),
        ("pca a.npy --robust --rank 1 --out n.npz", "finds the rank itself"),
        ("pca a.npy --rank 1 --area-weights --out n.npz", "latitude"),
        ("pca a.npy --rank 1 --out n.tif", ".npz or .nc"),
        ("pca a.npy --rank 1 --out n.npz --plot n.txt", ".png"),
        ("pca a.npy --rank 1 --no-flatten --out n.npz", "no table"),
        ("rebuild a.npy --out b.npy", "no result"),
        ("rebuild cut.npz --out b.npy", "damaged"),
        ("rebuild absent.npz --out b.npy", "absent.npz"),
        ("rebuild m.npz --rank 3 --out b.npy", "more than the 2"),
        ("rebuild m.npz --out b.xlsx", "must end in"),
        ("rebuild m.npz --subtract-from a.npy --out a.npy", "also an input"),
        ("rebuild m.npz --subtract-from short.npy --out b.nc", "does not fit"),
        ("rebuild f2.npz --subtract-from short.npy --out b.nc", "fewer matrices"),
        ("rebuild f2.npz --subtract-from a.npy a.npy --out b.tif", "more matrices"),
    ],
)
def test_a_mistake_names_its_fix_and_leaves_no_file(run, tmp_path, line, words):
    np.save("a.npy", STACK)
    np.save("short.npy", STACK[:3])
    run("pca a.npy --rank 2 --out m.npz")
    run("factor a.npy --rank 2 --out f2.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "m.npz").read_bytes()[:300])
    assert words in run(line, fails=True)


def test_factor_takes_complex_data_and_an_rtol(run, data_folder):
    path = data_folder / "dce_mri.mat"
    report = run("factor --variable Y --rank 5 --rtol 1e-4 --out f.npz", path)
    factors, frames = np.load("f.npz"), np.moveaxis(scipy.io.loadmat(path)["Y"], 2, 0)
    assert factors["u"].dtype == np.complex64
    assert factors["residual"].max() == report["worst_residual"] <= 1e-4
    np.testing.assert_allclose(factors["s"], np.linalg.svd(frames)[1][:, :5], rtol=1e-5)


def test_neither_command_imports_jax(run):
    field().to_netcdf("in.nc")
    program = """
import sys
from lsketch.cli import main
main("pca in.nc --rank 2 --out m.nc".split())
main("rebuild m.nc --out back.npy".split())
sys.exit("jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
    assert np.load("back.npy").shape == (24, 7, 9)
