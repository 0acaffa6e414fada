"""One reader for each format, chosen by the file's extension."""

from collections.abc import Callable
from pathlib import Path

from lsketch.io.formats.hdf5 import open_hdf5
from lsketch.io.formats.images import open_image
from lsketch.io.formats.matlab import open_matlab
from lsketch.io.formats.matrix_market import open_matrix_market
from lsketch.io.formats.numpy_files import open_npy, open_npz
from lsketch.io.formats.tiff.stack import open_tiff
from lsketch.io.formats.video import open_video
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.delimited import open_delimited
from lsketch.io.text import DECOMPRESSORS

Reader = Callable[[InputFile], list[Stored]]


def _open_picture(file: InputFile) -> list[Stored]:
    """Pictures often have another format's extension, so their first bytes decide."""
    return open_tiff(file) if file.starts_with(b"II", b"MM") else open_image(file)


_PLAIN_TEXT = ("txt", "dat")
_TEXT: dict[str, Reader] = {
    **dict.fromkeys(("csv", "tsv", "tab", *_PLAIN_TEXT), open_delimited),
    **dict.fromkeys(("mtx", "mm"), open_matrix_market),
}
_BINARY: dict[str, Reader] = {
    "npy": open_npy,
    "npz": open_npz,
    "mat": open_matlab,
    **dict.fromkeys(("h5", "hdf5", "hdf", "he5"), open_hdf5),
    **dict.fromkeys(("png", "jpg", "jpeg", "tif", "tiff", "bmp", "gif", "webp"), _open_picture),
    **dict.fromkeys(("mp4", "m4v", "mov", "mkv", "webm", "avi", "mpg", "mpeg", "wmv"), open_video),
}


def reader_of(path: Path) -> Reader | None:
    """The reader for this extension, in any letter case. Text may be compressed."""
    extension = path.suffix[1:].lower()
    if extension in DECOMPRESSORS:
        return _TEXT.get(Path(path.stem).suffix[1:].lower())
    return _TEXT.get(extension) or _BINARY.get(extension)


def is_plain_text(path: Path) -> bool:
    """Whether the extension leaves open that it holds no table."""
    return path.suffix[1:].lower() in _PLAIN_TEXT


def open_arrays(file: InputFile) -> list[Stored]:
    """The arrays that the user wants from a file."""
    reader = reader_of(file.path)
    if reader is None:
        raise file.error(
            f"no reader has this extension. Save it as one of {', '.join([*_BINARY, *_TEXT])}."
        )
    if not file.path.stat().st_size:
        raise file.error("no matrix: the file is empty.")
    with file.explaining():
        return reader(file)
