import struct
import sys
import zlib

import av
import numpy as np
import pytest
from PIL import Image, ImageOps

from lsketch.io import example_matrices, examples, matrix_to_frame, read_matrices
from lsketch.io.reading import OnePass
from tests.videos import moving_frames, write_video

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
DEEP_COLOUR = RNG.integers(0, 2**16, (6, 8, 3), dtype=np.uint16)


def test_frames_come_back_as_the_papers_matrices(tmp_path):
    frames = moving_frames(7)
    matrices = read_matrices(write_video(tmp_path / "a: b%d.MKV", frames), stride=3)
    assert len(matrices) == 3
    for matrix, frame in zip(matrices, frames[::3], strict=True):
        np.testing.assert_array_equal(matrix[3 * 5 + 2], frame[:, 5, 2])
    np.testing.assert_array_equal(
        list(map(matrix_to_frame, matrices[[2, 0, 0]])), frames[[6, 0, 0]]
    )


def test_a_video_that_is_cut_short_is_noted(tmp_path):
    path = write_video(tmp_path / "clip.mkv", moving_frames(40))
    assert read_matrices(path).notes == []
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "announces 4.0 s" in read_matrices(path).notes[0]


def test_a_playlist_is_not_followed(tmp_path):
    write_video(tmp_path / "other.mkv", moving_frames(2))
    (tmp_path / "clip.mp4").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(ValueError, match="not what its extension says"):
        read_matrices(tmp_path / "clip.mp4")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("a.png", np.uint8),
        ("a.PNG", np.uint16),
        ("a.bmp", np.uint8),
        ("a.tif", np.uint16),
        ("a.tif", ">u2"),
        ("a.tiff", np.int32),
        ("a.tif", np.float32),
    ],
)
def test_a_grey_image_is_its_own_matrix(tmp_path, name, dtype):
    pixels = (RNG.random((6, 8)) * (255 if dtype is np.uint8 else 65535)).astype(dtype)
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(read_matrices(tmp_path / name), [pixels])


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_each_page_is_a_matrix(tmp_path, compression):
    pages = RNG.integers(0, 2**16, (5, 6, 8), dtype=np.uint16)
    first, *rest = map(Image.fromarray, pages)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    np.testing.assert_array_equal(read_matrices(tmp_path / "a.tif", stride=2), pages[::2])
    with pytest.raises(ValueError, match="axis=1 does not fit frames or pages"):
        read_matrices(tmp_path / "a.tif", axis=1)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
def test_a_colour_image_is_laid_out_as_a_frame(tmp_path, mode):
    image = Image.fromarray(moving_frames(1)[0]).convert(mode)
    image.save(tmp_path / "a.png")
    matrices = read_matrices(tmp_path / "a.png")
    np.testing.assert_array_equal(matrix_to_frame(matrices[0]), image.convert("RGB"))
    assert ("transparency" in str(matrices.notes)) == (mode == "RGBA")


@pytest.mark.parametrize(
    ("codec", "pixels", "options"),
    [
        ("png", "rgb48be", {}),
        ("tiff", "rgb48le", {"compression_algo": "raw"}),
        ("tiff", "rgb48le", {"compression_algo": "lzw"}),
    ],
)
def test_sixteen_bit_colour_keeps_its_low_bytes(tmp_path, codec, pixels, options):
    encoder = av.CodecContext.create(codec, "w")
    encoder.height, encoder.width, encoder.pix_fmt, encoder.options = 6, 8, pixels, options
    packets = encoder.encode(av.VideoFrame.from_ndarray(DEEP_COLOUR, format=pixels))
    (path := tmp_path / f"a.{codec}").write_bytes(b"".join(map(bytes, packets + encoder.encode())))
    np.testing.assert_array_equal(matrix_to_frame(read_matrices(path)[0]), DEEP_COLOUR)


def test_a_picture_that_claims_too_much(tmp_path):
    Image.new("L", (1, 1)).save(path := tmp_path / "a.png")
    header = b"IHDR" + struct.pack(">IIBBBBB", 10**5, 10**5, 8, 0, 0, 0, 0)
    data = path.read_bytes()
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(ValueError, match="limit"):
        read_matrices(path)
    with pytest.raises(ValueError, match="above the limit"):
        read_matrices(write_video(tmp_path / "a.mkv", moving_frames(2)), max_bytes=1000)


@pytest.mark.parametrize(
    ("name", "count", "shape", "dtype"),
    [("bunny", 132, (3840, 720), np.uint8), ("pines", 200, (145, 145), np.uint16)],
)
def test_examples(name, count, shape, dtype):
    matrices = example_matrices(name)
    assert (len(matrices), matrices[0].shape, matrices[0].dtype) == (count, shape, dtype)
    assert matrices.notes == []
    assert not {"skvideo", "tensorly"} & set(sys.modules)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ImportError, match=r"av is missing.*\[video\]"):
        example_matrices("bunny")
    absent = examples.EXAMPLES["pines"]._replace(package="not-installed")
    monkeypatch.setitem(examples.EXAMPLES, "pines", absent)
    with pytest.raises(ImportError, match=r"\[data\]"):
        example_matrices("pines")


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_turned_only_on_request(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(moving_frames(1)[0]).save(path := tmp_path / name, exif=exif)
    stored, upright = read_matrices(path), read_matrices(path, upright=True)
    with Image.open(path) as image:
        np.testing.assert_array_equal(matrix_to_frame(stored[0]), image)
        np.testing.assert_array_equal(matrix_to_frame(upright[0]), ImageOps.exif_transpose(image))
    assert ("upright=True" in str(stored.notes), upright.notes) == (orientation > 1, [])


def test_a_photos_preview_is_no_frame(tmp_path):
    photo = Image.fromarray(moving_frames(1)[0])
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[photo.reduce(2)])
    matrices = read_matrices(tmp_path / "a.jpg")
    assert [a.shape for a in matrices] == [(96, 24)]
    assert "previews" in matrices.notes[0]


def write_streams(path, clips, rotation=0, is_mirrored=False, title="clip"):
    with av.open(path, "w") as container:
        container.metadata["title"] = title
        streams = [container.add_stream("png", rate=10) for _ in clips]
        for stream, frames in zip(streams, clips, strict=True):
            encoder = stream.codec_context
            encoder.height, encoder.width, encoder.pix_fmt = *frames.shape[1:3], "rgb24"
            stream.set_display_rotation(rotation, hflip=is_mirrored)
        for stream, frames in zip(streams, clips, strict=True):
            for frame in frames:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
            container.mux(stream.encode())
    return path


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("quarters", range(4))
def test_a_video_is_turned_only_on_request(tmp_path, quarters, is_mirrored):
    frames = moving_frames(3)
    path = write_streams(tmp_path / "a.mov", [frames], 90 * quarters, is_mirrored)
    stored = read_matrices(path)
    np.testing.assert_array_equal(list(map(matrix_to_frame, stored)), frames)
    assert ("upright=True" in str(stored.notes)) == bool(quarters or is_mirrored)
    shown = np.rot90(frames, quarters, (1, 2))[:, :, :: -1 if is_mirrored else 1]
    for read in (read_matrices, OnePass):
        np.testing.assert_array_equal(list(map(matrix_to_frame, read(path, upright=True))), shown)


def test_a_slanted_video_is_not_turned(tmp_path):
    path = write_streams(tmp_path / "a.mov", [moving_frames(2)], rotation=30)
    with pytest.raises(ValueError, match="no multiple of 90"):
        read_matrices(path, upright=True)


def test_the_best_stream_is_read_whatever_the_titles_code_page(tmp_path):
    frames = moving_frames(3)
    path = write_streams(tmp_path / "a.avi", [frames[:, :8, :8].copy(), frames], title="cafe")
    path.write_bytes(path.read_bytes().replace(b"cafe", "café".encode("latin-1")))
    matrices = read_matrices(path)
    np.testing.assert_array_equal(list(map(matrix_to_frame, matrices)), frames)
    assert "read stream 1" in matrices.notes[0]


@pytest.mark.parametrize(("name", "quarters"), [("rotated_90.mp4", -1), ("latin1_title.avi", 0)])
def test_videos_from_other_tools(data_folder, name, quarters):
    path = data_folder / "formats" / "video" / name
    leniency = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}
    with av.open(path, **leniency) as container:
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    np.testing.assert_array_equal(list(map(matrix_to_frame, read_matrices(path))), frames)
    upright = list(map(matrix_to_frame, read_matrices(path, upright=True)))
    np.testing.assert_array_equal(upright, np.rot90(frames, quarters, (1, 2)))
