"""Numbers that a file stores scaled, or with a mark for those that are missing."""

from typing import Any, NamedTuple

import numpy as np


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
