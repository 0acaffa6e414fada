"""What every format's reader is given, and what it gives back."""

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
from lsketch.io.labels import Labels

Index = tuple[int | slice, ...]
"""An integer or a slice for each axis of an array, as NumPy takes them. No slice has a step."""
Read = Callable[[Iterable[Index]], Iterator[Any]]
"""A module's function, or a `functools.partial` of one, so that it can be pickled."""

_MACHINE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN)
_LONGEST_CAUSE = 200  # characters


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

    Each is a NumPy or SciPy CSR array of numbers, with NaN for what is missing. It is called
    anew for each pass, and must pickle: use a `functools.partial` of a module's function, and no
    lambda. For a format with no partial reads, `InputFile.loaded_whole` makes one.
    """
    itemsize: int = 0
    """The bytes of each entry, to hold a piece to `max_bytes`; 0 if the reader has checked that."""
    counts_last: bool = False
    """Whether the format's users count matrices by the last axes, and not by the first."""
    is_pages: bool = False
    """Whether it can only be read along the first axis. Then each index starts with an integer."""
    names: tuple[str, ...] = ()
    """The names of the columns, if the file has any."""
    is_guessed: bool = False
    """Whether the count of pages is a guess. Then `read` ends where they do."""
    companions: tuple[Path, ...] = ()
    """Other files that it is read from, such as a header."""
    variable: str = ""
    """Its name in the file, if it has one."""
    is_table: bool = False
    is_colour: bool = False
    """Whether each matrix is a picture, as `frame_to_matrix` lays it out."""
    labels: Callable[[], Labels] = Labels
    """Reads what else the file says about it. Like `read`, it must pickle."""


def check_real(a: Any, origin: object) -> None:
    """Refuses a complex matrix that was read from `origin`, for work that needs a real one."""
    if a.dtype.kind == "c":
        raise InputError(
            f"{printable(str(origin))}: it has complex values, but real ones are needed here. "
            "'lsketch factor' and lsketch.svd take complex data; otherwise save the real part or "
            "the magnitude."
        )


class Shared:
    """What the files of one collection share: the notes so far, and the last array loaded whole."""

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}
        self.last_loaded: dict[Callable, Any] = {}  # at most one array, under its loading function
        self.may_guess_counts = False
        self.takes_any_number = False  # whether rows may be complex, or have NaN for a gap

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

    It need not catch a parser's exceptions: the caller reports them as damage to this file.
    """

    path: Path
    options: ReadOptions
    shared: Shared = dataclasses.field(default_factory=Shared)
    part: str = ""
    """Which of the file's sheets a message is about."""

    def __reduce__(self) -> tuple:
        # Another process may have another working folder.
        return InputFile, (self.path.absolute(), self.options, self.shared, self.part)

    def starts_with(self, *marks: bytes) -> bool:
        """Whether the file's first bytes are one of these."""
        with self.path.open("rb") as stream:
            return stream.read(max(map(len, marks))).startswith(marks)

    def error(self, problem: str) -> InputError:
        """An error that names the file."""
        return InputError(self._about(problem))

    def note(self, text: str) -> None:
        """Tells the user what was set aside or assumed, once for all files alike."""
        if text not in self.shared.notes:
            self.shared.notes[text] = self._about(text)
            logging.getLogger("lsketch").warning("%s", self.shared.notes[text])

    def _about(self, text: str) -> str:
        place = f"{self.path}, {self.part}" if self.part else self.path
        return printable(f"{place}: {text}")

    def check_bytes(self, count: int, what: str) -> None:
        """Refuses to take `count` bytes for `what`, such as "a page", above `max_bytes`."""
        if count > self.options.max_bytes:
            problem = (
                f"{what} would take {count:,} bytes, above the limit of "
                f"{self.options.max_bytes:,}. If that is right and fits in memory, raise "
                f"{self.options.say('max_bytes')}"
            )
            raise TooLargeError(self._about(problem))

    def check_length(self, shape: tuple[int, ...], claimed: int, length: int) -> None:
        """Refuses a file of `length` bytes, if its header's `shape` needs `claimed` bytes."""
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

        `load()` returns the whole array, and must pickle. Pass `array` if it is at hand.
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
            one_line = " ".join(str(error).split())
            cause = one_line.rstrip(".")[:_LONGEST_CAUSE] or type(error).__name__
            if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
                raise self.error(f"the system could not read it just now ({cause}).") from error
            if isinstance(error, NotImplementedError):
                raise self.error(
                    f"it uses a feature that is not read ({cause}): save it in a plainer form."
                ) from error
            raise self.error(
                f"it is damaged, or is not what its extension says ({cause})."
            ) from error
