"""Damaged files, and a machine that lacks memory, room or a standard output."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from lsketch.io import read_matrices
from lsketch.io.formats import numpy_files
from tests.cli.fields import field
from tests.reference import normal

ROOT = Path(__file__).parents[2]


def python(code, *arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "HDF5_USE_FILE_LOCKING": "FALSE"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE}
    command = [sys.executable, "-X", "context_aware_warnings", "-c", code, *arguments]
    return subprocess.Popen(command, env=environment, text=True, **pipes | options)


def command_after(setup, line, **options):
    return python(f"{setup}\nfrom lsketch.cli import run\nrun()", *line.split(), **options)


def with_damaged_heap(path):
    field().drop_vars("label").to_netcdf(path)
    data = bytearray(Path(path).read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 64] = bytes(64)
    Path(path).write_bytes(data)


@pytest.mark.parametrize("name", ["in.nc", "in.h5"])
def test_a_heap_on_which_hdf5_would_loop_is_refused(run, name):
    with_damaged_heap(name)
    assert "damaged" in run(f"pca {name} --rank 1 --out m.npz", fails=True)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_library_that_never_returns(run, number):
    setup = """
import ctypes, signal, lsketch.cli.pca
signal.signal(signal.SIGINT, signal.default_int_handler)
def spin(_):
    lock, c = ctypes.create_string_buffer(64), ctypes.PyDLL(None)  # Its calls keep the GIL.
    c.pthread_mutex_lock(lock)
    print("stuck", flush=True)
    c.pthread_mutex_lock(lock)
lsketch.cli.pca.run = spin
"""
    with command_after(setup, "pca in.nc --rank 1 --out m.npz") as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(number)
            assert "did not stop" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("unlimited", [(), ("time",)])
@pytest.mark.parametrize("shift", [-8, -4, -400])
def test_variables_that_overlap_are_refused(run, unlimited, shift):
    a = xr.DataArray(np.full((5, 4, 3), 7, "f4"), dims=("time", "y", "x"))
    xr.Dataset({"a": a, "b": a + 1}).to_netcdf(
        "in.nc", format="NETCDF3_CLASSIC", unlimited_dims=unlimited
    )
    data = Path("in.nc").read_bytes()
    offset = data.index(np.array(8, ">f4").tobytes())
    moved = max(offset + shift, 16).to_bytes(4, "big")
    Path("in.nc").write_bytes(data.replace(offset.to_bytes(4, "big"), moved))
    with pytest.raises(OSError, match="NetCDF"):
        netCDF4.Dataset("in.nc")
    assert "overlap" in run("pca in.nc --variable b --rank 1 --out m.npz", fails=True)


def test_without_hdf5s_locks_a_run_deletes_only_abandoned_files(run):
    code = """
import sys, pathlib
from lsketch.io.layout import Layout
from lsketch.io.writing.netcdf import new_dataset
with new_dataset(pathlib.Path(sys.argv[1]), Layout((3, 2), (0,))) as dataset:
    dataset.root.sync()
    print("writing", flush=True)
    sys.stdin.read()
"""
    field().to_netcdf("in.nc")
    with python(code, "live.nc") as live, python(code, "killed.nc") as killed:
        assert live.stdout.readline() == killed.stdout.readline() == "writing\n"
        killed.kill()
        killed.wait()
        run("pca in.nc --rank 1 --out m.nc")
        assert live.communicate()[1] == ""
    assert {path.name for path in Path().iterdir()} == {"in.nc", "m.nc", "live.nc"}


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        OSError("Can't synchronously read data (memory allocation failed for raw data chunk)"),
        ImportError("libhdf5.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
    ],
)
def test_a_lack_of_memory_is_no_damage(run, monkeypatch, error):
    def fail(*_):
        raise error

    np.save("a.npy", np.ones((3, 4, 5)))
    monkeypatch.setattr(numpy_files, "_read_header", fail)
    with pytest.raises(MemoryError, match=r"a\.npy"):
        read_matrices("a.npy")
    assert "out of memory" in run("factor a.npy --rank 1 --out f.npz", fails=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "suffix", ["npy", "tif", "nc", "nii", "nii.gz", "csv", "png", "mp4", "mkv"]
)
def test_a_file_that_cannot_grow_says_so(run, suffix):
    np.save("a.npy", 128 + 40 * normal(0, 30, 64, 64))
    run("factor a.npy --rank 60 --out f.npz")
    setup = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"
    with command_after(setup, f"rebuild f.npz --out back.{suffix}") as process:
        (line,) = process.communicate()[1].splitlines()
    assert f"back.{suffix}: File too large. Make room" in line
    assert {path.name for path in Path().iterdir()} == {"a.npy", "f.npz"}


@pytest.mark.parametrize(
    ("redirection", "code"), [(">&-", 0), ("<&- >&- 2>&-", 0), (">/dev/full", 1)]
)
def test_a_closed_or_full_standard_output(run, redirection, code):
    np.save("a.npy", normal(0, 3, 4, 5))
    line = f'"$0" -m lsketch factor a.npy --rank 1 --out f.npz {redirection}'
    done = subprocess.run(["sh", "-c", line, sys.executable], capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (code, code)
    assert np.load("f.npz")["s"].shape == (3, 1)


def test_warnings_are_silenced_where_each_context_has_its_filters():
    code = """
import warnings
from lsketch.runtime.quiet import warnings_ignored
with warnings.catch_warnings(action="error"):
    with warnings_ignored(UserWarning):
        warnings.warn("silenced")
    warnings.warn("raised")
"""
    with python(code) as process:
        assert process.communicate()[1].endswith("UserWarning: raised\n")
