"""Writing blocks of frames as TIFF, PNG or video."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.tiff import GEOTIFF_TAGS, NODATA_TAG
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write

VIDEO_FORMATS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi"}
_LOSSLESS = (".mkv", ".avi")
_USUAL_FRAME_RATE = 25
_QUALITY = "17"  # H.264's constant rate factor, at which the loss is hard to see
_SUBSAMPLED = "yuv420p"
_BT709, _LIMITED_RANGE = 1, 1  # FFmpeg's numbers for the colours that players assume
_TICK = Fraction(1, 60_000)  # seconds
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
    options, kept = _tiff_metadata(layout, frames, dtype, is_big)
    with atomic_write(path) as file:
        # tifffile asks a file for its name, which the temporary file may not have yet.
        handle = tifffile.FileHandle(file, "wb", name=path.name)
        is_imagej = "calibration" in kept
        with tifffile.TiffWriter(handle, bigtiff=is_big, ome=False, imagej=is_imagej) as tiff:
            shape, space = frames.counts + frames.shape, "rgb" if frames.is_colour else "minisblack"
            pictures = (picture.astype(dtype).tobytes() for picture in frames.pictures)
            tiff.write(pictures, shape=shape, dtype=dtype, photometric=space, **options)
    return layout.lost_labels(*kept)


def _tiff_metadata(
    layout: Layout, frames: _Frames, dtype: np.dtype, is_big: bool
) -> tuple[dict[str, Any], list[str]]:
    """The options of tifffile that write the source's header, and the fields that they keep."""
    header, stride = layout.labels.header, layout.options.get("stride", 1)
    options: dict[str, Any] = {"metadata": {}}
    kept = []
    has_whole_pictures = not (layout.has_lines and stride > 1) and "upright" not in layout.options
    if has_whole_pictures and "geotiff" in header and header["size"] == list(frames.shape[:2]):
        tags = [(int(code), value) for code, value in header["geotiff"].items()]
        options["extratags"] = [(NODATA_TAG, "s", 0, "nan", False)] + [
            (code, GEOTIFF_TAGS[code], len(x), x.encode() if isinstance(x, str) else x, False)
            for code, x in tags
        ]
        if header["has_bands"] and len(frames.counts) == 1 and 1 < frames.counts[0] < 2**16:
            options["planarconfig"] = "separate"
        kept.append("geotiff")
    if has_whole_pictures and "resolution" in header:
        *options["resolution"], options["resolutionunit"] = header["resolution"]
        kept.append("resolution")
    axes = header.get("axes", "YX")
    if len(axes) != len(frames.counts) + 2 or max(layout.axes, default=-1) >= len(axes) - 2:
        return options, kept
    axes = "".join(axes[axis] for axis in layout.axes) + "".join(layout.of_piece(tuple(axes)))
    options["metadata"]["axes"] = axes + "S" * frames.is_colour
    kept.append("axes")
    # ImageJ's own format holds only grey float32, and less than 4 GiB.
    fits_imagej = dtype == np.float32 and not (frames.is_colour or is_big)
    if "calibration" in header and fits_imagej and axes == header.get("axes", "YX"):
        stretched = {"T": {"finterval": stride, "fps": 1 / stride}, "Z": {"spacing": stride}}
        for key, value in header["calibration"].items():
            factor = stretched.get(axes[0], {}).get(key, 1)
            options["metadata"][key] = value if isinstance(value, str) else value * factor
        kept.append("calibration")
    return options, kept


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
        codec, pixels, options = "libx264", _SUBSAMPLED, {"crf": _QUALITY, "preset": "veryfast"}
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


def _timing(layout: Layout, count: int, container: str) -> tuple[float, list[float]]:
    """The frame rate, and each frame's time if they are uneven and the container can say so."""
    header, stride = layout.labels.header, layout.options.get("stride", 1)
    rate = header.get("frame_rate", _USUAL_FRAME_RATE) / stride
    times = header.get("frame_times", [])[::stride][:count]
    return rate, times if len(times) == count and container != "avi" else []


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
    header, (height, width) = layout.labels.header, frames.shape[:2]
    rate, times = _timing(layout, math.prod(frames.counts), container)
    kept_fields = ["frame_rate", *(["frame_times"] if times else [])]
    # Players need subsampled colour, in which two by two pixels share a value.
    is_subsampled = pixels == _SUBSAMPLED
    padding = [(0, is_subsampled * length % 2) for length in (height, width)]
    most, clipped, negative, brightest = np.iinfo(dtype).max, 0, 0, 0
    try:
        with atomic_write(path) as file, av.open(file, "w", format=container) as output:
            stream = output.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
            encoder, converter = stream.codec_context, av.video.reformatter.VideoReformatter()
            encoder.height, encoder.width = height + padding[0][1], width + padding[1][1]
            encoder.pix_fmt = pixels
            if times:
                encoder.time_base = stream.time_base = _TICK
            if is_subsampled:
                encoder.colorspace, encoder.color_range = _BT709, _LIMITED_RANGE
                tags = header.get("colour_tags", (_BT709, _BT709))
                encoder.color_primaries, encoder.color_trc = tags
                aspect = Fraction(header.get("pixel_aspect", 1)).limit_denominator(1000)
                encoder.sample_aspect_ratio = aspect
                kept_fields += ["colour_tags", "pixel_aspect"]
            for number, picture in enumerate(frames.pictures):
                rounded = np.rint(picture)
                kept = np.fmin(np.fmax(rounded, 0), most)  # these also make a NaN zero
                clipped += int(np.count_nonzero(kept != rounded))
                negative += int(np.count_nonzero(rounded < 0))
                brightest = max(brightest, kept.max())
                kept = np.pad(kept.astype(dtype), padding + [(0, 0)] * frames.is_colour, "edge")
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(kept), given)
                if is_subsampled:
                    to_709 = {"dst_colorspace": "ITU709", "dst_color_range": "MPEG"}
                    frame = converter.reformat(
                        frame, format=pixels, src_color_range="JPEG", **to_709
                    )
                if times:
                    frame.pts, frame.time_base = round(times[number] / _TICK), _TICK
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise ValueError(f"Cannot encode {path} ({error.strerror}): name a .tif file.") from error
    notes = layout.lost_labels(*kept_fields)
    if any(after for _, after in padding):
        notes.append(
            f"repeated an edge to make its {height} x {width} pixels even, as players need; .mkv "
            "keeps the size."
        )
    if clipped:
        share = clipped / math.prod(layout.shape)
        notes.append(f"clipped {clipped:,} values ({share:.2%}) to 0 to {most}; .tif keeps them.")
    if negative > _MANY_NEGATIVE * math.prod(layout.shape):
        notes.append("for a foreground that is darker too, use 'lsketch project --absolute'.")
    if brightest <= 1 and not layout.dtype.startswith("uint"):
        notes.append(f"it is black, as white is {most} and no value is above 1; .tif keeps them.")
    return notes
