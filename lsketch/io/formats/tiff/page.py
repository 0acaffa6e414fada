"""The matrices in one page of a TIFF file: a grey or colour picture, or one for each band."""

import math
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import size_text
from lsketch.io.formats.images import frame_to_matrix, read_page
from lsketch.io.formats.orientation import AS_STORED, ORIENTATION_TAG, turned, turned_size
from lsketch.io.formats.packing import Packing
from lsketch.io.input_file import InputFile

_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 2, 3, 5, 6, 8  # photometric codes
_PREMULTIPLIED_ALPHA, _ALPHA = 1, 2  # codes of extra samples
_JPEG = 7
_NODATA_TAG = 42113


class Page:
    """One directory of an open file.

    Attributes:
        count: How many matrices it gives.
        shape: The shape of each.
    """

    def __init__(self, file: InputFile, page: Any) -> None:
        self._file, self._page = file, page
        self._tags = tags = page.keyframe  # some formats' pages share the first one's tags
        self._planes, self._depth, height, width, self._interleaved = tags.shaped
        self._orientation = tags.tags.valueof(ORIENTATION_TAG, AS_STORED)
        nodata = tags.tags.valueof(_NODATA_TAG, "").strip()
        self._packing = Packing((float(nodata.replace(",", ".")),) if nodata else ())
        self._last: tuple[tuple[int, int], np.ndarray] | None = None

        has_alpha = tuple(tags.extrasamples) in ((_PREMULTIPLIED_ALPHA,), (_ALPHA,))
        channels = tags.samplesperpixel - has_alpha
        is_bytes = tags.bitspersample <= 8 and tags.sampleformat == 1
        self._is_palette = tags.photometric == _PALETTE and channels == 1 and is_bytes
        self._is_grey_scale = channels == 1 and is_bytes
        is_jpeg = tags.compression == _JPEG and self._interleaved == 3
        space = _RGB if is_jpeg and tags.photometric == _YCBCR else tags.photometric  # as decoded
        # tifffile gives such channels as they are stored, and Pillow makes RGB of them.
        self._needs_pillow = is_bytes and (
            (space, channels) in ((_CMYK, 4), (_YCBCR, 3), (_LAB, 3))
            or (tags.photometric == _RGB and _PREMULTIPLIED_ALPHA in tags.extrasamples[:1])
        )
        self._is_rgb = space == _RGB and channels == 3
        is_colour = self._is_rgb or self._is_palette or self._needs_pillow
        self._bands = 1 if is_colour else channels
        self.count = self._depth * self._bands
        height, width = turned_size(height, width, self._orientation)
        self.shape = (3 * width, height) if is_colour else (height, width)

        self._check_readable()
        if has_alpha:
            file.note("set aside the transparency.")
        if self._bands > 1:
            file.note(f"took each of its {self._bands} bands for a matrix.")

    def matrix(self, number: int, frame: int) -> np.ndarray:
        """One of its matrices. Frames after the first follow it with no directory of their own."""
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
        file, tags = self._file, self._tags
        if tags.dtype is None:
            raise file.error(
                f"samples of {tags.bitspersample} bits are not read: save 8, 16 or 32."
            )
        file.check_real(tags.dtype)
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
        tags, values = self._tags, self._packing.unpack(stored)
        if self._is_palette:
            colours = (tags.colormap.T >> 8).astype(np.uint8)[stored.astype(np.uint8)]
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
        plane, place = divmod(sample, self._interleaved)
        if self._last is None or self._last[0] != (frame, plane):
            self._last = (frame, plane), self._read_plane(frame, plane)
        return self._last[1][layer, :, :, place]

    def _read_plane(self, frame: int, plane: int) -> np.ndarray:
        """An array of (depth, height, width, interleaved samples)."""
        page, tags = self._page, self._tags
        handle, shape = page.parent.filehandle, tags.shaped[1:]
        if tags.is_final:  # stored plainly, in one run of bytes
            plane_bytes = math.prod(shape) * tags.dtype.itemsize
            handle.seek(page.dataoffsets[0] + (frame * self._planes + plane) * plane_bytes)
            dtype = tags.dtype.newbyteorder(page.parent.byteorder)
            return np.frombuffer(handle.read(plane_bytes), dtype).reshape(shape)
        if self._planes == 1:
            return page.asarray().reshape(shape)
        # `asarray` would decode all the bands at once.
        pixels = np.full(shape, tags.nodata, tags.dtype)
        each = len(page.dataoffsets) // self._planes
        for index in range(plane * each, (plane + 1) * each):
            handle.seek(page.dataoffsets[index])
            data = handle.read(page.databytecounts[index]) or None
            segment, (_, z, y, x, _), size = tags.decode(data, index, jpegtables=tags.jpegtables)
            if segment is not None:
                part = pixels[z : z + size[0], y : y + size[1], x : x + size[2]]
                part[...] = segment[: part.shape[0], : part.shape[1], : part.shape[2]]
        return pixels
