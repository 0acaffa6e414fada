"""Reading once, and writing each byte once."""

import io
import zipfile

import av
import numpy as np
import pytest

from lsketch.io import read_matrices
from lsketch.io.formats import video
from lsketch.io.reading import OnePass
from lsketch.io.writing.stacked_arrays import StackedArrays
from tests.reference import normal
from tests.videos import moving_frames, write_video


@pytest.mark.parametrize("options", [{}, {"stride": 3}, {"limit": 9}, {"stride": 2, "limit": 3}])
@pytest.mark.parametrize("names", [["a.mkv"], ["a.mkv", "b.npy", "c.mkv"]])
def test_one_pass_gives_what_read_matrices_does(tmp_path, names, options):
    write_video(tmp_path / "a.mkv", moving_frames(7))
    np.save(tmp_path / "b.npy", normal(0, 4, 96, 24))
    write_video(tmp_path / "c.mkv", 255 - moving_frames(5))
    paths = [tmp_path / name for name in names]
    expected, found = read_matrices(paths, **options), OnePass(paths, **options)
    np.testing.assert_array_equal(list(found), list(expected))
    assert found.expected == len(expected)
    assert [*map(found.origin, range(len(expected)))] == [
        *map(expected.origin, range(len(expected)))
    ]


def test_a_video_is_decoded_once(tmp_path, monkeypatch):
    decoded, frames = [], video._frames
    monkeypatch.setattr(video, "_frames", lambda *x: (decoded.append(1) or f for f in frames(*x)))
    assert len(list(OnePass(write_video(tmp_path / "a.mkv", moving_frames(20))))) == 20
    assert len(decoded) == 21  # the first gives the shape


def test_packets_that_give_no_frame_make_the_count_only_a_guess(tmp_path):
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("libx264", rate=10, options={"g": "6", "bf": "0"})
        encoder = stream.codec_context
        encoder.height, encoder.width = 24, 32
        frames = [av.VideoFrame.from_ndarray(frame, format="rgb24") for frame in moving_frames(14)]
        packets = [packet for frame in [*frames, None] for packet in stream.encode(frame)]
        container.mux(packets[2:])  # it starts after a key frame
    found = OnePass(tmp_path / "a.mkv")
    matrices = list(found)
    assert found.expected > len(matrices)
    np.testing.assert_array_equal(matrices, list(read_matrices(tmp_path / "a.mkv")))


class Counting(io.BytesIO):
    written = 0

    def write(self, data):
        self.written += (count := super().write(data))
        return count


@pytest.mark.parametrize("expected", [0, 2, 7, 50])
def test_stacked_arrays_whatever_the_expected_count(tmp_path, expected):
    arrays, file = {"u": normal(0, 7, 300, 4), "error": np.arange(7.0)}, Counting()
    archive = StackedArrays(file, expected, tmp_path)
    for index in range(7):
        archive.append({name: array[index] for name, array in arrays.items()})
    assert archive.finish() == {"u": (7, 300, 4), "error": (7,)}
    assert zipfile.ZipFile(file).testzip() is None
    file.seek(0)
    np.testing.assert_equal(dict(np.load(file)), arrays)
    assert len(file.getvalue()) < arrays["u"].nbytes + 1000
    assert expected != 7 or file.written < len(file.getvalue()) + 200
