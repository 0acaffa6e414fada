"""Matrix Market. SciPy parses it, but reads "1,5" as 1, so each line is checked first."""

import functools
import itertools
import re
import tempfile
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import scipy  # scipy.io loads on first use: importing it sets an environment variable

from lsketch.core.text import listing, size_text
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.text_lines import read_lines

_BANNER = re.compile(r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
_REAL = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?nan|[-+]?inf)"
_VALUES = {
    "real": _REAL,
    "complex": rf"{_REAL}\s+{_REAL}",
    "integer": r"[-+]?\d+",
    "pattern": "",
}


class _MatrixMarketHeader(NamedTuple):
    """The three words of the banner, the shape, and the number of entries that the file lists."""

    layout: str
    field: str
    symmetry: str
    shape: tuple[int, ...]
    entries: int


def open_matrix_market(file: InputFile) -> list[Stored]:
    """The file's one matrix. Only its header is read here."""
    header = _read_header(file, _numbered_lines(file))
    return [Stored(header.shape, file.loaded_whole(functools.partial(_load, file)))]


def _numbered_lines(file: InputFile) -> Iterator[tuple[int, str]]:
    """The banner, and then each line that is neither empty nor a comment."""
    lines = ((number, line.strip().lower()) for number, line in enumerate(read_lines(file), 1))
    filled = ((number, line) for number, line in lines if line)
    yield from itertools.islice(filled, 1)
    yield from ((number, line) for number, line in filled if not line.startswith("%"))


def _read_header(file: InputFile, lines: Iterator[tuple[int, str]]) -> _MatrixMarketHeader:
    _, first_line = next(lines, (0, ""))
    banner = _BANNER.fullmatch(first_line)
    if not banner:
        raise file.error("no matrix: it must start with '%%MatrixMarket matrix' and three words.")
    layout, field, symmetry = banner.groups()
    field = {"double": "real", "unsigned": "integer"}.get(field, field)
    if field not in _VALUES:
        raise file.error(f"it has {field} values, which are none of {listing(_VALUES)}.")
    number, line = next(lines, (2, ""))
    size_pattern = r"\d+\s+\d+\s+\d+" if layout == "coordinate" else r"\d+\s+\d+"
    if not re.fullmatch(size_pattern, line):
        raise file.error(f"line {number} must give the matrix's size, but is {line[:40]!r}.")
    sizes = [int(word) for word in line.split()]
    height, width = sizes[:2]
    if symmetry != "general" and height != width:
        raise file.error(f"it is called {symmetry}, but is {height} x {width}.")
    itemsize = 16 if field == "complex" else 8
    if layout == "coordinate":
        entries = sizes[-1]
        nonzeros = entries if symmetry == "general" else 2 * entries
        file.check_sparse((height, width), nonzeros, itemsize)
    else:
        file.check_bytes(itemsize * height * width, f"a matrix of {size_text((height, width))}")
        entries = _dense_entries(height, width, symmetry)
    return _MatrixMarketHeader(layout, field, symmetry, (height, width), entries)


def _dense_entries(height: int, width: int, symmetry: str) -> int:
    """How many entries a dense matrix lists: with any symmetry, only a triangle."""
    if symmetry == "general":
        return height * width
    if symmetry == "skew-symmetric":
        return height * (height - 1) // 2
    return height * (height + 1) // 2


def _entry_pattern(header: _MatrixMarketHeader) -> str:
    value = f"(?:{_VALUES[header.field]})"
    if header.layout == "array":
        return value
    if header.field == "pattern":
        return r"\d+\s+\d+"
    return rf"\d+\s+\d+\s+{value}"


def _header_text(header: _MatrixMarketHeader) -> str:
    sizes = list(header.shape)
    if header.layout == "coordinate":
        sizes.append(header.entries)
    banner = f"%%MatrixMarket matrix {header.layout} {header.field} {header.symmetry}"
    return f"{banner}\n{' '.join(map(str, sizes))}\n"


def _load(file: InputFile) -> Any:
    """The matrix, which SciPy parses from a temporary copy of the checked lines."""
    lines = _numbered_lines(file)
    header = _read_header(file, lines)
    entries = header.entries
    is_entry = re.compile(_entry_pattern(header), re.ASCII).fullmatch
    with tempfile.TemporaryFile(
        "w+", encoding="utf-8"
    ) as clean:  # nameless, so it is never left behind
        clean.write(_header_text(header))
        count = 0
        for count, (number, line) in enumerate(lines, 1):
            line = line.replace("d", "e")  # Fortran's exponent
            if count > entries or not is_entry(line):
                raise file.error(
                    f"line {number} is not one of the {entries} {header.field} entries that "
                    f"the header announces: correct {line[:40]!r}, or the header."
                )
            clean.write(line.replace("+", "") + "\n")
        if count < entries:
            raise file.error(f"it is cut short: it has {count} of {entries} entries.")
        clean.seek(0)
        # SciPy gets only `read`: after an error it would seek in the closed file, and abort.
        matrix = scipy.io.mmread(types.SimpleNamespace(read=clean.buffer.read), spmatrix=False)
    return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
