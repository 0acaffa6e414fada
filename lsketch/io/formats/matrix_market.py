"""Matrix Market. SciPy parses it, but reads "1,5" as 1, so each line is checked first."""

import functools
import itertools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse  # scipy.io loads on first use: importing it sets an environment variable

from lsketch.core.text import size_text
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.text import read_lines

_BANNER = re.compile(r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
_VALUES = {
    "real": r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?nan|[-+]?inf",
    "integer": r"[-+]?\d+",
    "pattern": "",
}


class _Header(NamedTuple):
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
    filled = (entry for entry in lines if entry[1])
    yield from itertools.islice(filled, 1)
    yield from (entry for entry in filled if entry[1][0] != "%")


def _read_header(file: InputFile, lines: Iterator[tuple[int, str]]) -> _Header:
    banner = _BANNER.fullmatch(next(lines, (0, ""))[1])
    if not banner:
        raise file.error("no matrix: it must start with '%%MatrixMarket matrix' and three words.")
    layout, field, symmetry = banner.groups()
    field = {"double": "real", "unsigned": "integer"}.get(field, field)
    if field not in _VALUES:
        raise file.error(f"it has {field} values, and only real data is supported.")
    number, line = next(lines, (2, ""))
    if not re.fullmatch(r"\d+\s+\d+" + (r"\s+\d+" if layout == "coordinate" else ""), line):
        raise file.error(f"line {number} must give the matrix's size, but is {line[:40]!r}.")
    height, width, *entries = map(int, line.split())
    if symmetry != "general" and height != width:
        raise file.error(f"it is called {symmetry}, but is {height} x {width}.")
    if entries:
        file.check_sparse((height, width), entries[0] * (1 if symmetry == "general" else 2))
    else:
        file.check_bytes(8 * height * width, f"a matrix of {size_text((height, width))}")
        triangle = height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        entries = [height * width if symmetry == "general" else triangle]
    return _Header(layout, field, symmetry, (height, width), entries[0])


def _load(file: InputFile) -> Any:
    lines = _numbered_lines(file)
    layout, field, symmetry, shape, entries = _read_header(file, lines)
    place = r"\d+\s+\d+" + (r"\s+" if _VALUES[field] else "") if layout == "coordinate" else ""
    is_entry = re.compile(f"{place}(?:{_VALUES[field]})", re.ASCII).fullmatch
    with tempfile.TemporaryDirectory() as folder:
        clean, count = Path(folder) / "clean.mtx", 0
        with clean.open("w") as out:
            print(f"%%MatrixMarket matrix {layout} {field} {symmetry}", file=out)
            print(*((*shape, entries) if layout == "coordinate" else shape), file=out)
            for count, (number, line) in enumerate(lines, 1):
                line = line.replace("d", "e")  # Fortran's exponent
                if count > entries or not is_entry(line):
                    raise file.error(
                        f"line {number} is not one of the {entries} {field} entries that the "
                        f"header announces: correct {line[:40]!r}, or the header."
                    )
                out.write(line.replace("+", "") + "\n")
        if count < entries:
            raise file.error(f"it is cut short: it has {count} of {entries} entries.")
        matrix = scipy.io.mmread(clean)
    return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
