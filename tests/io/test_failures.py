"""A fault of the software is never reported as damage to the user's file."""

import importlib
import warnings

import av
import h5py
import numpy as np
import pytest

import lsketch
from lsketch.cli import main
from lsketch.io import read_matrices, sketch_file
from lsketch.io.formats import video
from tests.videos import moving_frames, write_video

pytestmark = pytest.mark.quick

FAULTS = {
    "keyword": (lambda *_: av.open("a.mkv", dropped=1), f"TypeError in av {av.__version__}"),
    "count": (lambda: None, "TypeError"),
    "function": (lambda *_: av.dropped, f"AttributeError in av {av.__version__}"),
    "name": (lambda *_: eval("misspelt"), "NameError"),
    "import": (lambda *_: importlib.import_module("av.dropped"), "ModuleNotFoundError"),
    "deprecation": (lambda *_: warnings.warn("old", DeprecationWarning, 1), "DeprecationWarning"),
}


@pytest.fixture(params=["video", "sketch"])
def message_with(request, tmp_path, monkeypatch, key):
    """Reads a sound file with a faulty function in its reader, and returns the error's message."""
    if request.param == "video":
        path = write_video(tmp_path / "a.mkv", moving_frames(2))
        read, place = read_matrices, (video, "_best_stream")
    else:
        lsketch.save(path := tmp_path / "a.npz", lsketch.count_sketch(key, 2, 3))
        read, place = lsketch.load, (sketch_file, "_build")

    def message(fault):
        monkeypatch.setattr(*place, fault)
        with pytest.raises(ValueError, match=f"{path.name}: .*upgrade lsketch") as caught:
            read(path)
        assert "damaged" not in str(caught.value)
        return str(caught.value)

    return message


@pytest.mark.parametrize("name", FAULTS)
def test_a_changed_interface_clears_the_file(message_with, name):
    fault, cause = FAULTS[name]
    message = message_with(fault)
    assert f"({cause}" in message
    assert "not the file" in message


@pytest.mark.parametrize("fault", [lambda *_: None + 1, lambda *_: np.ones(1).dropped])
def test_an_error_that_either_may_cause_allows_for_both(message_with, fault):
    assert "If other programs open it" in message_with(fault)


def test_a_parsers_type_error_on_a_bad_file_takes_one_line(tmp_path, capsys):
    with h5py.File(tmp_path / "a.h5", "w") as file:  # NumPy has no type for HDF5's times
        h5py.h5d.create(file.id, b"a", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((3, 4)))
    assert main(["factor", str(tmp_path / "a.h5"), "--rank=1", f"--out={tmp_path / 'b.npz'}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.h5: reading it failed (TypeError in h5py" in line
