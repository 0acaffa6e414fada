"""Video frames as matrices."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lsketch.core.checks import check_count
from lsketch.core.extras import import_extra


def frame_to_matrix(frame: np.ndarray) -> np.ndarray:
    """An RGB frame (height, width, 3) as the matrix (3 * width, height) that the papers use."""
    return frame.reshape(len(frame), -1).T


def matrix_to_frame(matrix: np.ndarray) -> np.ndarray:
    """The inverse of `frame_to_matrix`."""
    return matrix.T.reshape(matrix.shape[1], -1, 3)


def read_video(path: str | os.PathLike, *, stride: int = 1) -> Iterator[np.ndarray]:
    """Yields every `stride`-th frame of a video file as a uint8 matrix, decoding as it goes."""
    stride = check_count("stride", stride)
    av = import_extra("av", "video")
    # Given a name, FFmpeg would take some for URLs or patterns.
    with Path(path).open("rb") as file:
        try:
            with av.open(file) as container:
                if not container.streams.video:
                    raise ValueError(f"{path} has no video stream: name a video file.")
                for frame in itertools.islice(container.decode(video=0), 0, None, stride):
                    yield frame_to_matrix(frame.to_ndarray(format="rgb24"))
        except (av.FFmpegError, OSError) as error:
            raise ValueError(f"{path} is damaged or is not a video ({error}).") from error
