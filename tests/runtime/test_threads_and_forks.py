"""The readers and all that needs no JAX, beside threads and after a fork."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas
import pytest
import scipy.io
import tifffile
import xarray
from PIL import Image
from spectral.io import envi

from lsketch.io import frame_to_matrix
from lsketch.io.writing.netcdf import netcdf4
from lsketch.runtime.quiet import warnings_ignored
from tests.videos import moving_frames, write_video

ROOT = Path(__file__).parents[2]
STACK = np.random.default_rng(0).integers(0, 256, (4, 12, 5), dtype=np.uint8)


def run(scenario, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-m", "tests.runtime.scenarios", scenario]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A file of each format, named after it, and the matrices that it holds."""
    folder = tmp_path_factory.mktemp("formats")
    last = np.moveaxis(STACK, 0, 2)
    netcdf4()
    dataset = xarray.Dataset({"v": (("t", "y", "x"), STACK)})
    dataset.to_netcdf(folder / "nc.nc", encoding={"v": {"zlib": True}})
    dataset.astype("i2").to_netcdf(folder / "classic.nc", format="NETCDF3_64BIT")
    with h5py.File(folder / "h5.h5", "w") as file:
        file.create_dataset("v", data=STACK, compression="gzip")
    np.savez_compressed(folder / "npz.npz", STACK)
    scipy.io.savemat(folder / "mat.mat", {"v": last})
    nibabel.Nifti1Image(last, None).to_filename(folder / "nii.nii")
    envi.save_image(str(folder / "envi.hdr"), last)
    tifffile.imwrite(folder / "tif.tif", STACK, photometric="minisblack", compression="zlib")
    Image.fromarray(STACK[0]).save(folder / "png.png")
    scipy.io.mmwrite(folder / "mtx.mtx", STACK[0].astype(float))
    table = pandas.DataFrame(STACK[0], columns=list("abcde"))
    table.to_csv(folder / "csv.csv", index=False)
    table.to_parquet(folder / "parquet.parquet")
    table.to_excel(folder / "xlsx.xlsx", index=False)
    write_video(folder / "mkv.mkv", moving_frames(3))
    for stem in {path.stem for path in folder.iterdir()}:
        expected = list(map(frame_to_matrix, moving_frames(3))) if stem == "mkv" else STACK
        np.save(folder / f"{stem}.expected.npy", expected)
    return folder


@pytest.mark.parametrize(
    "scenario",
    [
        "readers_in_threads",
        "netcdf_beside_xarray",
        "forks_beside_a_reading_thread",
    ],
)
def test_reading(files, scenario):
    run(scenario, files)


@pytest.mark.parametrize(
    "scenario",
    [
        "a_child_gets_its_blas_threads_back",
        "an_iteration_from_before_the_fork_is_refused",
        "fits_after_a_fork",
    ],
)
def test_forking(tmp_path, scenario):
    run(scenario, tmp_path)


@pytest.mark.quick
def test_silences_that_end_out_of_order_leave_no_filter():
    before = list(warnings.filters)
    first, second = warnings_ignored(UserWarning), warnings_ignored(UserWarning)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        warnings.warn("The tests would raise this, if it were not ignored.", stacklevel=1)
    assert warnings.filters == before
