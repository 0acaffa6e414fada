"""TIFF, through tifffile. `open_tiff` finds the pages with data, and a `_Page` reads one."""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import json
import math
import operator
import re
import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import size_text
from lsketch.io.formats.images import (
    AS_STORED,
    ORIENTATION_TAG,
    frame_to_matrix,
    note_conversion,
    read_page,
    stored_pages,
    turned,
    turned_size,
)
from lsketch.io.formats.packing import Packing
from lsketch.io.input_file import Index, InputFile, Read, Stored
from lsketch.io.labels import Labels

_OVERVIEW_OR_MASK = 0b101  # bits of the tag NewSubfileType

# Photometric interpretations.
_WHITE_IS_ZERO = 0
_RGB = 2
_PALETTE = 3
_CMYK = 5
_YCBCR = 6
_LAB = 8
# Meanings of an extra sample.
_PREMULTIPLIED_ALPHA = 1
_ALPHA = 2

_UNSIGNED = 1  # a sample format
_JPEG = 7  # a compression
NODATA_TAG = 42113
_GDAL_METADATA_TAG = 42112
_GEOTIFF_TEXT_TAG = 34737
# The pixel scale, tie points, transformation, keys, and the keys' doubles and text, with types.
GEOTIFF_TAGS = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", _GEOTIFF_TEXT_TAG: "s"}
_IMAGEJ_FIELDS = ("unit", "yunit", "zunit", "spacing", "tunit", "finterval", "fps")
_AXIS_NAMES = {"T": "time", "C": "channel"}


class _Run(NamedTuple):
    """The matrices of one directory (a page's header): their number, shape and kind."""

    directory: int
    matrices: int
    shape: tuple[int, int]
    is_colour: bool


def open_tiff(file: InputFile) -> list[Stored]:
    """A matrix for each page, or for each band of each page, in the order of the file."""
    with _open(file) as tiff:
        is_extra = [_is_overview_or_mask(page) for page in _walk(file, tiff)]
        if not is_extra:
            raise file.error("it is cut short or damaged: it has no page.")
        if any(is_extra) and not all(is_extra):
            file.note("set aside its overviews and masks.")
        wanted = [number for number, extra in enumerate(is_extra) if not extra]
        runs = [_run(file, tiff, number) for number in wanted or range(len(is_extra))]
        first_page = tiff.pages[runs[0].directory].keyframe
        lengths = _stack_axes(tiff, first_page)
        header = _georeferencing(first_page) | _calibration(tiff, first_page)
    firsts = list(itertools.accumulate((run.matrices for run in runs), initial=0))
    if len({run.shape for run in runs}) > 1:
        file.note("its pages differ in size.")
    read = functools.partial(_read, file, [run.directory for run in runs], firsts)
    stored = stored_pages(file, firsts[-1], runs[0].shape, read, runs[0].is_colour)
    if "geotiff" in header:
        header["has_bands"] = len(runs) == 1 < firsts[-1]
    if lengths and math.prod(lengths.values()) == firsts[-1]:
        axes = header["axes"] = "".join(lengths) + "YX"
        if len(lengths) > 1 and stored.is_colour:
            file.note(f"took its colour pages, whose axes are {axes}, as one sequence.")
        elif len(lengths) > 1:
            shape = (*lengths.values(), *runs[0].shape)
            names = tuple(_AXIS_NAMES.get(letter, letter.lower()) for letter in axes)
            read = functools.partial(_read_hyperstack, file, read, shape)
            stored = Stored(
                shape, read, is_pages=True, read_labels=functools.partial(Labels, names)
            )
    return [dataclasses.replace(stored, header=header)]


def _stack_axes(tiff: Any, page: Any) -> dict[str, int]:
    """The letter and length of each axis that counts pages, slowest first, if the file says."""
    lengths: dict = {}
    if tiff.is_imagej:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        lengths = {letter: tiff.imagej_metadata.get(name, 1) for letter, name in names.items()}
    elif (
        page.is_ome and len(images := re.findall(r"<(?:\w+:)?Pixels\s[^>]*", page.description)) == 1
    ):
        fields = dict(re.findall(r"""(\w+)=["']([^"']*)""", images[0]))
        lengths = {x: fields.get(f"Size{x}") for x in fields.get("DimensionOrder", "")[:1:-1]}
    elif page.is_shaped:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            about = json.loads(page.shaped_description)
            if about["axes"].endswith("YX") and len(set(about["axes"])) == len(about["shape"]):
                lengths = dict(zip(about["axes"][:-2], about["shape"], strict=False))
    return {axis: int(x) for axis, x in lengths.items() if str(x).isdecimal() and int(x) > 1}


def _read_hyperstack(
    file: InputFile, read: Read, shape: tuple[int, ...], indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    """Reads a stack with several counting axes, through the `read` of its plain sequence."""
    numbers = np.arange(math.prod(shape[:-2])).reshape(shape[:-2])
    wanted, for_reader = itertools.tee(numbers[index[:-2]] for index in indices)
    pages = read((int(number),) for some in for_reader for number in some.flat)
    for some in wanted:
        first = next(pages)
        file.check_bytes(some.size * first.nbytes, f"{some.size} pages")
        yield np.reshape([first, *itertools.islice(pages, some.size - 1)], some.shape + shape[-2:])


def _calibration(tiff: Any, page: Any) -> dict[str, Any]:
    """The header fields that give the pixels' size, and the steps between pages."""
    header: dict[str, Any] = {}
    if tiff.is_imagej:
        about = tiff.imagej_metadata
        header["calibration"] = {key: about[key] for key in _IMAGEJ_FIELDS if key in about}
    with contextlib.suppress(TypeError, ValueError, ZeroDivisionError):  # The tags may be junk.
        if page.resolution != (1, 1) and min(page.resolution) > 0:
            header["resolution"] = [*map(float, page.resolution), int(page.resolutionunit)]
    others = {"OME metadata": page.is_ome, "GDAL metadata": _GDAL_METADATA_TAG in page.tags}
    return header | {"left_out": [name for name, is_there in others.items() if is_there]}


def _georeferencing(page: Any) -> dict[str, Any]:
    """The header fields of a GeoTIFF: its tags as they are, and what to compare them by."""
    tags = {code: page.tags.valueof(code) for code in GEOTIFF_TAGS if code in page.tags}
    tags = {code: x if isinstance(x, str) else np.ravel(x).tolist() for code, x in tags.items()}
    if not tags:
        return {}
    height, width = page.imagelength, page.imagewidth
    header: dict = {"geotiff": {str(code): x for code, x in tags.items()}, "size": [height, width]}
    scale, ties, matrix, keys, doubles, _ = (tags.get(code, []) for code in GEOTIFF_TAGS)
    corners = np.array([[0, 0], [width, 0], [0, height]])
    with contextlib.suppress(TypeError, ValueError, IndexError):  # Junk is still carried through.
        if matrix:
            matrix = np.reshape(matrix, (4, 4))
            header["corners"] = (corners @ matrix[:2, :2].T + matrix[:2, 3]).tolist()
        elif scale:
            steps = np.array([scale[0], -scale[1]])
            header["corners"] = ((corners - ties[:2]) * steps + ties[3:5]).tolist()
        elif ties:
            header["corners"] = np.reshape(ties, (-1, 6))[:, 3:5].tolist()
        # A key holds its value, or points into the doubles or into the text, which only describes.
        header["geo_keys"] = {
            str(key): doubles[value] if place else value
            for key, place, _, value in np.reshape(keys, (-1, 4))[1:].tolist()
            if place != _GEOTIFF_TEXT_TAG
        }
    return header


def _open(file: InputFile) -> Any:
    # For these variants tifffile would open other files that the metadata names, or guess at pages.
    plain = dict.fromkeys(("is_ome", "is_mmstack", "is_ndtiff", "is_scanimage"), False)
    return import_extra("tifffile", "tiff").TiffFile(file.path, **plain)


def _is_overview_or_mask(page: Any) -> bool:
    return bool(page.keyframe.subfiletype & _OVERVIEW_OR_MASK)


def _walk(file: InputFile, tiff: Any) -> Iterator[Any]:
    """Yields each page, and refuses a file that is cut short.

    The pages form a linked list, and tifffile itself stops without an error where a link is broken.
    """
    seen = set()
    for page in tiff.pages:
        if page.offset in seen:
            return
        seen.add(page.offset)
        if page.keyframe.is_final:  # some programs overstate the length of plain pixels
            end = page.dataoffsets[0] + page.nbytes
        else:
            end = max(map(operator.add, page.dataoffsets, page.databytecounts))
        _check_end(file, tiff, end)
        yield page
    if seen:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
        (following,) = struct.unpack(tiff.tiff.offsetformat, pointer)
        if following and following not in seen:
            raise file.error(f"it is cut short or damaged after {len(seen)} pages.")


def _check_end(file: InputFile, tiff: Any, end: int) -> None:
    if end > tiff.filehandle.size:
        raise file.error(
            f"it is cut short: its pixels end at byte {end:,}, but it has {tiff.filehandle.size:,}."
        )


def _run(file: InputFile, tiff: Any, directory: int) -> _Run:
    stored = tiff.pages[directory]
    page = _Page(file, stored)
    frames = _frame_count(tiff, stored)
    if frames > 1:
        if not stored.is_final:
            raise file.error(f"it is cut short: it announces {frames} frames, but has one.")
        _check_end(file, tiff, stored.dataoffsets[0] + frames * stored.nbytes)
    return _Run(directory, frames * page.count, page.shape, page.is_colour)


def _frame_count(tiff: Any, page: Any) -> int:
    """The number of frames that one directory describes, which is usually 1.

    ImageJ, MetaMorph and tifffile may write a single directory for a whole stack.
    """
    if tiff.is_imagej and len(tiff.pages) == 1:
        images = tiff.imagej_metadata.get("images", 1)
        return images if images != page.shaped[0] else 1  # ImageJ may be counting one page's planes
    if tiff.is_stk or '"truncated": true' in page.keyframe.description:
        for series in tiff.series:
            if series.is_truncated and series.keyframe.offset == page.offset:
                return series.size // page.size
    return 1


def _read(
    file: InputFile, directories: list[int], firsts: list[int], indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    """Yields the matrices at `indices`. Those of `directories[i]` are numbered from `firsts[i]`."""

    def run_of(number: int) -> int:
        return bisect.bisect_right(firsts, number) - 1

    numbers: Iterator[Any] = (index[0] for index in indices)
    with _open(file) as tiff:
        for run, group in itertools.groupby(numbers, run_of):
            page = _Page(file, tiff.pages[directories[run]])
            for number in group:
                frame, within = divmod(number - firsts[run], page.count)
                yield page.matrix(within, frame)


class _Page:
    """One page (an image file directory) of an open TIFF file, read as matrices.

    In TIFF's terms a *sample* is one band's value at a pixel. The bands are either interleaved, or
    stored apart in *planes*. A page with depth is a volume of several *layers*.

    Attributes:
        count: The number of matrices: one for each layer, times the bands unless in colour.
        shape: The shape of each matrix.
        is_colour: Whether each matrix is a colour picture.
    """

    def __init__(self, file: InputFile, page: Any) -> None:
        tags = page.keyframe  # some formats' pages share the first one's tags
        self._file = file
        self._page = page
        self._tags = tags
        self._planes, self._depth, height, width, self._interleaved = tags.shaped
        self._orientation = tags.tags.valueof(ORIENTATION_TAG, AS_STORED)
        self._packing = _packing(tags)
        self._cached_place: tuple[int, int] | None = None  # a frame and a plane
        self._cached_plane = np.zeros(0)

        as_shown = not file.options.bands
        has_alpha = as_shown and tuple(tags.extrasamples) in ((_PREMULTIPLIED_ALPHA,), (_ALPHA,))
        channels = tags.samplesperpixel - 1 if has_alpha else tags.samplesperpixel
        is_bytes = tags.bitspersample <= 8 and tags.sampleformat == _UNSIGNED
        self._is_grey_scale = as_shown and channels == 1 and is_bytes
        self._is_palette = self._is_grey_scale and tags.photometric == _PALETTE
        is_jpeg = tags.compression == _JPEG and self._interleaved == 3
        space = _RGB if is_jpeg and tags.photometric == _YCBCR else tags.photometric  # as decoded
        is_other_space = (space, channels) in ((_CMYK, 4), (_YCBCR, 3), (_LAB, 3))
        is_premultiplied = (
            tags.photometric == _RGB and _PREMULTIPLIED_ALPHA in tags.extrasamples[:1]
        )
        # tifffile gives these colour spaces as they are stored, while Pillow converts them to RGB.
        self._needs_pillow = as_shown and is_bytes and (is_other_space or is_premultiplied)
        self._is_rgb = as_shown and space == _RGB and channels == 3
        is_colour = self._is_rgb or self._is_palette or self._needs_pillow
        self.is_colour = is_colour
        self._bands = 1 if is_colour else channels
        self.count = self._depth * self._bands
        height, width = turned_size(height, width, self._orientation)
        self.shape = (3 * width, height) if is_colour else (height, width)

        self._check_readable()
        if has_alpha:
            note_conversion(file, "set aside the transparency")
        if self._is_palette:
            note_conversion(file, "read the colours of its palette")
        if is_colour and self._planes > 1:  # tifffile saves three or four frames as RGB planes
            note_conversion(file, "took its planes for the colours of one picture")
        if as_shown and self._bands > 1:
            file.note(f"took each of its {self._bands} bands for a matrix.")

    def matrix(self, number: int, frame: int) -> np.ndarray:
        """The page's matrix of this `number`, in the given `frame`.

        `frame` is 0 unless a whole stack follows this page without directories of its own.
        """
        if self._needs_pillow:
            return read_page(self._file, self._page.index)
        layer, band = divmod(number, self._bands)
        if self._is_rgb:
            pixels = np.dstack([self._sample(frame, layer, channel) for channel in range(3)])
        else:
            pixels = self._sample(frame, layer, band)
        pixels = turned(self._as_shown(pixels), self._orientation)
        return frame_to_matrix(pixels) if pixels.ndim == 3 else pixels

    def _check_readable(self) -> None:
        file = self._file
        tags = self._tags
        if tags.dtype is None:
            raise file.error(
                f"samples of {tags.bitspersample} bits are not read: save 8, 16 or 32."
            )
        file.check_numbers(tags.dtype)
        if tags.compression not in import_extra("tifffile", "tiff").TIFF.DECOMPRESSORS:
            import_extra("imagecodecs", "tiff")
            name = getattr(tags.compression, "name", tags.compression)
            raise file.error(f"its compression {name} is not read: save it with deflate or LZW.")
        itemsize = self._packing.dtype(tags.dtype).itemsize
        entries = max(math.prod(tags.shaped[1:]), math.prod(self.shape))
        file.check_bytes(entries * itemsize, f"a page of {size_text(tags.shape)}")
        file.check_bytes(math.prod(tags.chunks) * itemsize, f"a tile of {size_text(tags.chunks)}")

    def _as_shown(self, stored: np.ndarray) -> np.ndarray:
        """Applies a palette, and puts grey of up to 8 bits on the usual scale, with 0 for black."""
        tags = self._tags
        values = self._packing.unpack(stored)
        if self._is_palette:
            # A palette should have 16 bits, but some programs write 8. This is libtiff's test.
            low_bits = 8 if tags.colormap.max() > 255 else 0
            palette = (tags.colormap.T >> low_bits).astype(np.uint8)
            colours = palette[stored.astype(np.uint8)]
            is_missing = np.isnan(values)[:, :, None]
            return np.where(is_missing, np.float32("nan"), colours) if is_missing.any() else colours
        if not self._is_grey_scale:
            return values
        if tags.bitspersample in (2, 4):
            values = values * (255 // (2**tags.bitspersample - 1))
        if tags.photometric == _WHITE_IS_ZERO:
            return ~values if values.dtype == bool else 255 - values
        return values

    def _sample(self, frame: int, layer: int, sample: int) -> np.ndarray:
        """One band of one layer, as a matrix. The plane that holds it is cached."""
        plane, place = divmod(sample, self._interleaved)
        if self._cached_place != (frame, plane):
            self._cached_plane = self._read_plane(frame, plane)
            self._cached_place = frame, plane
        return self._cached_plane[layer, :, :, place]

    def _read_plane(self, frame: int, plane: int) -> np.ndarray:
        """One plane, as an array of (depth, height, width, interleaved samples)."""
        page = self._page
        tags = self._tags
        handle = page.parent.filehandle
        shape = tags.shaped[1:]
        if tags.is_final:  # stored plainly, in one run of bytes
            plane_bytes = math.prod(shape) * tags.dtype.itemsize
            handle.seek(page.dataoffsets[0] + (frame * self._planes + plane) * plane_bytes)
            dtype = tags.dtype.newbyteorder(page.parent.byteorder)
            return np.frombuffer(handle.read(plane_bytes), dtype).reshape(shape)
        if self._planes == 1:
            return page.asarray().reshape(shape)
        # `asarray` would decode all the bands at once.
        pixels = np.full(shape, tags.nodata, tags.dtype)
        segments_per_plane = len(page.dataoffsets) // self._planes
        for index in range(plane * segments_per_plane, (plane + 1) * segments_per_plane):
            handle.seek(page.dataoffsets[index])
            data = handle.read(page.databytecounts[index]) or None
            segment, corner, size = tags.decode(data, index, jpegtables=tags.jpegtables)
            if segment is not None:
                _, z, y, x, _ = corner
                depth, height, width, _ = size
                part = pixels[z : z + depth, y : y + height, x : x + width]
                depth, height, width, _ = part.shape  # a tile may reach beyond the edge
                part[...] = segment[:depth, :height, :width]
        return pixels


def _packing(tags: Any) -> Packing:
    """The page's `Packing`, which has GDAL's mark for missing data if the page gives one."""
    nodata = tags.tags.valueof(NODATA_TAG, "").strip()
    if not nodata:
        return Packing()
    return Packing(missing=(float(nodata.replace(",", ".")),))
