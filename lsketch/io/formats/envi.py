"""ENVI's spectral cubes: a text header, which Spectral Python parses, beside a file of numbers."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import size_text
from lsketch.io.formats.packing import Packing
from lsketch.io.input_file import Index, InputFile, Stored

_DATA_EXTENSIONS = ("img", "dat", "raw", "bsq", "bil", "bip", "bin", "hyspex", "")
_CASES = (str.lower, str.upper, str.capitalize)

# The order in which each interleave stores bands (0), lines (1) and samples (2).
_ORDERS = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}
_DESCRIPTIVE = ("map info", "wavelength", "band names")
_MAPPED_BYTES = 2**23  # how much of a BIL or BIP cube is touched at once


class _Cube(NamedTuple):
    """Where and how a cube's numbers are stored."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, int, int]
    """Bands, lines and samples."""
    interleave: str

    @property
    def line_bytes(self) -> int:
        """The size of one line of one band."""
        _, _, samples = self.shape
        return samples * self.dtype.itemsize

    def mapped(self) -> np.ndarray:
        """The cube as a memory map of (bands, lines, samples).

        Call this anew for each piece, so that memory pages already read do not stay resident.
        """
        order = _ORDERS[self.interleave]
        stored_shape = tuple(self.shape[axis] for axis in order)
        stored = np.memmap(self.path, self.dtype, "r", self.offset, stored_shape)
        return stored.transpose(np.argsort(order))


def header_of(path: Path) -> Path | None:
    """The header beside a data file: cube.hdr or cube.img.hdr for cube.img."""
    stems = [path.name]
    if path.suffix[1:].lower() in _DATA_EXTENSIONS:
        stems.append(path.stem)
    headers = (path.parent / f"{stem}.{case('hdr')}" for stem in stems for case in _CASES)
    return next((header for header in headers if header.is_file()), None)


def data_files_of(header: Path) -> list[Path]:
    """The files beside a header that may hold its numbers."""
    for case in _CASES:
        endings = [f".{case(end)}".rstrip(".") for end in _DATA_EXTENSIONS]
        paths = [header.parent / (header.stem + ending) for ending in endings]
        if found := [path for path in paths if path.is_file()]:
            return found
    return []


def is_envi_header(path: Path) -> bool:
    """Whether a .hdr file is ENVI's. Analyze and other formats use that extension too."""
    with path.open("rb") as stream:
        return b"ENVI" in stream.readline(80)


def is_esri_header(path: Path) -> bool:
    """Whether a .hdr file describes an ArcGIS raster, which has the same extensions as ENVI."""
    with path.open("rb") as stream:
        return {b"nrows", b"ncols"} <= set(stream.read(4096).lower().split())


def open_envi(file: InputFile) -> list[Stored]:
    """The cube as an array of (bands, lines, samples), whatever its interleave."""
    envi = import_extra("spectral.io.envi", "envi")
    header_path = header_of(file.path) or file.path
    header = _read_header(file, header_path)
    if "byte order" not in header:
        header["byte order"] = "0"
        file.note("took it for little-endian, since its header has no byte order.")
    try:
        envi.check_compatibility(header)
    except envi.EnviException as error:
        raise file.error(f"its header cannot be used: {error}") from None
    kind = header.get("file type") or "envi"
    if not kind.startswith(("envi", "other")):
        raise file.error(f"its header describes a file of the type {kind}: name that file.")
    if header.get("file compression", "0") != "0":
        raise file.error("it is compressed: gunzip it, and take that line out of its header.")
    if header["interleave"] not in _ORDERS:
        raise file.error(f"its interleave is {header['interleave']}, not bsq, bil or bip.")
    given = envi.gen_params(header)
    path = _data_path(file) if header_path == file.path else file.path
    shape = given.nbands, given.nrows, given.ncols
    cube = _Cube(path.absolute(), given.offset, np.dtype(given.dtype), shape, header["interleave"])
    file.check_numbers(cube.dtype)
    _check_size(file, cube)
    packing = _packing(file, header)
    read = functools.partial(_read, cube, packing)
    itemsize, about = packing.dtype(cube.dtype).itemsize, _meaning(header, *shape[1:])
    return [Stored(shape, read, itemsize, companions=(header_path, path), header=about)]


def _meaning(header: dict[str, Any], lines: int, samples: int) -> dict[str, Any]:
    """The fields of `Labels.header` by which cubes are compared. No writer has room for them."""
    about: dict[str, Any] = {"left_out": [name for name in _DESCRIPTIVE if name in header]}
    with contextlib.suppress(KeyError, ValueError):  # The fields may be absent, or junk.
        about["wavelength"] = list(map(float, np.ravel(header["wavelength"])))
    with contextlib.suppress(KeyError, ValueError):
        projection, *fields = header["map info"]
        column, row, east, north, width, height = map(float, fields[:6])
        # The tie point's pixel is counted from 1, and rows run southwards.
        pixels = np.array([[1, 1], [samples + 1, 1], [1, lines + 1]]) - [column, row]
        about["corners"] = (pixels * [width, -height] + [east, north]).tolist()
        named = (field.replace(" ", "").rpartition("=") for field in [projection, *fields[6:]])
        keys = {name or f"field {place}": x for place, (name, _, x) in enumerate(named)}
        about |= {"size": [lines, samples], "geo_keys": keys}
    return about


def _read_header(file: InputFile, path: Path) -> dict[str, Any]:
    """The header's non-empty fields, parsed from a copy in lower-case ASCII.

    Spectral Python's parser fails on a "µm" in another code page, and warns about capitals.
    """
    file.check_bytes(path.stat().st_size, "its header")
    first, _, rest = path.read_bytes().decode("ascii", "ignore").partition("\n")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.hdr"
        plain.write_text(f"{first}\n{rest.lower()}")
        header = import_extra("spectral.io.envi", "envi").read_envi_header(plain)
    return {key: value for key, value in header.items() if "".join(value).strip()}


def _data_path(file: InputFile) -> Path:
    found = data_files_of(file.path)
    if not found:
        raise file.error(f"its data file is missing: put {file.path.stem}.img beside it.")
    if len(found) > 1:
        raise file.error(f"both {found[0].name} and {found[1].name} may be its data: name one.")
    return found[0]


def _check_size(file: InputFile, cube: _Cube) -> None:
    claimed = cube.offset + math.prod(cube.shape) * cube.dtype.itemsize
    size = cube.path.stat().st_size
    file.check_length(cube.shape, claimed, size)
    if claimed < size:
        claim = f"its header claims {size_text(cube.shape)} entries ({claimed:,} bytes)"
        file.note(f"{claim}, so the last {size - claimed:,} bytes were set aside.")


def _packing(file: InputFile, header: dict[str, Any]) -> Packing:
    missing = tuple(map(float, np.ravel(header.get("data ignore value", []))))
    divisor = float(header.get("reflectance scale factor", 1)) or 1
    if divisor != 1:
        file.note(f"divided by its reflectance scale factor, {divisor:g}.")
    if any(float(gain) != 1 for gain in np.ravel(header.get("data gain values", []))):
        file.note("did not apply its data gain values.")
    return Packing(missing, scale=1 / divisor)


def _read(cube: _Cube, packing: Packing, indices: Iterable[Index]) -> Iterator[np.ndarray]:
    """Yields the pieces at `indices`.

    In BIL and BIP, reading one band means reading the whole file. So when a second band is asked
    for, the cube is first reordered by band into a temporary file.
    """
    _, lines, samples = cube.shape
    band_bytes = lines * cube.line_bytes
    with contextlib.ExitStack() as stack:
        by_band = None
        for turn, index in enumerate(indices):
            band = index[0]
            if cube.interleave == "bsq" or isinstance(band, slice):
                yield packing.unpack(cube.mapped()[index])
            elif turn == 0:
                yield packing.unpack(_one_band(cube, band))
            else:
                if by_band is None:
                    by_band = stack.enter_context(tempfile.TemporaryFile())
                    _reorder(cube, by_band)
                by_band.seek(band * band_bytes)
                numbers = np.frombuffer(by_band.read(band_bytes), cube.dtype)
                yield packing.unpack(numbers.reshape(lines, samples))


def _one_band(cube: _Cube, band: int) -> np.ndarray:
    return np.concatenate([strip[band].copy() for _, strip in _strips(cube)])


def _reorder(cube: _Cube, target: IO[bytes]) -> None:
    """Copies the cube to `target` in band-sequential order."""
    _, lines, _ = cube.shape
    for first_line, strip in _strips(cube):
        for band, numbers in enumerate(np.ascontiguousarray(strip)):
            target.seek((band * lines + first_line) * cube.line_bytes)
            target.write(numbers.tobytes())


def _strips(cube: _Cube) -> Iterator[tuple[int, np.ndarray]]:
    """Yields (first line, strip), where a strip is a few lines of all bands."""
    bands, lines, _ = cube.shape
    step = max(_MAPPED_BYTES // (bands * cube.line_bytes), 1)
    for line in range(0, lines, step):
        yield line, cube.mapped()[:, line : line + step]
