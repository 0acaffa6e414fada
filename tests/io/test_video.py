import sys

import numpy as np
import pytest

from lsketch.io import example_matrices, examples
from lsketch.io.video import matrix_to_frame, read_video
from tests.videos import moving_frames, write_video


def test_frames_come_back_as_the_papers_matrices(tmp_path):
    frames = moving_frames(7)
    matrices = list(read_video(write_video(tmp_path / "a: b%d.mkv", frames), stride=3))
    assert len(matrices) == 3
    for matrix, frame in zip(matrices, frames[::3], strict=True):
        np.testing.assert_array_equal(matrix[3 * 5 + 2], frame[:, 5, 2])
        np.testing.assert_array_equal(matrix_to_frame(matrix), frame)


@pytest.mark.parametrize("contents", [b"", b"1,2\n3,4\n"])
def test_a_file_that_is_no_video(tmp_path, contents):
    (tmp_path / "clip.mp4").write_bytes(contents)
    with pytest.raises(ValueError, match="not a video"):
        next(read_video(tmp_path / "clip.mp4"))


@pytest.mark.parametrize(
    ("name", "count", "shape", "dtype"),
    [("bunny", 132, (3840, 720), np.uint8), ("pines", 200, (145, 145), np.uint16)],
)
def test_examples(name, count, shape, dtype):
    matrices = example_matrices(name)
    assert (len(matrices), matrices[0].shape, matrices[0].dtype) == (count, shape, dtype)
    assert not {"skvideo", "tensorly"} & set(sys.modules)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ImportError, match=r"av is missing.*\[video\]"):
        example_matrices("bunny")
    monkeypatch.setitem(examples.EXAMPLES, "pines", ("not-installed", "pines.npy"))
    with pytest.raises(ImportError, match=r"\[data\]"):
        example_matrices("pines")
