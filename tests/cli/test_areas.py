"""`pca --area-weights` on grids whose cells' areas are known."""

import numpy as np
import pytest
import scipy.spatial
import xarray as xr

from tests.reference import normal

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
EVEN_IN_SINE = np.degrees(np.arcsin(np.linspace(-0.99, 0.99, 192)))
LON = np.arange(0.0, 360, 60)


def dataset(shape, dimensions, coordinates, **attributes):
    values = normal(0, 8, *shape)
    return xr.Dataset({"t": (("time", *dimensions), values, attributes)}, coordinates)


def grid(lat, lon=LON):
    coordinates = {"y": ("y", lat, NORTH), "x": ("x", lon, EAST)}
    return dataset((len(lat), len(lon)), ("y", "x"), coordinates)


@pytest.fixture
def areas_of(run):
    def call(source, fails=False):
        source.to_netcdf("in.nc")
        report = run("pca in.nc --variable t --rank 2 --area-weights --out m.npz", fails=fails)
        return report if fails else np.load("m.npz")["weights"] ** 2

    return call


def assert_proportional(found, expected, rtol=1e-6):
    expected = np.broadcast_to(expected, found.shape)
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), rtol)


@pytest.mark.parametrize("has_longitude", [False, True])
def test_a_list_of_cells_needs_its_measures(areas_of, has_longitude):
    coordinates = {"lat": ("cell", EVEN_IN_SINE, NORTH)}
    if has_longitude:
        coordinates["lon"] = ("cell", np.linspace(0, 350, 192), EAST)
    source = dataset((192,), ("cell",), coordinates)
    assert "cell_measures" in areas_of(source, fails=True)
    source["size"] = "cell", 1e9 * np.linspace(1, 2, 192)
    source.t.attrs["cell_measures"] = "volume: absent area: size"
    assert_proportional(areas_of(source), source["size"].values)


@pytest.mark.parametrize("step", [1, -1])
def test_rows_that_are_even_in_the_sine_have_equal_areas(areas_of, step):
    assert_proportional(areas_of(grid(EVEN_IN_SINE[::step].astype("f4"))), 1, 1e-4)


def test_a_gaussian_grid_gets_the_weights_of_its_quadrature(areas_of):
    nodes, weights = np.polynomial.legendre.leggauss(48)
    assert_proportional(areas_of(grid(np.degrees(np.arcsin(nodes)))), weights[:, None], 0.02)


def test_uneven_rows_and_columns_reach_halfway_to_their_neighbours(areas_of):
    found = areas_of(grid([-60.0, -20, 0, 10, 30, 80], [0.0, 10, 30, 60]))
    heights = np.diff(np.sin(np.radians([-80, -40, -10, 5, 20, 55, 90])))
    assert_proportional(found, np.outer(heights, [10, 15, 25, 30]))


def test_a_gap_between_regions_widens_no_cell(areas_of):
    lat = np.array([-70.0, -65, -60, 40, 45, 50])
    found = areas_of(grid(lat, [350.0, 355, 0, 5, 10]))
    np.testing.assert_allclose(found.T, [np.cos(np.radians(lat))] * 5)


def test_bounds_overrule_the_spacing(areas_of):
    source = grid([-45.0, 0, 45], [0.0, 120, 240])
    source["yb"] = ("y", "two"), [[-90, -10], [-10, 10], [10, 60]]
    source["xb"] = ("x", "two"), [[350, 20], [20, 180], [180, 350]]
    source.y.attrs["bounds"], source.x.attrs["bounds"] = "yb", "xb"
    source.t.attrs["cell_measures"] = "area: in_another_file"
    heights = np.diff(np.sin(np.radians([-90, -10, 10, 60])))
    assert_proportional(areas_of(source), np.outer(heights, [30, 160, 170]))


def test_the_polygons_of_a_mesh(areas_of):
    def degrees(points):
        x, y, z = np.moveaxis(points, -1, 0)
        return np.degrees(np.arcsin(z.clip(-1, 1))), np.degrees(np.arctan2(y, x))

    points = normal(1, 40, 3).astype(float)
    mesh = scipy.spatial.SphericalVoronoi(points / np.linalg.norm(points, axis=1, keepdims=True))
    mesh.sort_vertices_of_regions()
    corners = np.full((40, max(map(len, mesh.regions)), 3), np.nan)
    for cell, region in enumerate(mesh.regions):
        corners[cell, : len(region)] = mesh.vertices[region]
    (lat, lon), (lat_b, lon_b) = degrees(mesh.points), degrees(corners)
    coordinates = {
        "clat": ("cell", np.radians(lat), {"standard_name": "latitude", "units": "radian"}),
        "clon": ("cell", lon, EAST),
    }
    source = dataset((40,), ("cell",), coordinates)
    source["a"], source["b"] = (("cell", "nv"), np.radians(lat_b)), (("cell", "nv"), lon_b)
    source.clat.attrs["bounds"], source.clon.attrs["bounds"] = "a", "b"
    assert_proportional(areas_of(source), mesh.calculate_areas())


def test_boxes_that_are_given_by_four_corners(areas_of):
    lon, lat = np.meshgrid([0.0, 40], [15.0, 55])
    source = dataset((2, 2), "yx", {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)})
    source["a"] = ("y", "x", "nv"), lat[..., None] + [-20, -20, 20, 20]
    source["b"] = ("y", "x", "nv"), (lon[..., None] + [-20, 20, 20, -20]) % 360
    source.lat.attrs["bounds"], source.lon.attrs["bounds"] = "a", "b"
    assert_proportional(areas_of(source), np.cos(np.radians(lat)))


@pytest.mark.parametrize("mark", [np.nan, -999])
def test_a_latitude_may_be_missing_where_the_data_is(areas_of, mark):
    lon, lat = np.meshgrid(LON, np.linspace(-60, 60, 7))
    is_land = np.zeros(lat.shape, bool)
    is_land[2], is_land[4:, :2] = True, True
    coordinates = {
        name: (("y", "x"), np.where(is_land, mark, values), about)
        for name, values, about in [("phi", lat, NORTH), ("lam", lon, EAST)]
    }
    source = dataset(lat.shape, "yx", coordinates)
    source.t.values[:, is_land] = np.nan
    np.testing.assert_allclose(areas_of(source)[~is_land], np.cos(np.radians(lat[~is_land])))
    source.t.values[:, 2, 3] = np.arange(8)
    assert "no area for 1 cells" in areas_of(source, fails=True)


def test_what_only_looks_like_a_latitude_is_refused(areas_of):
    for about in {"units": "km"}, {"standard_name": "grid_latitude", "units": "degrees"}:
        source = dataset((5, 6), ("lat", "lon"), {"lat": ("lat", np.arange(5.0), about)})
        assert "has neither" in areas_of(source, fails=True)
    lon, lat = np.meshgrid(LON, np.arange(5.0))
    source.coords["true"] = ("lat", "lon"), lat + lon / 10, NORTH
    assert "cell_measures" in areas_of(source, fails=True)
