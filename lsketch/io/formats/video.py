"""Video, with a matrix for each frame."""

import contextlib
import itertools
import math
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
    """Counts the frames by a quick decoding, since headers are often missing or wrong.

    For one pass, it counts the packets instead, which takes no time and is nearly always right.
    """
    is_guessed = file.shared.may_guess_counts
    most = file.options.limit and file.options.limit * file.options.stride
    with _open(file, skip_loop_filter="all", skip_idct="all") as stream:
        frames = _frames(file, stream)
        if (first := next(frames, None)) is None:
            raise file.error("no matrix: the video has no frame.")
        shape = _matrix(first, _new_converter()).shape
        if not is_guessed:
            count = 1 + sum(1 for _ in itertools.islice(frames, most and most - 1))
    if is_guessed:
        with _open(file) as stream:
            packets = (x for x in stream.container.demux(stream) if x.size and not x.is_discard)
            count = max(sum(1 for _ in itertools.islice(packets, most)), 1)

    def read(indices: Iterable[Index]) -> Iterator[np.ndarray]:
        with contextlib.ExitStack() as stack:
            place, converter = None, _new_converter()
            for wanted, *_ in indices:
                assert isinstance(wanted, int)
                if place is None or wanted < place:  # seeking is not exact, so it starts again
                    stack.close()
                    frames, place = _frames(file, stack.enter_context(_open(file))), 0
                frame = next(itertools.islice(frames, wanted - place, None), None)
                if frame is None and is_guessed:
                    return
                if frame is None or frame.is_corrupt:
                    raise file.error(f"frame {wanted} is damaged: stop before it, or re-encode.")
                place = wanted + 1
                yield _matrix(frame, converter)

    return [Stored((count, *shape), read, is_pages=True, is_guessed=is_guessed)]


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


def _frames(file: InputFile, stream: Any) -> Iterator[Any]:
    """Decodes the frames. At their end, it notes if the header announced more."""
    count, earliest, latest = 0, math.inf, -math.inf
    for frame in stream.container.decode(stream):
        count += 1
        earliest, latest = min(earliest, frame.time or 0), max(latest, frame.time or 0)
        yield frame
    if not count:
        return
    announced, last = (stream.container.duration or 0) / 1e6, latest - earliest
    if stream.frames > count:
        file.note(f"its header announces {stream.frames} frames, but it has {count}.")
    elif not stream.frames and announced > last + 2 * last / count + 0.5:
        file.note(f"its header announces {announced:.1f} s, but its frames end at {last:.1f} s.")


def _new_converter() -> Any:
    """One converter serves all frames: each frame's own would be set up anew."""
    return import_extra("av.video.reformatter", "video").VideoReformatter()


def _matrix(frame: Any, converter: Any) -> np.ndarray:
    is_deep = frame.format.components[0].bits > 8
    rgb = converter.reformat(frame, format="rgb48le" if is_deep else "rgb24", threads=1)
    return frame_to_matrix(rgb.to_ndarray())
