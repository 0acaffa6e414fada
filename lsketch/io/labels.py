"""An array's metadata: the names of its axes, its coordinates, units and header fields."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import MissingExtraError, import_extra
from lsketch.runtime.quiet import warnings_ignored


class Labelled(NamedTuple):
    """An array with names for its axes, such as a coordinate."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Labels:
    """The metadata of one array. JSON can hold all of it but the coordinates' values."""

    dimensions: tuple[str, ...] = ()
    """A name for each axis, or none at all."""
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The NetCDF attributes of the array, such as `units`."""
    coordinates: dict[str, Labelled] = dataclasses.field(default_factory=dict)
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    """A video's `frame_rate`; a scan's `affine`, `space`, `zooms` and `units`."""

    def time_axis(self) -> int | None:
        """The first axis that is called time, or whose coordinate counts from a date."""
        for axis, name in enumerate(self.dimensions):
            units = (
                self.coordinates[name].attributes.get("units") if name in self.coordinates else ""
            )
            if name.lower() == "time" or " since " in str(units):
                return axis
        return None

    def difference_from(self, other: "Labels", counting: str) -> str | None:
        """Why two arrays cannot be joined along the dimension `counting`, or None if they can.

        Their dimensions, their units, and the coordinates that do not run along `counting` must
        agree.
        """
        if self.dimensions != other.dimensions:
            return "its dimensions differ" if self.dimensions and other.dimensions else None
        if self.attributes.get("units") != other.attributes.get("units"):
            return "its units differ"
        for name, (dimensions, values, _) in self.coordinates.items():
            is_spatial = dimensions and counting not in dimensions and name in other.coordinates
            if is_spatial and not _are_near(values, other.coordinates[name].values):
                return f"its coordinate {name} differs"
        return None

    def lies_elsewhere_than(self, other: "Labels") -> bool:
        """Whether both arrays are scans, and their affine maps from voxels to space differ."""
        affines = [np.array(x.header["affine"]) for x in (self, other) if "affine" in x.header]
        return len(affines) == 2 and not _are_near(*affines)


def dates_of(coordinate: Labelled) -> list:
    """A time coordinate's dates, which in a model's calendar are cftime's; or else nothing."""
    _, values, attributes = coordinate
    units, calendar = str(attributes.get("units")), attributes.get("calendar", "standard")
    if " since " not in units or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return []
    try:
        with warnings_ignored(UserWarning):  # It warns of years before the first.
            dates = import_extra("cftime", "netcdf").num2date(values, units, calendar, False)
    except (ValueError, OverflowError, MissingExtraError):
        return []
    return list(dates)


def _are_near(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether two arrays are equal up to the rounding error of float32."""
    if x.shape != y.shape or x.dtype.kind == "U" or y.dtype.kind == "U":
        return np.array_equal(x, y)
    return np.allclose(x, y, rtol=0, atol=1e-6 * np.nanmax(abs(x), initial=0), equal_nan=True)
