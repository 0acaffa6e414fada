"""What a file says about its array, besides the numbers."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


class Labelled(NamedTuple):
    """An array with names for its axes, such as a coordinate."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Labels:
    """All but the coordinates' values are plain data that JSON can hold."""

    dimensions: tuple[str, ...] = ()
    """A name for each axis, or none at all."""
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    """NetCDF's, such as `units`."""
    coordinates: dict[str, Labelled] = dataclasses.field(default_factory=dict)
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    """A video's `frame_rate`; a scan's `affine`, `space`, `zooms` and `units`."""
