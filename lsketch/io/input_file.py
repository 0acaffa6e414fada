"""The interface of a format's reader, which takes an `InputFile` and returns `Stored` arrays."""

import contextlib
import dataclasses
import errno
import functools
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import MissingExtraError
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import printable, size_text
from lsketch.io.failures import cause_of, software_fault
from lsketch.io.labels import Labels

Index = tuple[int | slice, ...]
"""An integer or a slice for each axis of an array, as NumPy takes them. No slice has a step."""
Read = Callable[[Iterable[Index]], Iterator[Any]]
"""Yields the part of an array at each index. See `Stored.read`."""

# These errors mean that the system is short of a resource, and not that the file is damaged.
_MACHINE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN)


class InputError(ValueError):
    """A file cannot be read, for a reason that the message gives."""


class TooLargeError(InputError):
    """Something in a file is above `max_bytes`."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array in a file, as a reader returns it. It holds neither the numbers nor an open file.

    Only `shape` and `read` are needed. The caller cuts the array into matrices, and applies the
    options `axis`, `stride`, `limit`, `window`, `hop`, `transpose`, `flatten` and `fill`.
    """

    shape: tuple[int, ...]
    """Two axes for one matrix, and more for a collection."""
    read: Read
    """`read(indices)` opens the file, and yields `array[index]` for each `Index` in turn.

    Each piece is a NumPy or SciPy CSR array, with NaN for missing values. `read` is called anew
    for each pass, and must pickle: use a `functools.partial` of a module's function, and no
    lambda. For a format with no partial reads, `InputFile.loaded_whole` makes one.
    """
    itemsize: int = 0
    """The bytes per entry, to check a piece against `max_bytes`; 0 if the reader checks sizes."""
    counts_last: bool = False
    """Whether the last axes count the matrices, as in MATLAB, rather than the first."""
    is_pages: bool = False
    """Whether only whole pages or frames can be read. Each index then starts with an integer."""
    names: tuple[str, ...] = ()
    """The names of the columns, if the file has any."""
    is_guessed: bool = False
    """Whether `shape[0]` is only an estimate. `read` then stops quietly after the last page."""
    companions: tuple[Path, ...] = ()
    """The files that belong to the array, such as a separate header."""
    variable: str = ""
    """The array's name in the file, if it has one."""
    is_table: bool = False
    """Whether the array comes from a text table, a workbook or a Parquet file."""
    is_colour: bool = False
    """Whether each matrix is a colour picture, as `frame_to_matrix` lays it out."""
    labels: Callable[[], Labels] = Labels
    """Reads the array's metadata. Like `read`, this function must pickle."""


def check_real(a: Any, origin: object) -> None:
    """Refuses a complex matrix that was read from `origin`, for work that needs a real one."""
    if a.dtype.kind == "c":
        raise InputError(
            f"{printable(str(origin))}: it has complex values, but real ones are needed here. "
            "'lsketch factor' and lsketch.svd take complex data; otherwise save the real part or "
            "the magnitude."
        )


class Shared:
    """The state that all files of one collection share.

    Attributes:
        notes: The notes given so far. Each text maps to its message, which also names the file.
        last_loaded: A cache of at most one whole array, keyed by the function that loaded it.
        may_guess_counts: Whether a reader may estimate its number of pages, as `OnePass` allows.
        is_for_pca: Whether the rows are the samples of a PCA. They may then be complex or hold
            NaN, but all arrays must agree in their dimensions, units and coordinates.
    """

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}
        self.last_loaded: dict[Callable, Any] = {}
        self.may_guess_counts = False
        self.is_for_pca = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last_loaded": {}}  # another process reads the numbers for itself


@dataclasses.dataclass(frozen=True)
class InputFile:
    """What a reader is given: a path, with the user's options. It can be pickled.

    A reader opens `path`, and calls:

    - `check_bytes` before it loads anything whose size the file dictates;
    - `check_numbers` on the dtype that the file declares;
    - `raise file.error(...)` to refuse the file, with the cause and the fix;
    - `note` for whatever it sets aside or assumes;
    - `loaded_whole` for the `read` of its `Stored`, if the format has no partial reads.

    It need not catch a parser's exceptions: the caller reports them, with this file's name.
    """

    path: Path
    options: ReadOptions
    shared: Shared = dataclasses.field(default_factory=Shared)
    part: str = ""
    """The part of the file that messages name, such as a workbook's sheet."""

    def __reduce__(self) -> tuple:
        # Another process may have another working folder.
        return InputFile, (self.path.absolute(), self.options, self.shared, self.part)

    def starts_with(self, *marks: bytes) -> bool:
        """Whether the file begins with any of the byte strings `marks`."""
        with self.path.open("rb") as stream:
            return stream.read(max(map(len, marks))).startswith(marks)

    def error(self, problem: str) -> InputError:
        """An error that names the file."""
        return InputError(self._about(problem))

    def note(self, text: str) -> None:
        """Logs what was set aside or assumed. Each text is logged once for the whole collection."""
        if text not in self.shared.notes:
            self.shared.notes[text] = self._about(text)
            logging.getLogger("lsketch").warning("%s", self.shared.notes[text])

    def _about(self, text: str) -> str:
        place = f"{self.path}, {self.part}" if self.part else self.path
        return printable(f"{place}: {text}")

    def check_bytes(self, count: int, what: str) -> None:
        """Raises `TooLargeError` if `what`, such as "a page", needs over `max_bytes` bytes."""
        if count > self.options.max_bytes:
            problem = (
                f"{what} would take {count:,} bytes, above the limit of "
                f"{self.options.max_bytes:,}. If that is right and fits in memory, raise "
                f"{self.options.say('max_bytes')}"
            )
            raise TooLargeError(self._about(problem))

    def check_length(self, shape: tuple[int, ...], claimed: int, length: int) -> None:
        """Refuses a file of `length` bytes whose header gives a `shape` that cannot fit in it.

        `claimed` is the length that the header implies.
        """
        if claimed > length or min(shape, default=0) < 0:
            raise self.error(
                f"it is cut short or damaged: its header claims {size_text(shape)} entries "
                f"({claimed:,} bytes), but it has {length:,} bytes."
            )

    def check_sparse(self, shape: tuple[int, ...], nonzeros: int, itemsize: int = 8) -> None:
        """`check_bytes` for a sparse matrix, which needs a pointer for each row or column."""
        nbytes = 8 * sum(shape) + (itemsize + 8) * nonzeros  # each entry has a value and an index
        self.check_bytes(nbytes, f"a sparse matrix of {size_text(shape)} with {nonzeros} entries")

    def check_numbers(self, dtype: np.dtype) -> None:
        """Refuses anything but real or complex numbers."""
        if dtype.kind not in "biufc":
            what = "Python objects, which are never unpickled" if dtype.hasobject else dtype
            raise self.error(f"no matrix: it holds {what}. Save a plain array of numbers.")

    def loaded_whole(self, load: Callable[[], Any], array: Any = None) -> Read:
        """A `Read` for a format that has no partial reads.

        `load()` returns the whole array, and must pickle. Pass `array` if it is loaded already.
        """
        if array is not None:
            self.shared.last_loaded = {load: array}
        return functools.partial(self._read_whole, load)

    def _read_whole(self, load: Callable[[], Any], indices: Iterable[Index]) -> Iterator[Any]:
        whole = self.shared.last_loaded.get(load)
        if whole is None:
            self.shared.last_loaded = {}  # frees the memory first
            whole = load()
            self.shared.last_loaded = {load: whole}
        for index in indices:
            yield whole[index]

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turns a parser's failure into an error that names the file."""
        try:
            yield
        except (InputError, MissingExtraError, PermissionError, FileNotFoundError, MemoryError):
            raise
        except Exception as error:  # the parsers share no base class for damaged input
            if fault := software_fault(error):
                raise self.error(fault) from error
            cause = cause_of(error)
            if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
                raise self.error(f"the system could not read it just now ({cause}).") from error
            if isinstance(error, NotImplementedError):
                raise self.error(
                    f"it uses a feature that is not read ({cause}): save it in a plainer form."
                ) from error
            raise self.error(
                f"it is damaged, or is not what its extension says ({cause})."
            ) from error
