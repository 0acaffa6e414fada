"""Where a sample's entries lie on the globe, and the areas of their cells, by the CF conventions.

Every array here has the axes of one sample, with a length of one where it does not vary.
"""

import re
from typing import NamedTuple

import numpy as np

from lsketch.io.labels import Labelled, is_degrees
from lsketch.io.layout import Layout

_LEAST_AREA = 1e-6  # At a pole, a weight of zero could not be undone.
_ROUNDING = 1e-4  # degrees
_NEARLY_EVEN = 0.02  # the steps' spread over their mean
_GAP = 3  # A step this many times as long as its neighbours lies between two regions.
_USUAL_NAMES = {"latitude": ("lat", "nav_lat"), "longitude": ("lon", "nav_lon")}


class Degrees(NamedTuple):
    """A latitude or a longitude, with NaN where it is missing."""

    name: str
    values: np.ndarray
    bounds: np.ndarray | None
    """The corners or the edges of each cell, along one more axis."""


def find_degrees(layout: Layout, axis: str) -> Degrees | None:
    """The samples' "latitude" or "longitude": by its units or standard name, or else by name."""
    coordinates, bounds = layout.labels.coordinates, layout.labels.referred_to("bounds")
    marked = [name for name, x in coordinates.items() if is_degrees(x.attributes, axis)]
    named = [
        name
        for name, x in coordinates.items()
        if name.lower() in (axis, *_USUAL_NAMES[axis])
        and "standard_name" not in x.attributes
        and str(x.attributes.get("units", "deg")).lower().startswith(("deg", "rad"))
    ]
    for name in marked + named:
        found = coordinates[name]
        values = None if name in bounds else _along_sample(layout, found)
        if values is None or not found.dimensions:
            continue
        unit = np.degrees(1) if "rad" in str(found.attributes.get("units")).lower() else 1
        edges = coordinates.get(str(found.attributes.get("bounds")))
        corners = edges and _along_sample(layout, edges, edges.dimensions[-1:])
        is_known = abs(unit * values) <= (90 if axis == "latitude" else 720) + _ROUNDING
        degrees = np.where(is_known, unit * values, np.nan)
        return Degrees(name, degrees, None if corners is None else unit * corners)
    return None


def area_weights(layout: Layout) -> np.ndarray:
    """The square root of each cell's area, in the shape of a sample, or NaN where it is unknown.

    The areas are scaled so that, on an evenly spaced grid, they are the cosines of the latitudes.
    """
    latitude, longitude = find_degrees(layout, "latitude"), find_degrees(layout, "longitude")
    measures = re.search(r"\barea:\s*(\S+)", str(layout.labels.attributes.get("cell_measures")))
    measure = layout.labels.coordinates.get(measures[1]) if measures else None
    areas = measure and _along_sample(layout, measure)
    if areas is None and latitude is None:
        raise ValueError(
            "--area-weights needs a NetCDF variable with cell_measures, or whose maps have a "
            "latitude coordinate, and this has neither. Leave it out; or if the latitudes were "
            "taken for the samples, pass --axis."
        )
    if areas is None and latitude:
        areas = _from_corners(latitude, longitude)
        areas = _of_rows_and_columns(layout, latitude, longitude) if areas is None else areas
    if areas is None:
        raise ValueError(
            "--area-weights cannot tell the cells' areas, as they have no bounds and are no "
            "latitude-longitude grid. Add a variable of areas to the file, and name it in the "
            'attribute cell_measures = "area: NAME".'
        )
    areas = np.broadcast_to(areas, layout.piece_shape)
    is_known = np.isfinite(areas) & (areas >= 0)
    if not (areas[is_known] > 0).any():
        raise ValueError("--area-weights finds no cell with an area: check cell_measures.")
    cosines = np.broadcast_to(np.cos(np.radians(latitude.values)) if latitude else 1, areas.shape)
    has_both = is_known & np.isfinite(cosines)
    scale = cosines[has_both].sum() / areas[has_both].sum() if has_both.any() else 1
    return np.sqrt(np.where(is_known, np.maximum(scale * areas, _LEAST_AREA), np.nan))


def _along_sample(layout: Layout, found: Labelled, more: tuple[str, ...] = ()) -> np.ndarray | None:
    """A variable as floats, with a sample's axes and then `more`; None if it has other axes."""
    dimensions = (*layout.of_piece(layout.dimensions), *more)
    if found.values.dtype.kind not in "iuf" or not set(found.dimensions) <= set(dimensions):
        return None
    is_missing = found.values == found.attributes.get("_FillValue", np.nan)
    values = np.where(is_missing, np.nan, found.values.astype(float))
    values = values.reshape(values.shape + (1,) * (len(dimensions) - values.ndim))
    places = [dimensions.index(name) for name in found.dimensions]
    return np.moveaxis(values, range(len(places)), places)


def _from_corners(latitude: Degrees, longitude: Degrees | None) -> np.ndarray | None:
    """The areas of cells whose bounds are polygons, or None if they are not."""
    if longitude is None or latitude.bounds is None or longitude.bounds is None:
        return None
    if min(latitude.bounds.shape[-1], longitude.bounds.shape[-1]) < 3:
        return None
    corners = np.radians(np.broadcast_arrays(latitude.bounds, longitude.bounds))
    # A cell with fewer corners than the others leaves the rest missing.
    north, east = np.where(np.isnan(corners), corners[..., :1], corners)
    x, y = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)
    points = np.stack([x, y, np.sin(north)], axis=-1)
    # A fan of triangles covers the polygon. Van Oosterom and Strackee (1983) give their areas.
    a, b, c = points[..., :1, :], points[..., 1:-1, :], points[..., 2:, :]
    volumes = np.vecdot(a, np.cross(b - a, c - a))
    angles = np.arctan2(volumes, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
    polygons = abs(2 * angles.sum(axis=-1))
    # A side along a parallel is no great circle, so a box has a formula of its own.
    is_box = ((north == np.roll(north, 1, -1)) | (east == np.roll(east, 1, -1))).all()
    widths = abs(np.angle(np.exp(1j * (east - east[..., :1])))).max(axis=-1)
    return np.ptp(np.sin(north), axis=-1) * widths if is_box and north.shape[-1] == 4 else polygons


def _of_rows_and_columns(
    layout: Layout, latitude: Degrees, longitude: Degrees | None
) -> np.ndarray | None:
    """Each cell's height in the sine times its width, from bounds or else from the spacing."""
    rows, columns = _as_line(latitude.values), longitude and _as_line(longitude.values)
    if longitude is None:  # Without it, only the file's axes tell a grid from a list of places.
        varying = sum(length > 1 for length in latitude.values.shape)
        is_grid = latitude.name in layout.dimensions or varying > 1
    else:
        is_grid = rows is not None and columns is not None and rows.shape != columns.shape
    heights = widths = None
    if latitude.bounds is not None:
        heights = np.ptp(np.sin(np.radians(latitude.bounds.clip(-90, 90))), axis=-1)
    elif is_grid and rows is not None:
        heights = _heights(rows)
    if longitude is None:
        return heights
    if longitude.bounds is not None:
        spans = np.ptp(longitude.bounds, axis=-1)
        widths = np.where((spans > 180) & (spans < 360), 360 - spans, spans)  # across the seam
    elif is_grid and columns is not None:
        widths = np.ones(1) if _is_even(columns) else np.add(*_half_steps(columns))
    return None if heights is None or widths is None else heights * widths


def _as_line(values: np.ndarray) -> np.ndarray | None:
    """The coordinate without the axes along which it is constant, if then just one is left."""
    for axis in range(values.ndim):
        low, high = (x.reduce(values, axis, keepdims=True) for x in (np.fmin, np.fmax))
        if not (high - low > _ROUNDING).any():
            values = low
    known = values[np.isfinite(values)]
    is_line = values.size == max(values.shape) and 0 < len(np.unique(known)) == len(known)
    return values if is_line else None


def _heights(rows: np.ndarray) -> np.ndarray:
    """The rows' extents in the sine, with edges midway in degrees or in the sine."""
    if _is_even(rows):
        return np.cos(np.radians(rows))
    sines = np.sin(np.radians(rows))
    if _unevenness(sines) < min(_unevenness(rows), _NEARLY_EVEN):
        return np.add(*_half_steps(sines))
    below, above = _half_steps(rows)
    south, north = np.sin(np.radians(np.clip([rows - below, rows + above], -90, 90)))
    return north - south


def _half_steps(line: np.ndarray) -> np.ndarray:
    """How far each cell reaches below and above its centre: halfway to its neighbours."""
    values, places = line.ravel(), np.flatnonzero(np.isfinite(line))
    # A row that is all land may have no latitude, but it still lies between its neighbours.
    inner = np.arange(places[0], places[-1] + 1)
    filled = np.interp(inner, places, values[places])
    order = np.argsort(filled)
    steps = np.diff(filled[order])
    if len(steps) > 2:
        padded = np.pad(steps, 1)
        beside = np.maximum(padded[:-2], padded[2:])
        steps = np.where(steps > _GAP * beside, beside, steps)
    steps = np.pad(steps, 1, "edge") if len(steps) else np.ones(2)
    halves = np.full((2, len(values)), np.nan)
    halves[:, inner[order]] = steps[:-1] / 2, steps[1:] / 2
    return halves.reshape(2, *line.shape)


def _unevenness(line: np.ndarray) -> float:
    halves = _half_steps(line)
    return float(np.nanstd(halves) / np.nanmean(halves))


def _is_even(line: np.ndarray) -> bool:
    halves = _half_steps(line)
    return bool(np.nanmax(halves) - np.nanmin(halves) <= _ROUNDING)
