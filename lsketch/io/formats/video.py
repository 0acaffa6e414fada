"""Video, with a matrix for each frame."""

import contextlib
import errno
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats import images
from lsketch.io.input_file import Index, InputFile, Stored

# Only these containers are opened. FFmpeg detects a format by its content, and would follow a
# playlist to other files and to URLs.
_CONTAINERS = "mov,matroska,avi,mpeg,mpegts,mpegvideo,asf"
# Colour spaces that FFmpeg may fail to convert, by their numbers in ITU-T H.273.
_RARE_COLOUR_SPACES = {8: "YCgCo", 10: "BT.2020 with constant luminance", 14: "ICtCp"}
_UNSPECIFIED = 2  # the number of a colour tag that says nothing; BT.709's is 1
_REORDERED = 16  # Packets may come this many places before or after their frames.
_PIXELS_OF_8K = 8192 * 4352
_SLACK_SECONDS = 0.5  # a header may overstate the duration by this and two frames, without a note


def open_video(file: InputFile) -> list[Stored]:
    """The video as a collection of frames.

    Headers often lack the number of frames or give it wrongly, so the frames are counted by a quick
    decoding. Where an estimate will do (`Shared.may_guess_counts`), the packets are counted
    instead, which is far quicker and nearly always right.
    """
    if file.options.bands:
        raise file.error(f"a video is read as RGB: leave {file.options.say('bands', True)} out.")
    is_guessed = file.shared.may_guess_counts
    most = file.options.limit * file.options.stride if file.options.limit else None
    with _open(file, skip_loop_filter="all", skip_idct="all") as stream:
        frames = _frames(file, stream)
        first = next(frames, None)
        if first is None:
            raise file.error("no matrix: the video has no frame.")
        orientation = _orientation(file, first)
        shape = _matrix(file, first, _new_converter(), orientation).shape
        header = _header(file, stream, first)
        if not is_guessed:
            times = [x.time for x in itertools.islice(itertools.chain([first], frames), most)]
    if is_guessed:
        with _open(file) as stream:
            packets = stream.container.demux(stream)
            shown = (packet for packet in packets if packet.size and not packet.is_discard)
            times = [
                x.pts and float(x.pts * x.time_base)
                for x in itertools.islice(shown, most and most + _REORDERED)
            ] or [None]
    header |= images.uneven_times(times, most, header.get("frame_rate"))
    read = functools.partial(_read, file, orientation, is_guessed)
    about: dict = {"is_pages": True, "is_guessed": is_guessed, "is_colour": True, "header": header}
    return [Stored((len(times[:most]), *shape), read, **about)]


def _header(file: InputFile, stream: Any, first: Any) -> dict[str, Any]:
    """The fields of `Labels.header` that a video has."""
    decoder, header = stream.codec_context, dict[str, Any]()
    if stream.guessed_rate:
        header["frame_rate"] = float(stream.guessed_rate)
    if stream.sample_aspect_ratio not in (None, 0, 1):
        is_turned = file.options.upright and first.rotation % 180
        header["pixel_aspect"] = float(stream.sample_aspect_ratio) ** (-1 if is_turned else 1)
    tags = [int(decoder.color_primaries), int(decoder.color_trc)]
    if max(tags) > _UNSPECIFIED:
        header["colour_tags"] = tags
    is_rotated = first.rotation and not file.options.upright
    others = {"sound": stream.container.streams.audio, "rotation": is_rotated}
    return header | {"left_out": [name for name, is_there in others.items() if is_there]}


def _read(
    file: InputFile, orientation: int, is_guessed: bool, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with contextlib.ExitStack() as stack:
        converter = _new_converter()
        next_number = None  # of the frame that the decoder gives next
        for wanted, *_ in indices:
            assert isinstance(wanted, int)
            if next_number is None or wanted < next_number:  # seeking is inexact, so start again
                stack.close()
                frames = _frames(file, stack.enter_context(_open(file)))
                next_number = 0
            frame = next(itertools.islice(frames, wanted - next_number, None), None)
            if frame is None and is_guessed:
                return
            if frame is None or frame.is_corrupt:
                raise file.error(f"frame {wanted} is damaged: stop before it, or re-encode.")
            next_number = wanted + 1
            images.check_size(file, frame, "frame")
            yield _matrix(file, frame, converter, orientation)


@contextlib.contextmanager
def _open(file: InputFile, **decoding: str) -> Iterator[Any]:
    av = import_extra("av", "video")
    # FFmpeg reports a frame above max_pixels as damage. So its limit is set above our own check,
    # and only catches frames that grow midway.
    most_pixels = max(2 * file.options.max_bytes // images.BYTES_PER_PIXEL, _PIXELS_OF_8K)
    limit = {"max_pixels": str(min(most_pixels, 2**31 - 1))}
    # A title may be in any code page. PyAV 19 allows for that itself, and has no such option.
    leniency = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
    # Given a name, FFmpeg would take some for URLs or patterns.
    with (
        file.path.open("rb") as data,
        av.open(
            data, options=limit, container_options={"format_whitelist": _CONTAINERS}, **leniency
        ) as video,
    ):
        stream = _best_stream(file, video)
        images.check_size(file, stream.codec_context, "frame")
        stream.codec_context.options = limit | decoding
        yield stream


def _best_stream(file: InputFile, video: Any) -> Any:
    """The video stream with the largest frames, stills last. Among equals, FFmpeg chooses."""
    if not video.streams.video:
        raise file.error("no matrix: it has no video stream.")
    streams = [stream for stream in video.streams.video if stream.codec_context]
    if not streams:
        raise file.error("FFmpeg has no decoder for its video: re-encode it, for example as H.264.")
    preferred = video.streams.best("video")

    def merit(stream: Any) -> tuple[bool, int, bool]:
        is_still = stream.frames == 1 or stream.disposition.attached_pic in stream.disposition
        pixels = stream.codec_context.height * stream.codec_context.width
        return not is_still, pixels, stream is preferred

    best = max(streams, key=merit)
    if len(video.streams.video) > 1:
        decoder = best.codec_context
        file.note(
            f"read stream {best.index}, of {decoder.height} x {decoder.width}, the best of its "
            f"{len(video.streams.video)} video streams."
        )
    return best


def _orientation(file: InputFile, frame: Any) -> int:
    display = frame.side_data.get("DISPLAYMATRIX")
    code = (
        images.AS_STORED
        if display is None
        else images.orientation_of_display_matrix(bytes(display))
    )
    if code is not None:
        return images.orientation_to_apply(file, code)
    slant = f"a player turns it by {frame.rotation} degrees, which is no multiple of 90"
    if file.options.upright:
        raise file.error(f"{slant}: leave {file.options.say('upright', True)} out.")
    file.note(f"read it as stored, but {slant}.")
    return images.AS_STORED


def _frames(file: InputFile, stream: Any) -> Iterator[Any]:
    """Yields the decoded frames, and at their end notes if the header announced more."""
    count = 0
    earliest, latest = math.inf, -math.inf
    for frame in stream.container.decode(stream):
        count += 1
        earliest = min(earliest, frame.time or 0)
        latest = max(latest, frame.time or 0)
        yield frame
    if not count:
        return
    announced = (stream.container.duration or 0) / 1e6  # from microseconds
    last = latest - earliest
    if stream.frames > count:
        file.note(f"its header announces {stream.frames} frames, but it has {count}.")
    elif not stream.frames and announced > last + 2 * last / count + _SLACK_SECONDS:
        file.note(f"its header announces {announced:.1f} s, but its frames end at {last:.1f} s.")


def _new_converter() -> Any:
    """A converter to RGB, to be shared by all frames: a frame's own is set up anew each time."""
    return import_extra("av.video.reformatter", "video").VideoReformatter()


def _matrix(file: InputFile, frame: Any, converter: Any, orientation: int) -> np.ndarray:
    is_deep = frame.format.components[0].bits > 8
    try:
        rgb = converter.reformat(frame, format="rgb48le" if is_deep else "rgb24", threads=1)
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
            raise
        space = _RARE_COLOUR_SPACES.get(frame.colorspace, f"number {frame.colorspace}")
        raise file.error(
            f"FFmpeg cannot convert its colour space ({space}) to RGB: export it as BT.709."
        ) from None
    return images.frame_to_matrix(images.turned(rgb.to_ndarray(), orientation))
