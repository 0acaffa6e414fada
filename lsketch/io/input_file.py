"""The interface of a format's reader, which takes an `InputFile` and returns `Stored` arrays.

After the classes come the choice among a file's arrays, and the explanation of a reader's failure.
"""

import contextlib
import dataclasses
import dis
import errno
import fnmatch
import functools
import inspect
import logging
import math
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import MissingExtraError
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import listing, printable, size_text
from lsketch.io.labels import Labels
from lsketch.runtime.shortages import is_out_of_memory

Index = tuple[int | slice, ...]
"""An integer or a slice for each axis of an array, as NumPy takes them. No slice has a step."""
Read = Callable[[Iterable[Index]], Iterator[Any]]
"""Yields the part of an array at each index. See `Stored.read`."""

# These errors mean that the system is short of a resource, and not that the file is damaged.
_MACHINE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN)

_LONGEST_CAUSE = 200  # characters
# No content of a file leads to these. The warnings are raised only where a filter asks for it.
_NEVER_FROM_DATA = (ImportError, NameError, DeprecationWarning, FutureWarning)
_WRONG_CALL = re.compile(r"(keyword|positional|keyword-only|required) argument")
_FIX = "upgrade lsketch, or install the versions in its requirements.txt"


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
    is_column_major: bool = False
    """Whether the first axis changes fastest in the file, though the first axes count."""
    is_pages: bool = False
    """Whether only whole pages or frames, which are the last two axes, can be read."""
    names: tuple[str, ...] = ()
    """The names of the columns, if the file has any."""
    row_names: Callable[[], Iterator[str]] | None = None
    """Yields the title of a table's column of names, and then each row's name. It must pickle."""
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
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The fields of `Labels.header` that were found on opening. They are compared between files."""
    read_labels: Callable[[], Labels] = Labels
    """Reads the rest of the array's metadata. Like `read`, this function must pickle."""

    def labels(self) -> Labels:
        """All of the array's metadata."""
        labels = self.read_labels()
        return dataclasses.replace(labels, header=labels.header | self.header)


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
        keeps_gaps: Whether a table's empty cells become NaN too, unless `fill` is given.
    """

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}
        self.last_loaded: dict[Callable, Any] = {}
        self.may_guess_counts = False
        self.is_for_pca = False
        self.keeps_gaps = False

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
        if what := other_kind(dtype):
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
            if is_out_of_memory(error):
                raise MemoryError(self._about("there is too little memory to read it.")) from error
            if fault := software_fault(error):
                raise self.error(fault) from error
            cause = _cause_of(error)
            if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
                raise self.error(f"the system could not read it just now ({cause}).") from error
            if isinstance(error, NotImplementedError):
                raise self.error(
                    f"it uses a feature that is not read ({cause}): save it in a plainer form."
                ) from error
            raise self.error(
                f"it is damaged, or is not what its extension says ({cause})."
            ) from error


# Choosing among the arrays of one file


class Variable(NamedTuple):
    """What a file's table of contents says of one array."""

    shape: tuple[int, ...]
    other_kind: str = ""
    """A description of the contents if they are not numbers, and otherwise empty."""


def other_kind(dtype: np.dtype) -> str:
    """What an array of this type holds if not real or complex numbers, or else nothing."""
    if dtype.hasobject:
        return "Python objects, which are never unpickled"
    return "" if dtype.kind in "biufc" else str(dtype)


def choose_variables(file: InputFile, variables: Mapping[str, Variable]) -> list[str]:
    """The names that match the option `variable`, or without it the name of the only matrix."""
    if file.options.variable is None:
        return [_only_matrix(file, variables)]
    wanted = file.options.variable.removeprefix("/")
    if wanted in variables:
        chosen = [wanted]
    else:
        chosen = natural_order(name for name in variables if fnmatch.fnmatchcase(name, wanted))
    if not chosen:
        raise file.error(f"it has no variable {wanted}, but holds {_describe(variables)}.")
    if others := {name: variables[name] for name in chosen if variables[name].other_kind}:
        raise file.error(f"no matrix in {_describe(others)}. Save a plain array of numbers.")
    return chosen


def _only_matrix(file: InputFile, variables: Mapping[str, Variable]) -> str:
    matrices = {name: variable for name, variable in variables.items() if _is_matrix(variable)}
    if not matrices:
        held = _describe(variables)
        raise file.error(f"no matrix: it holds {held}. Save a plain array of numbers.")
    first = next(iter(matrices))
    if len(matrices) > 1:
        say = file.options.say
        raise file.error(
            f"it has several variables: {_describe(matrices)}. Choose one with "
            f"{say('variable', first)}, or all with {say('variable', '*')}."
        )
    if others := [name for name in variables if name != first]:
        file.note(f"read {first}, and set aside {listing(others)}.")
    return first


def _is_matrix(variable: Variable) -> bool:
    return not variable.other_kind and len(variable.shape) >= 2 and math.prod(variable.shape) > 1


def _describe(variables: Mapping[str, Variable]) -> str:
    if not variables:
        return "nothing"
    return listing(
        f"{name} ({variable.other_kind or size_text(variable.shape)})"
        for name, variable in variables.items()
    )


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorts with numbers by their value, so that frame2 comes before frame10."""

    def key(name: str) -> tuple[list, str]:
        parts = re.split(r"([0-9]+)", name.casefold())  # the numbers are at the odd places
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)


# Telling a fault of the software from damage to a file


def _cause_of(error: Exception) -> str:
    """The error's message, as one short line."""
    one_line = " ".join(str(error).split())
    return one_line.rstrip(".")[:_LONGEST_CAUSE] or type(error).__name__


def software_fault(error: Exception) -> str | None:
    """The cause and the fix if `error` may be the software's fault, and otherwise None.

    A `TypeError` or an `AttributeError` is usually a mistake in a program, but parsers also raise
    them on damaged files. Where the error does not show which it is, the text allows for both.
    """
    if not isinstance(error, (TypeError, AttributeError, *_NEVER_FROM_DATA)) or _is_refusal(error):
        return None
    cause = f"{type(error).__name__}{_in_package(error)}: {_cause_of(error)}"
    if isinstance(error, _NEVER_FROM_DATA) or _is_wrong_interface(error):
        return (
            f"the software failed while reading it ({cause}). The likely cause is not the file, "
            f"but a package's version: {_FIX}."
        )
    return (
        f"reading it failed ({cause}). If other programs open it, the likely cause is a package's "
        f"version: {_FIX}. Otherwise restore it from a copy."
    )


def _is_refusal(error: Exception) -> bool:
    """Whether a `raise` statement of lsketch made a TypeError, as its checks of values do."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    return (
        isinstance(error, TypeError)
        and last is not None
        and last.tb_frame.f_globals.get("__name__", "").startswith("lsketch.")
        and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    )


def _is_wrong_interface(error: Exception) -> bool:
    """Whether a module or a class lacks a name, or a function does not take its arguments."""
    if isinstance(error, AttributeError):
        return isinstance(error.obj, (ModuleType, type))
    return bool(_WRONG_CALL.search(str(error)))


def _in_package(error: Exception) -> str:
    """Words such as " in av 19.1.0", for the other package that lsketch was using, if any."""
    names: list[str] = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        name = frame.f_globals.get("__name__")  # a frame of Cython has only its source's path
        names += [name] if name else frame.f_code.co_filename.split("/")
    if isinstance(error, AttributeError):
        owner = inspect.getmodule(error.obj) or inspect.getmodule(type(error.obj))
        names.append(getattr(owner, "__name__", ""))
    for package in (name.partition(".")[0] for name in names):
        version = getattr(sys.modules.get(package), "__version__", None)
        if version and package != "lsketch" and package not in sys.stdlib_module_names:
            return f" in {package} {version}"
    return ""
