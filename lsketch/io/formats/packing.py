"""Numbers that a file stores scaled, or with a mark for those that are missing.

`Packing` is the arithmetic. `decoder_of` finds it in the attributes of a NetCDF or HDF5 variable,
by the CF conventions.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lsketch.io.input_file import InputFile

PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")


class Packing(NamedTuple):
    """A stored number stands for `stored * scale + offset`, unless it is one of `missing`."""

    missing: tuple[Any, ...] = ()
    scale: Any = 1
    offset: Any = 0

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The type of the unpacked numbers."""
        if self.scale != 1 or self.offset != 0:
            return np.result_type(np.float32, stored, self.scale, self.offset)
        return np.result_type(np.float32, stored) if self.missing else stored

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """The values that the stored numbers stand for, with NaN for the missing ones."""
        if self == Packing():
            return stored
        values = stored.astype(self.dtype(stored.dtype))
        with np.errstate(over="ignore"):
            values *= self.scale
            values += self.offset
            for mark in self.missing:
                # A mark such as 1e20 is often given in higher precision than the data has.
                rounded = stored.dtype.type(mark) if stored.dtype.kind in "fc" else mark
                values[stored == rounded] = np.nan
        return values


class Decoder(NamedTuple):
    """Turns the stored numbers of one variable into those that are meant."""

    file: InputFile
    name: str
    dtype: np.dtype
    """The type of the stored numbers, with the sign that `_Unsigned` gives it."""
    packing: Packing
    valid_range: tuple[Any, Any] | None

    @property
    def itemsize(self) -> int:
        """The bytes of a decoded number."""
        return self.packing.dtype(self.dtype).itemsize

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """The scaled values, with NaN for missing ones. Times are not converted to dates."""
        stored = stored.astype(self.dtype, copy=False)
        values = self.packing.unpack(stored)
        if self.valid_range:
            low, high = self.valid_range
            # CF gives the range in stored units, but float limits for integers mean decoded ones.
            is_decoded = self.dtype.kind != "f" and any(
                isinstance(limit, np.floating) for limit in self.valid_range
            )
            compared = values if is_decoded else stored
            if (((compared < low) | (compared > high)) & ~np.isnan(values)).any():
                self.file.note(
                    f"kept values of {self.name} outside its valid range, {low:g} to {high:g}. If "
                    "they stand for missing ones, list them in its missing_value."
                )
        return values


def decoder_of(
    file: InputFile, name: str, attributes: Mapping[str, Any], stored: np.dtype
) -> Decoder:
    """The decoder that a variable's attributes describe."""
    dtype = _with_its_sign(stored, attributes.get("_Unsigned"))

    def like_the_data(key: str) -> list[Any]:
        numbers = _numbers(attributes.get(key, []))
        if numbers is None:
            file.note(f"ignored the {key} of {name}, which is no number.")
        return [_as_stored(number, stored, dtype) for number in numbers or []]

    missing = like_the_data("_FillValue") + like_the_data("missing_value")
    packing = Packing(tuple(missing), *_scale_and_offset(file, name, attributes))
    limits = like_the_data("valid_range")
    if len(limits) != 2:
        lows, highs = like_the_data("valid_min"), like_the_data("valid_max")
        limits = [min(lows, default=-math.inf), max(highs, default=math.inf)]
    low, high = limits
    has_range = dtype.kind != "c" and (low > -math.inf or high < math.inf)
    return Decoder(file, name, dtype, packing, (low, high) if has_range else None)


def _with_its_sign(stored: np.dtype, unsigned: Any) -> np.dtype:
    """The type that `_Unsigned` makes of `stored`. Classic NetCDF has no unsigned types."""
    if unsigned is None or stored.kind not in "iu":
        return stored
    word = "".join(np.ravel(unsigned).astype(str)).strip().lower()
    kind = {"true": "u", "false": "i"}.get(word, stored.kind)
    return stored if kind == stored.kind else np.dtype(f"{kind}{stored.itemsize}")


def _as_stored(number: Any, stored: np.dtype, dtype: np.dtype) -> Any:
    """A fill value or limit in the data's type. With `_Unsigned`, an int16 of -1 is 65535."""
    if dtype.kind == "f" and abs(number) <= np.finfo(dtype).max:
        return dtype.type(number)
    if dtype.kind != stored.kind:
        limits = np.iinfo(stored)
        is_stored = limits.min <= number <= limits.max and number % 1 == 0
        if is_stored and not 0 <= number <= np.iinfo(dtype).max:
            return np.asarray(number).astype(stored).astype(dtype)[()]
    return number


def _scale_and_offset(file: InputFile, name: str, attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    """The scale and offset, in their own types, which decide the type of the decoded numbers."""
    given = []
    for key in ("scale_factor", "add_offset"):
        numbers = _numbers(attributes.get(key, []))
        if numbers is None:
            raise file.error(f"the {key} of {name} is no number: correct it.")
        if len(numbers) > 1:
            raise file.error(f"{name} has several scales or offsets: save it unpacked.")
        given.append([x if x.dtype.kind in "fc" else np.float64(x) for x in numbers])
    scales, offsets = given
    # With no scale to say otherwise, float32 could lose the data beside a large offset.
    scale = scales[0] if scales else np.float64(1)
    offset = offsets[0] if offsets else 0
    if scale == 1 and offset == 0:
        return 1, 0
    file.note(f"applied the scale_factor and add_offset of {name}.")
    return scale, offset


def _numbers(attribute: Any) -> list[Any] | None:
    """An attribute's numbers, which may be written as text; None if it holds something else."""
    values = np.ravel(attribute)
    try:
        return list(values if values.dtype.kind in "iufc" else values.astype(float))
    except (TypeError, ValueError):
        return None
