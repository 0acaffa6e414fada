"""TIFF as microscopes, ImageJ and GDAL write it."""

import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from lsketch.io import frame_to_matrix, read_matrices, read_rows

pytestmark = pytest.mark.quick

STACK = np.arange(1, 5 * 20 * 24 + 1).reshape(5, 20, 24)
COLOUR = np.random.default_rng(0).integers(0, 256, (20, 24, 3), dtype=np.uint8)
GREY = {"photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "u2", "i2", "i4", "u4", "f2", "f4", "f8"])
def test_every_type_and_byte_order(path, dtype, order, compression):
    tifffile.imwrite(path, STACK.astype(dtype), byteorder=order, compression=compression, **GREY)
    np.testing.assert_array_equal(list(read_matrices(path)), tifffile.imread(path), strict=True)


@pytest.mark.parametrize("options", [{"imagej": True, "byteorder": ">"}, GREY])
def test_a_stack_behind_one_directory(path, options):
    tifffile.imwrite(path, STACK.astype("u2"), truncate=True, **options)
    np.testing.assert_array_equal(read_matrices(path)[::-1], STACK[::-1])


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw", "rowsperstrip": 7}, {"tile": (16, 16)}]
)
@pytest.mark.parametrize("photometric", ["minisblack", "rgb"])
@pytest.mark.parametrize("planar", ["separate", "contig"])
def test_each_band_is_a_matrix(path, planar, photometric, options):
    bands = STACK if planar == "separate" else np.moveaxis(STACK, 0, 2)
    extras = [0] * (2 if photometric == "rgb" else 4)
    layout = {"planarconfig": planar, "photometric": photometric, "extrasamples": extras}
    tifffile.imwrite(path, bands.astype("u2"), **layout, **options)
    matrices = read_matrices(path)
    np.testing.assert_array_equal(matrices, STACK)
    assert "5 bands" in matrices.notes[0]


def test_separate_bands_are_read_one_at_a_time(path):
    bands = np.arange(200 * 100 * 100, dtype="f4").reshape(200, 100, 100)
    tifffile.imwrite(path, bands, planarconfig="separate", compression="zlib", **GREY)
    tracemalloc.start()
    corners = [a[0, 0] for a in read_matrices(path, max_bytes=2**18)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert corners == bands[:, 0, 0].tolist()
    assert peak < bands.nbytes / 4
    with pytest.raises(ValueError, match="above the limit"):
        read_matrices(path, max_bytes=1000)


def test_overviews_and_masks_are_no_frames(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(STACK[0].astype("u2"))
        tiff.write(STACK[0, ::2, ::2].astype("u2"), subfiletype=1)
        tiff.write(STACK[0] > 9, subfiletype=4, photometric="mask")
    matrices = read_matrices(path)
    np.testing.assert_array_equal(matrices, STACK[:1])
    assert "overviews" in matrices.notes[0]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("pixels", [COLOUR, COLOUR[:, :, 0]])
def test_the_orientation_is_applied(path, pixels, orientation):
    tifffile.imwrite(path, pixels, extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(pixels)
    image.getexif()[274] = orientation
    shown = np.asarray(ImageOps.exif_transpose(image))
    expected = frame_to_matrix(shown) if shown.ndim == 3 else shown
    np.testing.assert_array_equal(read_matrices(path), [expected])


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *((mode, None) for mode in ("RGB", "RGBA", "P", "CMYK", "1", "LA")),
        *((mode, "jpeg") for mode in ("RGB", "YCbCr", "L")),
        ("1", "group4"),
    ],
)
def test_pictures_read_as_pillow_shows_them(path, mode, compression):
    Image.fromarray(COLOUR).convert(mode).save(path, compression=compression)
    with Image.open(path) as image:
        is_grey = mode in ("1", "L", "LA")
        pixels = np.atleast_3d(image if is_grey else image.convert("RGB"))
    expected = pixels[:, :, 0] if is_grey else frame_to_matrix(pixels)
    np.testing.assert_array_equal(read_matrices(path), [expected])


def test_white_may_be_zero(path):
    tifffile.imwrite(path, COLOUR[:, :, 0], photometric="miniswhite")
    np.testing.assert_array_equal(read_matrices(path)[0], 255 - COLOUR[:, :, 0])


@pytest.mark.parametrize(("dtype", "nodata"), [("i2", "-9999"), ("f4", "-3.4e+38"), ("u1", "255")])
def test_nodata_follows_fill(path, dtype, nodata):
    pixels = np.array([[1, 2], [float(nodata), 4]], dtype)
    tifffile.imwrite(path, pixels, extratags=[(42113, "s", 0, nodata)])
    with pytest.raises(ValueError, match=r"\[1, 0\].*missing.*fill=0"):
        list(read_matrices(path))
    assert read_matrices(path, fill=0.5)[0].tolist() == [[1, 2], [0.5, 4]]


@pytest.mark.parametrize("options", [GREY, {"imagej": True, "truncate": True}, {"tile": (16, 16)}])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_a_file_that_is_cut_short_gives_no_fewer_frames(path, options, share):
    tifffile.imwrite(path, STACK.astype("u2"), **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut short|damaged"):
        list(read_matrices(path))


def test_an_unknown_compression_is_not_called_damage(path):
    tifffile.imwrite(path, COLOUR)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(32909)
    with pytest.raises(ValueError, match="compression PIXARLOG is not read"):
        read_matrices(path)


def test_files_from_other_tools(data_folder):
    paths = list((data_folder / "formats" / "tiff").iterdir())
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_matrices(path), tifffile.imread(path))


@pytest.mark.parametrize("factor", [1, 256, 257])
def test_a_palette_of_8_or_16_bits(path, factor):
    palette = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16)
    tifffile.imwrite(path, COLOUR[:, :, 0], colormap=factor * palette)
    np.testing.assert_array_equal(
        read_matrices(path)[0], frame_to_matrix(palette.T[COLOUR[..., 0]])
    )


@pytest.mark.parametrize(
    ("count", "options", "note"),
    [
        (5, {"imagej": True, "colormap": np.tile(256 * np.arange(256, dtype="u2"), (3, 1))}, "pal"),
        (4, {"photometric": "rgb", "planarconfig": "separate"}, "transparency"),
        (3, {"photometric": "rgb", "planarconfig": "separate"}, "planes"),
    ],
)
def test_measurements_that_look_like_a_picture(path, count, options, note):
    tifffile.imwrite(path, stack := STACK[:count].astype("u1"), **options)
    as_shown = read_matrices(path)
    assert as_shown[0].shape == (72, 20)
    assert note in as_shown.notes[0]
    assert "bands=True" in as_shown.notes[0]
    np.testing.assert_array_equal(list(read_matrices(path, bands=True)), stack, strict=True)


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *(("a.tif", mode) for mode in ("RGBA", "CMYK", "LA")),
        *(("a.png", mode) for mode in ("RGBA", "P", "LA", "L")),
    ],
)
def test_the_stored_bands_of_any_picture(tmp_path, name, mode):
    image = Image.fromarray(np.dstack([COLOUR, COLOUR[::-1, :, 0]])).convert(mode)
    image.save(tmp_path / name)
    expected = np.moveaxis(np.atleast_3d(image), 2, 0)
    np.testing.assert_array_equal(list(read_matrices(tmp_path / name, bands=True)), expected)


def test_every_band_of_a_deep_png_keeps_its_depth(tmp_path):
    pixels = np.moveaxis(STACK[:4], 0, 2).astype("u2", order="C")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(read_matrices(tmp_path / "a.png", bands=True), STACK[:4])


def test_a_series_of_stacks_gives_a_row_for_each(tmp_path):
    for time in range(2):
        tifffile.imwrite(tmp_path / f"{time}.tif", (STACK + time).astype("u2"), **GREY)
    rows = read_rows(tmp_path, flatten=True, volumes=True).load()
    np.testing.assert_array_equal(rows, [STACK.ravel(), STACK.ravel() + 1])
    with pytest.raises(ValueError, match="its 5 pages would take 4,800 bytes"):
        read_rows(tmp_path, flatten=True, volumes=True, max_bytes=4000).load()
