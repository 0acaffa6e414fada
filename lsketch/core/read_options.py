"""The options that all readers share, from which the command and the experiments make flags."""

import dataclasses
import math
import numbers
from typing import Any

MAX_BYTES = 2**31
_MOST_AXES = 64  # NumPy's limit


def _option(default: Any, kind: type, placeholder: str, meaning: str) -> Any:
    """A field of `ReadOptions`, with the type, the placeholder and the help text of its flag."""
    about = {"kind": kind, "placeholder": placeholder, "meaning": meaning}
    return dataclasses.field(default=default, metadata=about)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What to take from a file. docs/guide/files.md has the details."""

    variable: str | None = _option(
        None, str, "NAME", "the array or sheet in a file of several; a pattern such as 'frame*'"
    )
    axis: int | None = _option(
        None,
        int,
        "N",
        "the axis that counts matrices, or windows (0; in MATLAB and NIfTI, the last)",
    )
    stride: int = _option(1, int, "N", "take every Nth matrix, or row")
    limit: int | None = _option(None, int, "N", "stop after N matrices, or rows")
    window: int | None = _option(None, int, "N", "cut one long table into matrices of N rows")
    hop: int | None = _option(None, int, "N", "start a window every N rows (the window's length)")
    transpose: bool = _option(False, bool, "", "swap each matrix's rows and columns")
    flatten: bool = _option(False, bool, "", "make one row of each frame, band or volume")
    volumes: bool = _option(False, bool, "", "with flatten: one row of each array of three axes")
    bands: bool = _option(False, bool, "", "pictures: a matrix of stored samples for each band")
    upright: bool = _option(False, bool, "", "turn photos and video as a viewer shows them")
    fill: float | None = _option(None, float, "X", "put X wherever there is no finite number")
    max_bytes: int = _option(MAX_BYTES, int, "N", "refuse to hold more of a file at once (2 GiB)")
    header: bool | None = _option(None, bool, "", "tables: whether a row names the columns")
    skip_rows: int = _option(0, int, "N", "tables: ignore the first N lines")
    skip_footer: int = _option(0, int, "N", "tables: ignore the last N rows")
    columns: str | None = _option(
        None, str, "LIST", "tables: take just these, by name or number, as in 'a,b,4-9'"
    )
    drop: str | None = _option(None, str, "LIST", "tables: set these columns aside")
    delimiter: str | None = _option(None, str, "C", "tables: one character, 'tab' or 'space'")
    decimal: str | None = _option(None, str, "C", "tables: the decimal mark, '.' or ','")
    encoding: str | None = _option(None, str, "NAME", "tables: the code page, such as cp1251")
    flag_prefix: str = dataclasses.field(default="", repr=False)
    """What the user types before an option's name, such as "--". Messages repeat it."""

    def __post_init__(self) -> None:
        for field in option_fields():
            value = getattr(self, field.name)
            kind = field.metadata["kind"]
            if value is None and field.default is None:
                continue
            accepted = {int: numbers.Integral, float: numbers.Real}.get(kind, kind)
            if not isinstance(value, accepted):
                raise TypeError(f"{field.name} must be of type {kind.__name__}, but is {value!r}.")
            least = {"axis": -_MOST_AXES, "skip_rows": 0, "skip_footer": 0}.get(field.name, 1)
            if kind is int and value < least:
                raise ValueError(f"{self.say(field.name, value)} must be at least {least}.")
        if self.fill is not None and not math.isfinite(self.fill):
            raise ValueError(f"{self.say('fill', self.fill)} must be a finite number.")
        if self.hop and not self.window:
            raise ValueError(f"{self.say('hop', self.hop)} needs {self.say('window')} too.")
        if self.volumes and not self.flatten:
            raise ValueError(f"{self.say('volumes', True)} needs {self.say('flatten', True)} too.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{self.say('decimal', self.decimal)} must be '.' or ','.")
        if self.delimiter not in (None, "tab", "space") and len(self.delimiter or "") != 1:
            raise ValueError(f"{self.say('delimiter')} takes one character, 'tab' or 'space'.")

    def say(self, name: str, value: Any = None) -> str:
        """An option as the user would type it, for a message: `--skip-rows=2` or `skip_rows=2`."""
        if self.flag_prefix == "--":
            name = name.replace("_", "-")
            if isinstance(value, bool):
                return f"--{name}" if value else f"--no-{name}"
        return f"{self.flag_prefix}{name}={'...' if value is None else repr(value)}"


def option_fields() -> list[dataclasses.Field]:
    """The fields that a user sets."""
    return [field for field in dataclasses.fields(ReadOptions) if field.metadata]
