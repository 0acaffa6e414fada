"""Writing blocks of frames as TIFF, PNG or video."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write

VIDEO_FORMATS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi"}
_LOSSLESS = (".mkv", ".avi")
_USUAL_FRAME_RATE = 25
_QUALITY = "17"  # H.264's constant rate factor, at which the loss is hard to see
_MANY_NEGATIVE = 0.002  # With this share of negative values, the frames are likely a residual.
_BIG_TIFF_BYTES = 2**32 - 2**26  # a plain TIFF must stay below 4 GiB, with room for its tags


class _Frames(NamedTuple):
    """The pictures to write, each of `shape` (height, width), or (height, width, 3) in colour."""

    pictures: Iterator[np.ndarray]
    shape: tuple[int, ...]
    counts: tuple[int, ...]
    """The lengths of the axes that count the pictures."""

    @property
    def is_colour(self) -> bool:
        return len(self.shape) == 3


def write_tiff(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    """Writes a TIFF with a page of floats for each frame, or for each slice of a volume."""
    tifffile, frames = import_extra("tifffile", "tiff"), _frames(layout, blocks)
    is_big = (
        math.prod(layout.shape) * dtype.itemsize + 400 * math.prod(frames.counts) > _BIG_TIFF_BYTES
    )
    with atomic_write(path) as file:
        # tifffile asks a file for its name, which the temporary file may not have yet.
        handle = tifffile.FileHandle(file, "wb", name=path.name)
        with tifffile.TiffWriter(handle, bigtiff=is_big, ome=False) as tiff:
            shape, space = frames.counts + frames.shape, "rgb" if frames.is_colour else "minisblack"
            tiff.write(frames.pictures, shape=shape, dtype=dtype, photometric=space)
    return []


def write_png(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    """Writes a PNG, animated if there are several frames, and of 16 bits if the source was."""
    frames, is_deep = _frames(layout, blocks), layout.dtype == "uint16"
    formats = ("gray16be", "rgb48be") if is_deep else ("gray", "rgb24")
    names = ("apng", "apng") if math.prod(frames.counts) > 1 else ("image2pipe", "png")
    return _encode(path, layout, frames, *names, formats[frames.is_colour], is_deep, {})


def write_video(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    """Writes lossless FFV1 to .mkv and .avi, and otherwise H.264, which every player shows."""
    frames, suffix, is_deep = _frames(layout, blocks), path.suffix.lower(), layout.dtype == "uint16"
    if suffix in _LOSSLESS:
        formats = ("gray16le", "gbrp16le") if is_deep else ("gray", "bgr0")
        codec, pixels, options = "ffv1", formats[frames.is_colour], {}
    else:
        is_even = frames.shape[0] % 2 == frames.shape[1] % 2 == 0
        codec, pixels = "libx264", "yuv420p" if is_even else "yuv444p"
        options = {"crf": _QUALITY, "preset": "veryfast"}
    return _encode(path, layout, frames, VIDEO_FORMATS[suffix], codec, pixels, is_deep, options)


def _frames(layout: Layout, blocks: Iterable) -> _Frames:
    piece = layout.piece_shape
    has_three_channels = layout.axes == (0,) and len(piece) == 3 and piece[-1] == 3
    axes = 3 if layout.is_colour or has_three_channels else 2
    if len(layout.shape) == axes:
        return _Frames(iter([layout.whole(blocks)]), layout.shape, ())
    pictures = (picture for block in blocks for picture in block.reshape(-1, *piece[-axes:]))
    return _Frames(
        pictures, piece[-axes:], (*(layout.shape[x] for x in layout.axes), *piece[:-axes])
    )


def _encode(
    path: Path,
    layout: Layout,
    frames: _Frames,
    container: str,
    codec: str,
    pixels: str,
    is_deep: bool,
    options: dict[str, str],
) -> list[str]:
    """Encodes the frames with FFmpeg, rounded and clipped to 8 bits, or to 16 if `is_deep`.

    `pixels` is FFmpeg's pixel format for the file. The returned notes report clipping, and a result
    that is all black.
    """
    av, dtype = import_extra("av", "video"), np.dtype("<u2" if is_deep else "u1")
    given = (("gray16le", "rgb48le") if is_deep else ("gray", "rgb24"))[frames.is_colour]
    rate = layout.labels.header.get("frame_rate", _USUAL_FRAME_RATE) / layout.options.get(
        "stride", 1
    )
    most, clipped, negative, brightest = np.iinfo(dtype).max, 0, 0, 0
    try:
        with atomic_write(path) as file, av.open(file, "w", format=container) as output:
            stream = output.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
            encoder = stream.codec_context
            encoder.height, encoder.width, encoder.pix_fmt = *frames.shape[:2], pixels
            for picture in frames.pictures:
                rounded = np.rint(picture)
                kept = np.fmin(np.fmax(rounded, 0), most)  # these also make a NaN zero
                clipped += int(np.count_nonzero(kept != rounded))
                negative += int(np.count_nonzero(rounded < 0))
                brightest = max(brightest, kept.max())
                frame = av.VideoFrame.from_ndarray(kept.astype(dtype, order="C"), given)
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise ValueError(f"Cannot encode {path} ({error.strerror}): name a .tif file.") from error
    notes = []
    if clipped:
        share = clipped / math.prod(layout.shape)
        notes.append(f"clipped {clipped:,} values ({share:.2%}) to 0 to {most}; .tif keeps them.")
    if negative > _MANY_NEGATIVE * math.prod(layout.shape):
        notes.append("for a foreground that is darker too, use 'lsketch project --absolute'.")
    if brightest <= 1 and not layout.dtype.startswith("uint"):
        notes.append(f"it is black, as white is {most} and no value is above 1; .tif keeps them.")
    return notes
