"""Videos whose colours are tagged in rare ways."""

import av
import numpy as np
import pytest

from lsketch.io import read_matrices


def write_grey(path, **tags):
    frame = av.VideoFrame.from_ndarray(np.full((3, 24, 32), 128, np.uint8), format="yuv444p")
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", rate=10)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = 24, 32, "yuv444p"
        for name, value in tags.items():
            setattr(encoder, name, value)
            setattr(frame, name, value)
        container.mux([*stream.encode(frame), *stream.encode()])
    return path


@pytest.mark.parametrize("transfer", [9, 10])
def test_a_logarithmic_transfer_is_read_as_it_is_stored(tmp_path, transfer):
    (frame,) = read_matrices(write_grey(tmp_path / "a.mkv", color_trc=transfer))
    np.testing.assert_allclose(frame, (128 - 16) * 255 / 219, atol=1)


@pytest.mark.parametrize(("number", "name"), [(8, "YCgCo"), (14, "ICtCp")])
def test_a_colour_space_that_cannot_be_converted_is_named(tmp_path, number, name):
    with pytest.raises(ValueError, match=rf"cannot convert its colour space \({name}\)"):
        read_matrices(write_grey(tmp_path / "a.mkv", colorspace=number))


def test_a_video_has_no_stored_bands(tmp_path):
    with pytest.raises(ValueError, match="leave bands=True out"):
        read_matrices(write_grey(tmp_path / "a.mkv"), bands=True)
