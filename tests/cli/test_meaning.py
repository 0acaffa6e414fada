"""What a file says about its data reaches the result, or a note names what was dropped."""

import dataclasses
from fractions import Fraction
from pathlib import Path

import av
import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image, ImageSequence
from spectral.io import envi

from lsketch.io import read_matrices, read_rows
from lsketch.io.layout import Layout
from tests.cli.fields import decoded, field, opened
from tests.reference import normal
from tests.videos import moving_frames

# Axes


def stations(start=0):
    time = ("t", np.arange(start, start + 50), {"units": "days since 2001-01-01"})
    return xr.DataArray(normal(start, 6, 50), {"t": time}, ("station", "t"), "tas")


@pytest.mark.parametrize(
    ("flags", "shape"),
    [("", [50, 6]), ("--axis 1", [50, 6]), ("--transpose", [50, 6]), ("--axis 0", [6, 50])],
)
def test_a_series_at_each_station(run, flags, shape):
    stations().to_netcdf("in.nc")
    assert run(f"pca in.nc --share 1 {flags} --out m.nc")["shape"] == shape
    run("rebuild m.nc --subtract-from in.nc --out rest.nc")
    xr.testing.assert_allclose(opened("rest.nc"), 0 * stations(), atol=1e-5)
    assert run("project m.nc in.nc")["shape"] == shape


def test_files_of_stations_are_joined_in_time_unless_they_share_it(run):
    for name, start in ("a.nc", 0), ("b.nc", 50), ("c.nc", 0):
        stations(start).to_netcdf(name)
    assert run("pca a.nc b.nc --rank 1 --out m.nc")["shape"] == [100, 6]
    np.testing.assert_array_equal(opened("m.nc", "scores").t, np.arange(100))
    assert run("pca a.nc c.nc --rank 1 --no-center --out m.nc")["shape"] == [2, 300]


def test_an_earlier_result_keeps_its_stations_as_samples(run):
    stations().to_netcdf("in.nc")
    run("pca in.nc --axis 0 --share 1 --out m.npz")
    arrays = dict(np.load("m.npz"))
    layout = Layout.from_json(arrays["layout"].item(), lambda number, _: arrays["coordinate_0"])
    for options in {}, {"axis": 1}:  # The axis was ignored.
        np.savez("old.npz", **arrays | dataclasses.replace(layout, options=options).to_arrays())
        run("rebuild old.npz --subtract-from in.nc --out rest.npy")
        np.testing.assert_allclose(np.load("rest.npy"), np.zeros((6, 50)), atol=1e-5)


def test_an_axis_is_never_passed_over_in_silence(run):
    np.save("a.npy", normal(0, 6, 50))
    assert run("pca a.npy --axis -1 --rank 1 --out m.npz")["shape"] == [50, 6]
    assert "ignored axis=1" in read_rows("a.npy", axis=1).notes[0]
    field().fillna(0).transpose("lat", "lon", "time").to_netcdf("last.nc")
    assert "--axis=2" in str(run("factor last.nc --rank 1 --out f.npz")["notes"])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "C", "F"])
@pytest.mark.parametrize("shape", [(5, 7, 40), (3, 5, 7, 40)])
def test_scattered_frames_are_read_in_few_slabs(tmp_path, form, shape):
    a = normal(0, *shape)
    if form in "CF":
        np.save(path := tmp_path / "a.npy", a if form == "C" else a.T)
    else:
        xr.DataArray(a, name="a").to_netcdf(path := tmp_path / "a.nc", format=form)
    expected = np.moveaxis(a, -1, 0) if form != "F" else a.T
    expected = expected.reshape(-1, *expected.shape[-2:])
    matrices = read_matrices(path, axis=0 if form == "F" else -1, max_bytes=a.nbytes)
    reads, stored = [], matrices._cuts[0].stored

    def counting(indices):
        return stored.read(reads.append(index) or index for index in indices)

    counted = dataclasses.replace(stored, read=counting)
    matrices._cuts[0] = dataclasses.replace(matrices._cuts[0], stored=counted)
    np.testing.assert_array_equal(list(matrices), expected)
    assert len(reads) == 4
    for chosen in slice(1, None, 3), [7, 3, 3, 39, 0], slice(None, None, -1):
        np.testing.assert_array_equal(list(matrices[chosen]), expected[chosen])


@pytest.mark.parametrize(
    ("kind", "axes"), [("imagej", "TCYX"), ("imagej", "TZCYX"), ("ome", "CTYX"), ("", "TZYX")]
)
def test_a_hyperstack_has_a_sample_for_each_time(run, kind, axes):
    a = normal(0, *({"T": 10, "Z": 5, "C": 2, "Y": 12, "X": 14}[letter] for letter in axes))
    about = {"photometric": "minisblack", "metadata": {"axes": axes}}
    tifffile.imwrite("in.tif", a, **{kind: True} if kind else {}, **about)
    assert run("pca in.tif --share 1 --out m.npz")["shape"] == [10, a.size // 10]
    run("factor in.tif --rank 12 --out f.npz")
    np.testing.assert_array_equal(list(read_matrices("in.tif")), a.reshape(-1, 12, 14))
    for result in "m.npz", "f.npz":
        run(f"rebuild {result} --out back.tif")
        with tifffile.TiffFile("back.tif") as tiff:
            (series,) = tiff.series
            order = [series.axes.index(letter) for letter in axes]
            np.testing.assert_allclose(series.asarray().transpose(order), a, atol=1e-4)


def test_imagejs_calibration_follows_a_stride(run):
    about = {"axes": "TCYX", "finterval": 0.5, "unit": "um"}
    a = normal(0, 10, 2, 12, 14)
    tifffile.imwrite("in.tif", a, imagej=True, resolution=(4, 4), metadata=about)
    run("pca in.tif --stride 2 --rank 2 --out m.npz")
    assert run("rebuild m.npz --out back.tif")["notes"] == []
    with tifffile.TiffFile("back.tif") as tiff:
        found = tiff.imagej_metadata
        assert (found["frames"], found["finterval"], found["unit"]) == (5, 1, "um")
        assert tiff.pages[0].resolution == (4, 4)


# Place


def geotiff(path, a, east=5e5, system=32633, **options):
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, system)
    tags = [(33550, "d", 3, (0.5, 0.5, 0)), (33922, "d", 6, (0, 0, 0, east, 5.4e6, 0))]
    tags.append((34735, "H", len(keys), keys))
    tifffile.imwrite(path, a, photometric="minisblack", extratags=tags, **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"east": 5.09e5}, "by up to 9,000 map units"),
        ({"east": 5e5 + 0.25}, "by up to 0.25 map units"),
        ({"system": 32634}, "coordinate system differs"),
    ],
)
def test_rasters_that_lie_apart(run, change, words):
    for number, name in enumerate("abc"):
        geotiff(f"{name}.tif", normal(number, 12, 14), **change if name == "c" else {})
    notes = run("pca a.tif b.tif c.tif --rank 1 --out m.npz")["notes"]
    for found in notes, read_matrices("?.tif").notes:
        assert [note[:5] for note in found if words in note] == ["c.tif"]
    assert words in run("project m.npz c.tif", fails=True)


@pytest.mark.parametrize(("source", "pages"), [("?.tif", 5), ("bands.tif", 1)])
def test_georeferencing_is_written_back(run, source, pages):
    a = normal(0, 5, 12, 14)
    for number, band in enumerate(a):
        geotiff(f"{number}.tif", band)
    geotiff("bands.tif", a, planarconfig="separate")
    run(f"pca {source} --share 1 --out m.nc")
    assert run("rebuild m.nc --out back.tif")["notes"] == []
    with tifffile.TiffFile("back.tif") as back, tifffile.TiffFile("0.tif") as first:
        assert (back.geotiff_metadata, len(back.pages)) == (first.geotiff_metadata, pages)
        np.testing.assert_allclose(back.asarray(), a, atol=1e-5)
    assert "lacks the source's georeferencing" in run("rebuild m.nc --out back.npy")["notes"][0]


@pytest.mark.parametrize(
    ("place", "wavelength", "words"),
    [
        ("UTM, 3, 1, 1060, 5000, 30, 30, 33, North", 500, None),  # another tie point
        ("UTM, 1, 1, 1090, 5000, 30, 30, 33, North", 500, "by up to 90 map units"),
        ("UTM, 1, 1, 1000, 5000, 30, 30, 34, North", 500, "coordinate system differs"),
        ("UTM, 1, 1, 1000, 5000, 30, 30, 33, North", 510, "field wavelength differs"),
    ],
)
def test_cubes_that_disagree(run, place, wavelength, words):
    usual = "UTM, 1, 1, 1000, 5000, 30, 30, 33, North"
    for name, info, first in ("a", usual, 500), ("b", place, wavelength):
        about = {"map info": info.split(", "), "wavelength": [first, 600, 700]}
        envi.save_image(f"{name}.hdr", normal(0, 6, 5, 3), metadata=about)
    notes = read_matrices(["a.hdr", "b.hdr"]).notes
    assert [note[:5] for note in notes if (words or "") in note] == ["b.hdr"] * bool(words)
    run("pca a.hdr --rank 1 --out m.npz")
    assert "source's map info, wavelength" in run("rebuild m.npz --out back.tif")["notes"][0]


def test_the_attributes_of_plain_hdf5(run):
    for name, units in ("a.h5", "K"), ("b.h5", np.bytes_("degC")):
        with h5py.File(name, "w") as root:
            root.create_dataset("t", data=normal(0, 4, 6, 5)).attrs["units"] = units
    assert "field units differs" in read_matrices("?.h5").notes[0]
    run("pca a.h5 --rank 1 --out m.npz")
    assert "source's attributes" in run("rebuild m.npz --out back.nii")["notes"][0]


def described_netcdf(path, form, start=0, meridian=9.0):
    with netCDF4.Dataset(path, "w", format=form) as root:
        for name, length in {"time": 6, "y": 3, "x": 4, "two": 2, "letters": 5}.items():
            root.createDimension(name, length)

        def add(name, kind, dimensions, values, fill=None, **attributes):
            variable = root.createVariable(name, kind, dimensions.split(), fill_value=fill)
            variable.setncatts(attributes)
            if values is not None:
                variable[...] = values

        root.title, days = "A field", start + np.arange(6.0)
        add("time", "f8", "time", days, units="days since 2001-01-01", bounds="time_edges")
        add("time_edges", "f8", "time two", days[:, None] + [0, 1])
        add("y", "f4", "y", [1, 2, 3], bounds="y_edges")
        add("y_edges", "f4", "y two", [[0, 1.5], [1.5, 2.5], [2.5, 4]])
        add("crs", "S1", "", None, grid_mapping_name="transverse_mercator", meridian=meridian)
        add(
            "name",
            "S1",
            "x letters",
            np.array(["a", "Köln".encode(), "", "d e"], "S5")[:, None].view("S1"),
        )
        add("code", "i2", "x", np.ma.masked_equal([7, 0, 8, 9], 0), fill=-999)
        add("height", "f4", "x", np.ma.masked_equal([1, 2, 0, 4], 0), fill=1e20)
        add("cells", "f4", "y x", np.ones((3, 4)))
        add("flag", "i1", "y x", np.ones((3, 4)))
        about = {"coordinates": "name code height", "cell_measures": "area: cells"}
        about |= {"grid_mapping": "crs", "ancillary_variables": "flag"}
        add("tas", "f4", "time y x", normal(start, 6, 3, 4), **about)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("command", ["pca --share 1 --out r.nc", "factor --rank 3 --out r.npz"])
def test_what_describes_a_netcdf_variable_survives(run, form, command):
    described_netcdf("a.nc", form)
    described_netcdf("b.nc", form, start=6)
    run(f"{command} a.nc b.nc --variable tas --stride 2")
    (note,) = run(f"rebuild {command.split()[-1]} --out back.nc")["notes"]
    assert "lacks the source's variable flag" in note
    with netCDF4.Dataset("a.nc") as source, netCDF4.Dataset("back.nc") as back:
        assert back.title == "A field"
        np.testing.assert_array_equal(back["time_edges"], np.arange(0, 12, 2)[:, None] + [0, 1])
        for name in "y", "y_edges", "crs", "name", "code", "height", "cells":
            found, expected = back[name], source[name]
            assert (found.dimensions, found.dtype) == (expected.dimensions, expected.dtype)
            assert found.__dict__ == expected.__dict__
            assert found[...].tolist() == expected[...].tolist()
        for key in "coordinates", "cell_measures", "grid_mapping":
            assert back["tas"].getncattr(key) == source["tas"].getncattr(key)


def test_modes_have_the_grid_mapping_and_labels_and_another_mapping_is_named(run):
    described_netcdf("a.nc", "NETCDF4")
    described_netcdf("b.nc", "NETCDF4", start=6, meridian=15.0)
    report = run("pca a.nc b.nc --variable tas --rank 1 --out m.nc --loadings l.csv")
    assert any(note.startswith("b.nc: its grid mapping crs differs") for note in report["notes"])
    assert xr.load_dataset("m.nc", decode_coords="all").components.crs.meridian == 9
    assert Path("l.csv").read_text("utf-8").splitlines()[2].startswith("1.0,Köln,")


@pytest.mark.parametrize("name", ["NAME", "CLASS", "DIMENSION_LIST"])
def test_an_attribute_that_netcdf_4_reserves(run, name):
    field().assign_attrs({name: "kept"}).to_netcdf("in.nc", engine="scipy")
    run("pca in.nc --rank 1 --out m.nc")
    assert f"{name} is called {name}_" in run("rebuild m.nc --out back.nc")["notes"][0]
    assert opened("back.nc").attrs[f"{name}_"] == "kept"


@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 3), (0, 0)])
def test_both_transforms_of_a_scan_survive(run, codes):
    image = nibabel.Nifti1Image(normal(0, 4, 5, 6, 7), None)
    image.set_qform([[0, -2, 0, 5], [3, 0, 0, 6], [0, 0, -4, 7], [0, 0, 0, 1]], codes[0])
    image.set_sform([[2, 0.5, 0, -9], [0, 3, 0, -8], [0, 0, 4, -7], [0, 0, 0, 1]], codes[1])
    image.header["toffset"], image.header["descrip"] = 2.5, b"caf\xe9"
    image.to_filename("in.nii")
    run("pca in.nii --rank 2 --out m.npz")
    assert run("rebuild m.npz --out back.nii.gz")["notes"] == []
    source, back = (nibabel.load(name).header for name in ("in.nii", "back.nii.gz"))
    for form in "get_qform", "get_sform":
        (found, code), (expected, own_code) = (getattr(x, form)(coded=True) for x in (back, source))
        assert code == own_code
        assert not code or np.allclose(found, expected, atol=1e-5)
    assert (back["toffset"], back["descrip"]) == (2.5, b"caf\xe9")
    assert back.get_zooms() == source.get_zooms()


# Video and text


@pytest.mark.parametrize("size", [(720, 1280), (45, 63)])
def test_an_mp4_is_what_players_expect(run, size):
    colour = np.array([200, 40, 90], np.uint8)
    Image.fromarray(np.tile(colour, (*size, 1))).save("in.png")
    run("factor in.png in.png --rank 1 --out f.npz")
    notes = run("rebuild f.npz --out back.mp4")["notes"]
    assert len(notes) == size[0] % 2
    with av.open("back.mp4") as video:
        frame = next(video.decode(video=0))
        decoder = video.streams.video[0].codec_context
        assert (decoder.colorspace, decoder.color_primaries, decoder.color_trc) == (1, 1, 1)
    assert (frame.format.name, frame.height) == ("yuv420p", size[0] + size[0] % 2)
    luma = 16 + 219 / 255 * (colour @ [0.2126, 0.7152, 0.0722])  # by ITU-R BT.709
    np.testing.assert_allclose(frame.to_ndarray()[: frame.height], luma, atol=1.5)
    np.testing.assert_allclose(decoded("back.mp4")[0, -1, -1], colour, atol=3)


def times_of(path):
    with av.open(path) as video:
        return [frame.time for frame in video.decode(video=0)]


def write_timed(path, times):
    with av.open(path, "w") as video:
        stream = video.add_stream("libx264", 25, width=32, height=24, time_base=Fraction(1, 1000))
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        for time, pixels in zip(times, moving_frames(len(times)), strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = round(1000 * time), Fraction(1, 1000)
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


@pytest.mark.parametrize("command", ["pca", "factor"])
@pytest.mark.parametrize("out", ["back.mp4", "back.mkv", "back.mov", "back.png"])
def test_uneven_frames_keep_their_times(run, command, out):
    write_timed("in.mp4", times := [0, 0.5, 1, 3, 3.1, 4.4])
    for stride in 1, 2:
        run(f"{command} in.mp4 --stride {stride} --rank 1 --out r.npz")
        run(f"rebuild r.npz --out {out}")
        assert times_of(out) == pytest.approx(times[::stride], abs=2e-3)
    assert "frame times" in run("rebuild r.npz --out back.avi")["notes"][0]


def test_wide_pixels_stay_wide_and_videos_play_in_turn(run):
    write_timed("a.mp4", [0, 0.04, 0.08])
    write_timed("b.mp4", [0, 0.04, 1])
    run("factor a.mp4 b.mp4 --rank 2 --out f.npz")
    run("rebuild f.npz --out back.mp4")
    assert times_of("back.mp4") == pytest.approx([0, 0.04, 0.08, 0.12, 0.16, 1.12], abs=2e-3)
    with av.open("back.mp4") as video:
        assert video.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


def test_an_animation_keeps_its_durations(run):
    first, *others = map(Image.fromarray, moving_frames(4))
    first.save("in.gif", save_all=True, append_images=others, duration=[500, 500, 2000, 500])
    run("factor in.gif --rank 2 --out f.npz")
    run("rebuild f.npz --out back.png")
    with Image.open("back.png") as image:
        durations = [page.info["duration"] for page in ImageSequence.Iterator(image)]
    assert durations[:3] == [500, 500, 2000]


def test_a_table_has_every_digit_of_float32(run):
    u = np.array([[[12345681], [0.1], [16777215]]], "f4")
    np.savez("f.npz", u=u, s=np.ones((1, 1), "f4"), vt=np.ones((1, 1, 2), "f4"))
    run("rebuild f.npz --out back.csv")
    np.testing.assert_array_equal(np.loadtxt("back.csv", "f4", delimiter=","), u[0].repeat(2, 1))
