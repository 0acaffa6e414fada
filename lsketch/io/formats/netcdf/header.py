"""What a NetCDF file declares, in a form that is the same for all its formats."""

from typing import Any, NamedTuple

import numpy as np

from lsketch.io.input_file import Read

# What the format puts where nothing was written, unless the variable names its own `_FillValue`.
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


class NetcdfVariable(NamedTuple):
    """One variable. It holds neither its numbers nor an open file."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    """In this machine's byte order. Its kind is "U" for strings."""
    attributes: dict[str, Any]
    """Text is a `str`, one number a NumPy scalar, and several values an array."""
    read: Read
    """Yields pieces as they are stored: not scaled, and with the marks for missing values."""
    chunk_shape: tuple[int, ...] = ()

    @property
    def holds_numbers(self) -> bool:
        """Whether its type is one of NetCDF's integers or floats."""
        return self.dtype.str[1:] in _DEFAULT_FILLS


class Header(NamedTuple):
    """A file's variables and groups, by paths such as "run/t". The root group's path is ""."""

    variables: dict[str, NetcdfVariable]
    group_attributes: dict[str, dict[str, Any]]


def fill_value(dtype: np.dtype, attributes: dict[str, Any]) -> Any:
    """The value of a variable's entries that were never written."""
    return attributes.get("_FillValue", dtype.type(_DEFAULT_FILLS.get(dtype.str[1:], "")))


def as_text(stored: bytes) -> str:
    """The text of a name or an attribute. C programs often store the closing zero byte too."""
    return stored.decode(errors="replace").replace("\0", "")
