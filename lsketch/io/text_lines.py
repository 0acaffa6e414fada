"""The lines of a text file, whatever its compression, encoding and line ending."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable, Iterator

from lsketch.io.input_file import InputFile

DECOMPRESSORS: dict[str, Callable] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
LEGACY_ENCODING = "cp1252"  # assumed for text that is in no Unicode encoding

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 2**16  # read to guess the encoding
_LONGEST_LINE = 2**26  # in characters, so that a file without line breaks cannot fill the memory


def encoding_of(file: InputFile) -> str:
    """The file's encoding: the option `encoding`, or else a guess from the first bytes.

    A wrong guess of the code page can garble names, but not digits, which all code pages share.
    """
    if file.options.encoding:
        try:
            return codecs.lookup(file.options.encoding).name
        except LookupError:
            given = file.options.say("encoding", file.options.encoding)
            raise file.error(f"{given} is unknown: use a name such as cp1252.") from None
    with _open_bytes(file) as stream:
        start = stream.read(_SAMPLE_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) // 4:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return LEGACY_ENCODING
    return "utf-8"


def read_lines(file: InputFile) -> Iterator[str]:
    """Yields each line, with a line feed for any line ending."""
    with io.TextIOWrapper(_open_bytes(file), encoding_of(file), errors="replace") as text:
        lines = iter(lambda: text.readline(_LONGEST_LINE), "")
        for number, line in enumerate(lines, 1):
            if "\0" in line:
                raise file.error(f"line {number} holds a zero byte: it is damaged, or is not text.")
            if len(line) == _LONGEST_LINE:
                raise file.error(
                    f"line {number} is above the limit of {_LONGEST_LINE:,} characters."
                )
            # Concatenated files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
            yield line.lstrip("\ufeff\x1a")


def _open_bytes(file: InputFile) -> io.BufferedReader:
    opener = DECOMPRESSORS.get(file.path.suffix[1:].lower(), open)
    return opener(file.path, "rb")
