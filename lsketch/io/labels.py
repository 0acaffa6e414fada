"""An array's metadata: the names of its axes, its coordinates, units and header fields."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import MissingExtraError, import_extra
from lsketch.runtime.quiet import warnings_ignored

# The fields of `Labels.header` that a writer may lack room for, and their names in a note.
HEADER_FIELDS = {
    "file_attributes": "attributes",  # NetCDF's global ones
    "affine": "affine",  # with `space`, `zooms`, `units`, `qform` and `nifti`
    "geotiff": "georeferencing",  # the tags, with `size`, `corners`, `geo_keys` and `has_bands`
    "axes": "axes' names",  # a TIFF's, such as "TCYX"
    "calibration": "calibration",  # ImageJ's units and steps
    "resolution": "resolution",
    "frame_rate": "frame rate",
    "frame_times": "frame times",  # in seconds, if they are uneven
    "pixel_aspect": "pixels' aspect ratio",
    "colour_tags": "colour tags",  # the primaries and the transfer function, unless BT.709's
}
# The field `left_out` names what a reader saw, but did not record.
# Files that are read together should agree in these fields, and on where they lie.
COMPARED_FIELDS = (
    "space",
    "qform",
    "zooms",
    "units",
    "axes",
    "resolution",
    "calibration",
    "wavelength",
)

# The attributes by which a NetCDF variable names others that describe it, and that a result keeps.
BOUNDS = ("bounds", "climatology")
DESCRIBING = (*BOUNDS, "cell_measures", "grid_mapping")

_PIXEL_SHARE = 0.01  # Two rasters that agree to this share of a pixel lie in the same place.
_DESCRIPTIONS = {"long_name", "comment", "crs_wkt", "spatial_ref"}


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
    """The coordinates, and also their bounds, the cells' measures and the grid mapping."""
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Each format's own fields, which `HEADER_FIELDS` lists."""

    def time_axis(self) -> int | None:
        """The axis that is called time, or else the first whose coordinate is marked as time."""
        names = [name for name in self.dimensions if name.lower() == "time"]
        for name, (dimensions, _, about) in self.coordinates.items():
            is_marked = "time" in (name, about.get("standard_name")) or about.get("axis") == "T"
            counts_from_date = name in self.dimensions and " since " in str(about.get("units"))
            if len(dimensions) == 1 and (is_marked or counts_from_date):
                names += dimensions
        return next((self.dimensions.index(x) for x in names if x in self.dimensions), None)

    def referred_to(self, *keys: str) -> list[str]:
        """The variables that these attributes name, of the array or of a coordinate."""
        owners = [self.attributes, *(x.attributes for x in self.coordinates.values())]
        return [name for owner in owners for key in keys for name in names_in(owner, key)]

    def difference_from(self, other: "Labels", counting: str) -> str | None:
        """Why two arrays cannot be joined along the dimension `counting`, or None if they can.

        Their dimensions, their units, and the coordinates that do not run along `counting` must
        agree.
        """
        if self.dimensions != other.dimensions:
            return "its dimensions differ" if self.dimensions and other.dimensions else None
        if self.attributes.get("units") != other.attributes.get("units"):
            return "its units differ"
        for name, own in self.coordinates.items():
            is_spatial = own.dimensions and counting not in own.dimensions
            is_shared = is_spatial and name in other.coordinates
            if is_shared and not are_near(*map(_as_compared, (own, other.coordinates[name]))):
                return f"its coordinate {name} differs"
        return None

    def displacement_from(self, other: "Labels") -> str | None:
        """How the two arrays lie in different places, if both say where they lie; else None."""
        own, theirs = self.header, other.header
        if "affine" in own.keys() & theirs and not are_near(own["affine"], theirs["affine"]):
            return "its affine differs"
        if _differ(own.get("geo_keys", {}), theirs.get("geo_keys", {})):
            return "its coordinate system differs"
        if "corners" in own.keys() & theirs:
            corners, others = np.array(own["corners"]), np.array(theirs["corners"])
            pixel = np.ptp(corners, axis=0).max() / max(own["size"])
            if corners.shape != others.shape:
                return "its georeferencing differs"
            if (distance := np.hypot(*(corners - others).T).max()) > _PIXEL_SHARE * pixel:
                return f"its georeferencing differs, by up to {distance:,.6g} map units,"
        for name in set(names_in(self.attributes, "grid_mapping")) & other.coordinates.keys():
            found = self.coordinates.get(name)
            if found and _differ(found.attributes, other.coordinates[name].attributes):
                return f"its grid mapping {name} differs"
        return None


def names_in(attributes: dict[str, Any], key: str) -> list[str]:
    """The variables that an attribute names, as in "lat lon", "area: cells" or "crs: x y"."""
    words = str(attributes.get(key, "")).replace(":", ": ").split()
    if key == "grid_mapping":
        return [word.removesuffix(":") for word in words]
    return [word for word in words if not word.endswith(":")]


def is_degrees(attributes: dict[str, Any], axis: str) -> bool:
    """Whether the attributes mark a variable as a "latitude" or a "longitude", by CF's rules."""
    units = "degrees?[_ ]?n(orth)?" if axis == "latitude" else "degrees?[_ ]?e(ast)?"
    if "standard_name" in attributes:
        return str(attributes["standard_name"]) == axis
    return bool(re.fullmatch(units, str(attributes.get("units")).strip().lower()))


def texts_of(coordinate: Labelled) -> np.ndarray:
    """A coordinate's values as text. Characters are joined along their last axis."""
    values = coordinate.values
    if values.dtype.kind != "S":
        return values.astype(str)
    rows = np.atleast_1d(values).reshape(-1, values.shape[-1] if values.ndim else 1)
    texts = [b"".join(row).decode(errors="replace").rstrip() for row in rows]
    return np.reshape(texts, values.shape[:-1])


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


def are_near(first: Any, second: Any) -> bool:
    """Whether two arrays, numbers or texts are equal up to the rounding error of float32."""
    x, y = np.asarray(first), np.asarray(second)
    if x.shape != y.shape or not {x.dtype.kind, y.dtype.kind} <= set("iuf"):
        return np.array_equal(x, y)
    largest = np.max(abs(x), initial=0, where=np.isfinite(x))
    return np.allclose(x, y, rtol=0, atol=1e-6 * largest, equal_nan=True)


def _as_compared(coordinate: Labelled) -> np.ndarray:
    return texts_of(coordinate) if coordinate.values.dtype.kind == "S" else coordinate.values


def _differ(first: dict, second: dict) -> bool:
    """Whether a field that both have differs. Programs describe one system in different words."""
    shared = first.keys() & second.keys() - _DESCRIPTIONS
    return not all(are_near(first[key], second[key]) for key in shared)
