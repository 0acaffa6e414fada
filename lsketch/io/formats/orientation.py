"""Pictures that are stored turned or mirrored. The codes are those of EXIF and TIFF."""

from typing import NamedTuple

import numpy as np

from lsketch.io.input_file import InputFile

ORIENTATION_TAG = 274
AS_STORED = 1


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
