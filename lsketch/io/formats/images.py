"""Pictures, at their full depth, with a matrix for each page."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.input_file import Index, InputFile, Stored

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")  # Pillow would run Ghostscript for others
_GREY = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B", "I;16N")
_BITS, _PLANAR, _SAMPLE_FORMAT = 258, 284, 339  # TIFF's tags


def frame_to_matrix(frame: np.ndarray) -> np.ndarray:
    """An RGB frame (height, width, 3) as the matrix (3 * width, height) that the papers use."""
    return frame.reshape(len(frame), -1).T


def matrix_to_frame(matrix: np.ndarray) -> np.ndarray:
    """The inverse of `frame_to_matrix`."""
    return matrix.T.reshape(matrix.shape[1], -1, 3)


def open_image(file: InputFile) -> list[Stored]:
    """A grey page is the matrix of its pixels, and a colour page that of `frame_to_matrix`."""
    with _open(file) as image:
        _check_size(file, image)
        pages, (width, height) = getattr(image, "n_frames", 1), image.size
        shape = (height, width) if image.mode in (*_GREY, "LA") else (3 * width, height)

    def read(indices: Iterable[Index]) -> Iterator[np.ndarray]:
        with _open(file) as image:
            for page, *_ in indices:
                image.seek(page)
                _check_size(file, image)
                yield _matrix(file, image)

    if pages > 1:
        return [Stored((pages, *shape), read, is_pages=True)]
    return [Stored(shape, file.loaded_whole(lambda: list(read([(0,)])).pop()))]


@contextlib.contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    pillow = import_extra("PIL.Image", "video")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # max_bytes decides
            image = pillow.open(file.path, formats=_FORMATS)
    except pillow.DecompressionBombError:
        most = 2 * pillow.MAX_IMAGE_PIXELS
        raise file.error(f"it claims more than the limit of {most:,} pixels.") from None
    with image:
        yield image


def _check_size(file: InputFile, image: Any) -> None:
    file.check_bytes(8 * image.width * image.height, f"a page of {image.height} x {image.width}")


def _matrix(file: InputFile, image: Any) -> np.ndarray:
    tags = getattr(image, "tag_v2", {})
    if image.mode in _GREY:
        pixels = np.asarray(image)
        # Pillow takes signed bytes for unsigned ones, and the reverse at 32 bits.
        kind: dict = {((8,), (2,)): np.int8, ((32,), (1,)): np.uint32}
        return pixels.view(
            kind.get((tags.get(_BITS), tags.get(_SAMPLE_FORMAT, (1,))), pixels.dtype)
        )
    if image.has_transparency_data:
        file.note("set aside the transparency.")
    if 16 in tags.get(_BITS, ()) or any(";16B" in str(tile.args) for tile in image.tile):
        if tags.get(_PLANAR, 1) != 1 or image.mode == "CMYK" or "LA;" in str(image.tile):
            raise file.error("this layout of 16-bit channels is not read: save grey or plain RGB.")
        low = _low_bytes(file, image.tell())
        return frame_to_matrix((np.asarray(image).astype(np.uint16) << 8 | low)[:, :, :3])
    if image.mode == "LA":
        return np.asarray(image)[:, :, 0]
    return frame_to_matrix(np.asarray(image.convert("RGBA"))[:, :, :3])


def _low_bytes(file: InputFile, page: int) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Told the wrong byte order, it keeps the low."""
    other = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}

    def swapped(arguments: Any) -> Any:
        if isinstance(arguments, str):
            return arguments[:-1] + other[arguments[-1]]
        return swapped(arguments[0]), *arguments[1:]

    with _open(file) as image:
        image.seek(page)
        image.tile = [tile._replace(args=swapped(tile.args)) for tile in image.tile]
        return np.asarray(image)
