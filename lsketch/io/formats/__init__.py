"""One reader for each format, chosen by the file's extension.

To add a format:

1. Write a module in this folder with a reader: a function from an `InputFile` to a list with a
   `Stored` for each array that the user wants, which is usually one. Both classes are in
   `lsketch/io/input_file.py`. The reader finds the shape, and leaves the numbers to `Stored.read`.
   For two int32 sizes followed by a float32 matrix, this is all:

       def open_toy(file: InputFile) -> list[Stored]:
           height, width = np.fromfile(file.path, "<i4", count=2).tolist()
           file.check_length((height, width), 8 + 4 * height * width, file.path.stat().st_size)
           file.check_bytes(4 * height * width, "its matrix")  # against the limit on memory
           load = functools.partial(_load, file, (height, width))
           return [Stored((height, width), file.loaded_whole(load))]

       def _load(file: InputFile, shape: tuple[int, int]) -> np.ndarray:
           return np.fromfile(file.path, "<f4", offset=8).reshape(shape)

2. Enter it with `_reader` under its extension, in lower case, in `_BINARY`, `_TEXT` or
   `_SPECIALISED` below. `read_matrices`, `read_rows` and every command then read it.
3. Name the format in the docstring of `read_matrices`, in `_INPUT` in `cli/arguments.py`, and in
   the table of docs/guide/files.md.

`nifti.py` is a reader that reads a stack piece by piece, and loads an optional package with
`import_extra`. For a file of several arrays, call `choose_variables`. For a table with a header
and labels, follow `io/tables/delimited.py`.
"""

import importlib
from collections.abc import Callable
from pathlib import Path

from lsketch.io.formats.envi import (
    data_files_of,
    header_of,
    is_envi_header,
    is_esri_header,
    open_envi,
)
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.text_lines import DECOMPRESSORS

Reader = Callable[[InputFile], list[Stored]]


def _reader(module: str, name: str) -> Reader:
    """A reader that is imported on first use, so that unused formats cost no start-up time."""
    return lambda file: getattr(importlib.import_module(f"lsketch.io.{module}"), name)(file)


open_video = _reader("formats.video", "open_video")


def _open_picture(file: InputFile) -> list[Stored]:
    """Opens a picture as TIFF or through Pillow, by its first bytes: extensions often lie."""
    if file.starts_with(b"II", b"MM"):
        return _reader("formats.tiff", "open_tiff")(file)
    return _reader("formats.images", "open_image")(file)


def _open_pair(file: InputFile) -> list[Stored]:
    """Opens an ENVI cube or a scan that has a separate header. Either file may be the one named."""
    header = header_of(file.path) or file.path
    if header.suffix.lower() != ".hdr":
        raise file.error(f"its header is missing: put {file.path.stem}.hdr beside it.")
    if is_envi_header(header):
        return open_envi(file)
    if is_esri_header(header):
        raise file.error(
            "it is a raster with an ESRI header, which is not read: convert it to a GeoTIFF, for "
            "example with gdal_translate."
        )
    return _reader("formats.nifti", "open_nifti")(file)


_PLAIN_TEXT = ("txt", "dat")
_NO_DATA = ("readme", "license", "licence")  # how the names of such text files start

# Formats that may also be compressed, as in .csv.gz. `io/text_lines.py` inflates them.
_TEXT: dict[str, Reader] = {
    **dict.fromkeys(
        ("csv", "tsv", "tab", *_PLAIN_TEXT), _reader("tables.delimited", "open_delimited")
    ),
    **dict.fromkeys(("mtx", "mm"), _reader("formats.matrix_market", "open_matrix_market")),
}
# The usual place for a new format.
_BINARY: dict[str, Reader] = {
    "npy": _reader("formats.numpy_files", "open_npy"),
    "npz": _reader("formats.numpy_files", "open_npz"),
    "mat": _reader("formats.matlab", "open_matlab"),
    **dict.fromkeys(("h5", "hdf5", "hdf", "he5"), _reader("formats.hdf5", "open_hdf5")),
    **dict.fromkeys(("png", "jpg", "jpeg", "tif", "tiff", "bmp", "gif", "webp"), _open_picture),
    **dict.fromkeys(
        ("mp4", "m4v", "mov", "mkv", "webm", "avi", "mpg", "mpeg", "wmv"),
        open_video,
    ),
}
# Formats that count as data in a folder only if no other format does: see `precedence`.
_SPECIALISED: dict[str, Reader] = {
    **dict.fromkeys(("nc", "nc4", "cdf"), _reader("formats.netcdf", "open_netcdf")),
    **dict.fromkeys(("nii", "nii.gz"), _reader("formats.nifti", "open_nifti")),
    **dict.fromkeys(("hdr", "img", "bsq", "bil", "bip"), _open_pair),
    **dict.fromkeys(("parquet", "pq"), _reader("tables.parquet", "open_parquet")),
    **dict.fromkeys(("xlsx", "xlsm"), _reader("tables.workbook", "open_workbook")),
}
_READERS = _BINARY | _SPECIALISED | _TEXT


def reader_of(path: Path) -> Reader | None:
    """The reader for a path's extension, in any letter case, or None if there is no reader.

    A file with an unknown extension, or .dat, is an ENVI cube if an ENVI header lies beside it.
    """
    extension = path.suffix[1:].lower()
    if extension in DECOMPRESSORS:
        inner = Path(path.stem).suffix[1:].lower()
        return _TEXT.get(inner) or _READERS.get(f"{inner}.{extension}")
    may_be_cube = extension == "dat" or extension not in _READERS
    header = header_of(path) if may_be_cube else None
    if header and is_envi_header(header):
        return _open_pair
    return _READERS.get(extension)


def is_known_extension(path: Path) -> bool:
    """Whether the extension names a particular format, which .dat and .bin do not."""
    extension = path.suffix[1:].lower()
    return extension != "dat" and extension in {*_READERS, *DECOMPRESSORS, "pdf", "svg", "json"}


def precedence(path: Path) -> int | None:
    """A file's precedence among those in a folder, or None if it is never taken for data.

    Only the files with the lowest number are read. Most formats have 0, .txt and .dat have 1, those
    in `_SPECIALISED` have 2, and a README or a licence has 3.
    """
    reader = reader_of(path)
    extension = path.suffix[1:].lower()
    if reader is None or path.name.startswith("~$"):  # Excel's lock on an open workbook
        return None
    if reader is _open_pair and not (header_of(path) or data_files_of(path)):
        return None  # such as the header that ENVI writes beside a TIFF
    if reader in _SPECIALISED.values():
        return 2  # a workbook or a mask often only describes the files beside it
    if extension not in _PLAIN_TEXT:
        return 0
    return 3 if path.name.lower().startswith(_NO_DATA) else 1


def open_arrays(file: InputFile) -> list[Stored]:
    """The arrays of a file that the options choose, from the reader for its format."""
    reader = reader_of(file.path)
    if reader is None:
        raise file.error(f"no reader has this extension. Save it as one of {', '.join(_READERS)}.")
    if not file.path.stat().st_size:
        raise file.error("no matrix: the file is empty.")
    with file.explaining():
        return reader(file)
