"""Pictures through Pillow, at their full depth, with a matrix for each page."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.input_file import Index, InputFile, Read, Stored
from lsketch.io.labels import Labels
from lsketch.runtime.quiet import warnings_ignored

BYTES_PER_PIXEL = 8  # assumed when a picture is checked against max_bytes

_FRAME_SHARE = 0.15  # Containers round times, by up to this share of a frame's duration.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")  # Pillow would run Ghostscript for others
# Pillow's modes for grey pictures.
_GREY = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B", "I;16N")
_MPO_ENTRIES = 0xB002  # the tag that lists the pictures of a multi-picture JPEG

ORIENTATION_TAG = 274
AS_STORED = 1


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
        check_size(file, image)
        orientation = orientation_to_apply(file, _orientation(image))
        height, width = turned_size(image.height, image.width, orientation)
        is_grey = image.mode in _GREY or image.mode == "LA"  # LA is grey with transparency
        is_colour = not is_grey and not file.options.bands
        shape = (3 * width, height) if is_colour else (height, width)
        pages = _pages(file, image)
        bands = len(image.getbands()) if file.options.bands else 1
    read = functools.partial(_read, file, pages, bands, orientation)
    stored = stored_pages(file, len(pages) * bands, shape, read, is_colour)
    if len(pages) > 1 and bands == 1:
        stored = dataclasses.replace(stored, read_labels=functools.partial(_timing, file, pages))
    return [stored]


def _timing(file: InputFile, pages: list[int]) -> Labels:
    """An animation's frame rate and times. Pillow must decode each frame to tell its duration."""
    seconds = []
    with file.explaining(), _open(file) as image:
        for page in pages[: file.options.limit and file.options.limit * file.options.stride]:
            image.seek(page)
            check_size(file, image)
            image.load()
            seconds.append(image.info.get("duration", 0) / 1000)
    if not all(seconds):
        return Labels()
    rate, times = 1 / float(np.median(seconds)), np.cumsum([0, *seconds[:-1]]).tolist()
    return Labels(header={"frame_rate": rate} | uneven_times(times, None, rate))


def uneven_times(times: list, count: int | None, rate: float | None) -> dict[str, list[float]]:
    """The header field `frame_times` of the first `count` frames, unless `rate` says it all."""
    if not rate or None in times or len(set(times)) < len(times):
        return {}
    since_first = np.sort(times)[:count] - min(times)
    is_even = (abs(rate * since_first - np.arange(len(since_first))) < _FRAME_SHARE).all()
    return {} if is_even else {"frame_times": since_first.tolist()}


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
            check_size(file, image)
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


def check_size(file: InputFile, picture: Any, kind: str = "page") -> None:
    """Checks a picture of Pillow or of PyAV against `max_bytes`, before it is decoded."""
    size = f"a {kind} of {picture.height} x {picture.width}"
    file.check_bytes(BYTES_PER_PIXEL * picture.height * picture.width, size)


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


# Pictures that are stored turned or mirrored. The codes are those of EXIF and TIFF.


class _Turn(NamedTuple):
    """How to show stored pixels: swap the axes if `is_swapped`, then step by `down` and `across`.

    A step of -1 reverses its axis. `words` describes the turn in a note.
    """

    is_swapped: bool
    down: int
    across: int
    words: str


_TURNS = {
    2: _Turn(False, 1, -1, "mirrored left to right"),
    3: _Turn(False, -1, -1, "turned by 180 degrees"),
    4: _Turn(False, -1, 1, "mirrored top to bottom"),
    5: _Turn(True, 1, 1, "mirrored along its diagonal"),
    6: _Turn(True, 1, -1, "turned clockwise by 90 degrees"),
    7: _Turn(True, -1, -1, "mirrored along its other diagonal"),
    8: _Turn(True, -1, 1, "turned anticlockwise by 90 degrees"),
}


def orientation_to_apply(file: InputFile, code: int) -> int:
    """The file's `code` with the option `upright`. Otherwise `AS_STORED`, noting any turn."""
    if file.options.upright:
        return code
    if code in _TURNS:
        file.note(
            f"read it as stored, but a viewer shows it {_TURNS[code].words}; "
            f"{file.options.say('upright', True)} does that too."
        )
    return AS_STORED


def turned(pixels: np.ndarray, code: int) -> np.ndarray:
    """Pixels of shape (height, width, ...), turned as the orientation `code` says."""
    if code not in _TURNS:
        return pixels
    turn = _TURNS[code]
    if turn.is_swapped:
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: turn.down, :: turn.across]


def turned_size(height: int, width: int, code: int) -> tuple[int, int]:
    """The height and the width of what `turned` gives."""
    return (width, height) if code in _TURNS and _TURNS[code].is_swapped else (height, width)


def orientation_of_display_matrix(entries: bytes) -> int | None:
    """The code for a video's display matrix, or None if that turns by no multiple of 90 degrees."""
    signs = np.sign(np.frombuffer(entries, np.int32)).reshape(3, 3)
    (x_to_x, x_to_y), (y_to_x, y_to_y) = signs[:2, :2].tolist()
    if (x_to_x or y_to_y) and (x_to_y or y_to_x):
        return None
    is_swapped = x_to_y != 0
    down, across = (x_to_y, y_to_x) if is_swapped else (y_to_y, x_to_x)
    for code, turn in _TURNS.items():
        if (turn.is_swapped, turn.down, turn.across) == (is_swapped, down, across):
            return code
    return AS_STORED
