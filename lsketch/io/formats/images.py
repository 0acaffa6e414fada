"""Pictures through Pillow, at their full depth, with a matrix for each page."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.orientation import (
    AS_STORED,
    ORIENTATION_TAG,
    orientation_to_apply,
    turned,
    turned_size,
)
from lsketch.io.input_file import Index, InputFile, Read, Stored
from lsketch.runtime.quiet import warnings_ignored

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")  # Pillow would run Ghostscript for others
# Pillow's modes for grey pictures.
_GREY = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B", "I;16N")
_MPO_ENTRIES = 0xB002  # the tag that lists the pictures of a multi-picture JPEG


def frame_to_matrix(frame: np.ndarray) -> np.ndarray:
    """An RGB frame as the matrix that the papers use, with a column for each scan line.

    Args:
        frame: An array of shape (height, width, 3).

    Returns:
        A matrix of shape `(3 * width, height)`.
    """
    return frame.reshape(len(frame), -1).T


def matrix_to_frame(matrix: np.ndarray) -> np.ndarray:
    """The inverse of `frame_to_matrix`.

    Args:
        matrix: A matrix of shape `(3 * width, height)`.

    Returns:
        An RGB frame of shape (height, width, 3).
    """
    return matrix.T.reshape(matrix.shape[1], -1, 3)


def open_image(file: InputFile) -> list[Stored]:
    """A matrix for each page: its pixels if it is grey, and `frame_to_matrix` if in colour."""
    with _open(file) as image:
        _check_size(file, image)
        orientation = orientation_to_apply(file, _orientation(image))
        height, width = turned_size(image.height, image.width, orientation)
        is_grey = image.mode in _GREY or image.mode == "LA"  # LA is grey with transparency
        is_colour = not is_grey and not file.options.bands
        shape = (3 * width, height) if is_colour else (height, width)
        pages = _pages(file, image)
        bands = len(image.getbands()) if file.options.bands else 1
    read = functools.partial(_read, file, pages, bands, orientation)
    return [stored_pages(file, len(pages) * bands, shape, read, is_colour)]


def note_conversion(file: InputFile, done: str) -> None:
    """Notes that a picture was converted for display, as `done` says, and suggests `bands`."""
    file.note(f"{done}; {file.options.say('bands', True)} reads each band's stored samples.")


def stored_pages(
    file: InputFile, count: int, shape: tuple[int, int], read: Read, is_colour: bool
) -> Stored:
    """The `Stored` for `count` pages of `shape`: a collection, or one matrix for a single page."""
    if count > 1:
        return Stored((count, *shape), read, is_pages=True, is_colour=is_colour)
    return Stored(
        shape, file.loaded_whole(functools.partial(_only_page, read)), is_colour=is_colour
    )


def read_page(file: InputFile, page: int) -> np.ndarray:
    """The matrix of one page, as Pillow gives it."""
    return _only_page(functools.partial(_read, file, [page], 1, AS_STORED))


def _only_page(read: Read) -> np.ndarray:
    (matrix,) = read([(0,)])
    return matrix


def _orientation(image: Any) -> int:
    # The base class's getexif is called, since the PNG class's would decode the pixels first.
    # Faulty EXIF data is ignored, as the pixels do not depend on it.
    with warnings_ignored(UserWarning), contextlib.suppress(Exception):
        exif = import_extra("PIL.Image", "video").Image.getexif(image)
        return int(exif.get(ORIENTATION_TAG, AS_STORED))
    return AS_STORED


def _pages(file: InputFile, image: Any) -> list[int]:
    """The numbers of all pages but the previews that a camera appends to a photo."""
    count = getattr(image, "n_frames", 1)
    if image.format != "MPO":
        return list(range(count))
    pages = [0]
    size = image.size
    for page, entry in enumerate(image.mpinfo[_MPO_ENTRIES][1:], 1):
        if "Thumbnail" not in entry["Attribute"]["MPType"]:
            with contextlib.suppress(ValueError):  # an editor removed the page but not its entry
                image.seek(page)
                if image.size == size:
                    pages.append(page)
    if len(pages) < count:
        file.note("set aside its previews.")
    return pages


def _read(
    file: InputFile, pages: list[int], bands: int, orientation: int, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with _open(file) as image:
        first_mode = image.mode

        @functools.lru_cache(maxsize=1)  # Pillow forgets a page's bit depth once it is loaded
        def pixels_of(page: int) -> np.ndarray:
            image.seek(page)
            _check_size(file, image)
            if not file.options.bands:
                return _as_shown(file, image)
            if image.mode != first_mode:
                raise file.error(
                    "its later frames can only be read as colours: leave "
                    f"{file.options.say('bands', True)} out."
                )
            return np.atleast_3d(_samples(file, image))

        for number, *_ in indices:
            assert isinstance(number, int)
            page, band = divmod(number, bands)
            pixels = turned(pixels_of(pages[page]), orientation)
            if file.options.bands:
                pixels = pixels[:, :, band]
            yield frame_to_matrix(pixels) if pixels.ndim == 3 else pixels


@contextlib.contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    pillow = import_extra("PIL.Image", "video")
    try:
        with warnings_ignored(pillow.DecompressionBombWarning):  # max_bytes decides
            image = pillow.open(file.path, formats=_FORMATS)
    except pillow.DecompressionBombError:
        most = 2 * pillow.MAX_IMAGE_PIXELS
        raise file.error(f"it claims more than the limit of {most:,} pixels.") from None
    with image:
        yield image


def _check_size(file: InputFile, image: Any) -> None:
    file.check_bytes(8 * image.width * image.height, f"a page of {image.height} x {image.width}")


def _as_shown(file: InputFile, image: Any) -> np.ndarray:
    """The current page as grey or RGB pixels, with its palette applied and without transparency."""
    if image.mode in _GREY:
        return np.asarray(image)
    if image.has_transparency_data:
        note_conversion(file, "set aside the transparency")
    if image.mode == "P":
        note_conversion(file, "read the colours of its palette")
    if image.mode == "LA":
        return np.asarray(image)[:, :, 0]
    if image.mode in ("RGB", "RGBA"):
        return _samples(file, image)[:, :, :3]
    return np.asarray(image.convert("RGBA"))[:, :, :3]


def _samples(file: InputFile, image: Any) -> np.ndarray:
    """The stored samples of all bands of the current page, at their full bit depth."""
    if image.mode in _GREY or not any(";16B" in str(tile.args) for tile in image.tile):
        return np.asarray(image)
    if "LA;" in str(image.tile):
        raise file.error("this layout of 16-bit channels is not read: save grey or plain RGB.")
    low = _low_bytes(file, image.tell())
    return (np.asarray(image).astype(np.uint16) << 8) | low


def _low_bytes(file: InputFile, page: int) -> np.ndarray:
    """The low bytes of a page of 16-bit colour.

    Pillow keeps only the high byte of each sample. Told the wrong byte order, it keeps the low
    byte.
    """
    with _open(file) as image:
        image.seek(page)
        image.tile = [tile._replace(args=tile.args.replace(";16B", ";16L")) for tile in image.tile]
        return np.asarray(image)
