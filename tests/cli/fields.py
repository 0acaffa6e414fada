"""A small climate field, and readers of the commands' output."""

import av
import numpy as np
import xarray as xr


def field(count=24, gaps=0.0):
    """Two waves and a little noise on a map with land."""
    rng = np.random.default_rng(0)
    time, lat, lon = 30 * np.arange(count), np.linspace(-90, 60, 7), np.arange(0.0, 90, 10)
    waves = rng.normal(size=(count, 2)) * [3, 1] @ rng.normal(size=(2, 63))
    values = (280 + waves + 0.01 * rng.normal(size=waves.shape)).reshape(count, 7, 9)
    values[:, 2:4, :3] = np.nan
    values[rng.random(values.shape) < gaps] = np.nan
    coordinates = {
        "time": ("time", time, {"units": "days since 2001-01-01"}),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon),
        "depth": 5.0,
        "label": ("lon", list("abcdefghi")),
    }
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), "tas", {"units": "K"})


def opened(path, name="tas"):
    return xr.load_dataset(path, decode_times=False)[name]


def decoded(path):
    with av.open(path) as video:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])
