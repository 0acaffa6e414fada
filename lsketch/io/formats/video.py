"""Video, with a matrix for each frame."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.images import frame_to_matrix
from lsketch.io.input_file import Index, InputFile, Stored

# FFmpeg goes by content, and would follow a playlist to other files and to URLs.
_CONTAINERS = "mov,matroska,avi,mpeg,mpegts,mpegvideo,asf"
_BYTES_PER_PIXEL = 8


def open_video(file: InputFile) -> list[Stored]:
    """Counts the frames by a quick decoding, since headers are often missing or wrong."""
    most = file.options.limit and file.options.limit * file.options.stride
    with _open(file, skip_loop_filter="all", skip_idct="all") as stream:
        times: list[float] = []
        shape = (0, 0)
        for frame in itertools.islice(stream.container.decode(stream), most):
            shape = shape if times else _matrix(frame).shape
            times.append(frame.time or 0)
        if not times:
            raise file.error("no matrix: the video has no frame.")
        if len(times) != most:
            _check_end(file, stream, times)

    def read(indices: Iterable[Index]) -> Iterator[np.ndarray]:
        with contextlib.ExitStack() as stack:
            place = len(times)
            for wanted, *_ in indices:
                assert isinstance(wanted, int)
                if wanted < place:  # seeking is not exact, so going back starts again
                    stack.close()
                    stream, place = stack.enter_context(_open(file)), 0
                    frames = stream.container.decode(stream)
                frame = next(itertools.islice(frames, wanted - place, None), None)
                if frame is None or frame.is_corrupt:
                    raise file.error(f"frame {wanted} is damaged: stop before it, or re-encode.")
                place = wanted + 1
                yield _matrix(frame)

    return [Stored((len(times), *shape), read, is_pages=True)]


@contextlib.contextmanager
def _open(file: InputFile, **decoding: str) -> Iterator[Any]:
    av = import_extra("av", "video")
    limit = {"max_pixels": str(min(file.options.max_bytes // _BYTES_PER_PIXEL, 2**31 - 1))}
    # Given a name, FFmpeg would take some for URLs or patterns.
    with (
        file.path.open("rb") as data,
        av.open(data, options=limit, container_options={"format_whitelist": _CONTAINERS}) as video,
    ):
        if not video.streams.video:
            raise file.error("no matrix: it has no video stream.")
        stream = video.streams.video[0]
        size = f"a frame of {stream.height} x {stream.width}"
        file.check_bytes(_BYTES_PER_PIXEL * stream.height * stream.width, size)
        stream.codec_context.options = limit | decoding
        yield stream


def _check_end(file: InputFile, stream: Any, times: list[float]) -> None:
    announced, last = (stream.container.duration or 0) / 1e6, max(times) - min(times)
    if stream.frames > len(times):
        file.note(f"its header announces {stream.frames} frames, but it has {len(times)}.")
    elif not stream.frames and announced > last + 2 * last / len(times) + 0.5:
        file.note(f"its header announces {announced:.1f} s, but its frames end at {last:.1f} s.")


def _matrix(frame: Any) -> np.ndarray:
    is_deep = frame.format.components[0].bits > 8
    return frame_to_matrix(frame.to_ndarray(format="rgb48le" if is_deep else "rgb24"))
