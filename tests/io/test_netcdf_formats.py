"""Our parsers of NetCDF's formats, against the NetCDF library."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from lsketch.core.read_options import ReadOptions
from lsketch.io import read_matrices
from lsketch.io.formats.netcdf import read_header
from lsketch.io.input_file import InputFile
from lsketch.io.writing.netcdf import netcdf4

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
FORMS = [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"]
STACK = np.arange(3 * 5 * 7, dtype="i2").reshape(3, 5, 7)


def write_at_random(path, form, seed):
    """Variables of every type and up to three axes, some of which end before the last record."""
    rng = np.random.default_rng(seed)
    types = ["i1", "i2", "i4", "f4", "f8"]
    if form in ("NETCDF3_64BIT_DATA", "NETCDF4"):
        types += ["u1", "u2", "u4", "i8", "u8"]
    with netcdf4().Dataset(path, "w", format=form) as root:
        root.setncatts({"title": "é" * (seed % 5), "levels": np.int16([1, 2, 3])})
        for name, length in {"t": None, "y": 3, "x": 5}.items():
            root.createDimension(name, length)
        # Each of the names t, y and x may fall to a coordinate, or to a variable that is none.
        for name in rng.permutation(["t", "y", "x", "a", "bb", "ccccc"])[: rng.integers(1, 7)]:
            group = root.createGroup("run") if form == "NETCDF4" and rng.random() < 0.3 else root
            axes = [axis for axis in "tyx" if rng.random() < 0.6]
            dtype = np.dtype(rng.choice(types))
            fill = dtype.type(101) if rng.random() < 0.5 else None
            variable = group.createVariable(name, dtype, axes, fill_value=fill)
            variable.setncatts({"units": "K", "one": dtype.type(7), "two": np.ones(2, dtype)})
            shape = [{"t": rng.integers(4), "y": 3, "x": 5}[axis] for axis in axes]
            variable[tuple(map(slice, shape))] = rng.integers(100, size=shape)
    return path


def variables_of(group, prefix=""):
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= variables_of(inner, f"{prefix}{name}/")
    return found


def check_against_the_library(path):
    header = read_header(InputFile(path, ReadOptions()))
    with netcdf4().Dataset(path) as root:
        root.set_auto_maskandscale(False)
        np.testing.assert_equal(header.group_attributes[""], vars(root))
        theirs = variables_of(root)
        assert header.variables.keys() == theirs.keys()
        for name, ours in header.variables.items():
            assert (ours.dimensions, ours.shape) == (theirs[name].dimensions, theirs[name].shape)
            np.testing.assert_equal(ours.attributes, vars(theirs[name]))
            indices = [(slice(None),) * len(ours.shape)]
            if ours.shape and all(ours.shape):
                inner = (slice(1, None),) * (len(ours.shape) - 1)
                indices += [(step, *inner) for step in (0, ours.shape[0] - 1)]
            for index, piece in zip(indices, ours.read(indices), strict=True):
                expected = np.asarray(theirs[name][index], ours.dtype)
                np.testing.assert_array_equal(piece, expected, strict=ours.holds_numbers)


@pytest.mark.parametrize("form", FORMS)
def test_random_files_read_as_the_library_reads_them(tmp_path, form):
    for seed in range(25):
        check_against_the_library(write_at_random(tmp_path / f"{seed}.nc", form, seed))


@pytest.mark.parametrize("name", ["alboranSST_small", "basin_mask", "sst_ndjfm_anom"])
def test_files_from_other_tools_read_as_the_library_reads_them(data_folder, name):
    check_against_the_library(data_folder / "formats" / "netcdf" / f"{name}.nc")


def write_stack(path, form, **options):
    with netcdf4().Dataset(path, "w", format=form) as root:
        for name, length in {"t": None, "y": 5, "x": 7}.items():
            root.createDimension(name, length)
        dtype = ">i2" if options.get("endian") == "big" else "i2"
        root.createVariable("v", dtype, ("t", "y", "x"), **options)[:] = STACK
    return path


def test_strings_codes_and_another_byte_order(tmp_path):
    with netcdf4().Dataset(write_stack(tmp_path / "a.nc", "NETCDF4", endian="big"), "a") as root:
        root.createVariable("t", str, ("t",))[:2] = np.array(["día", "noche"], object)
        root["v"].setncattr_string("sources", ["ship", "buoy"])
    check_against_the_library(tmp_path / "a.nc")
    with netcdf4().Dataset(tmp_path / "a.nc", "a") as root:
        cloud = root.createEnumType("u1", "cloud", {"clear": 0, "missing": 255})
        root.createVariable("sky", cloud, ("t", "y", "x"))
    np.testing.assert_array_equal(read_matrices(tmp_path / "a.nc"), STACK)


def test_plain_hdf5_under_the_name_of_netcdf(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(a=np.ones((4, 4, 3)), b=np.ones((3, 4)))
    check_against_the_library(tmp_path / "a.nc")


@pytest.mark.parametrize("compression", ["zlib", "zstd", "bzip2", "szip", "blosc_lz4"])
@pytest.mark.parametrize("first_import", ["sys", "netCDF4"])
def test_every_compression_that_the_library_writes(tmp_path, compression, first_import):
    with netcdf4().Dataset(path := tmp_path / "a.nc", "w") as root:
        if not getattr(root, f"has_{compression.partition('_')[0]}_filter", lambda: True)():
            pytest.skip(f"This build of the NetCDF library cannot write {compression}.")
        root.createDimension("x", 64)
        root.createVariable("v", "i4", ("x", "x"), compression=compression)[:] = np.eye(64)
    # Importing netCDF4 points HDF5 at filters that were built for another copy of HDF5.
    program = f"""
import os; os.environ.pop("HDF5_PLUGIN_PATH", None)
import {first_import}, numpy, lsketch.io
assert (lsketch.io.read_matrices({str(path)!r})[0] == numpy.eye(64)).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("form", CLASSIC)
def test_a_classic_file_that_is_cut_anywhere_is_refused(tmp_path, form):
    whole = write_stack(path := tmp_path / "a.nc", form).read_bytes()
    last_number = whole.rindex(STACK[-1, -1, -2:].astype(">i2").tobytes()) + 4
    for length in range(4, last_number):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            read_matrices(path)


@pytest.mark.parametrize("form", CLASSIC)
def test_a_classic_file_with_any_byte_of_its_header_changed_is_read_or_refused(tmp_path, form):
    whole = write_stack(path := tmp_path / "a.nc", form).read_bytes()
    refusals = 0
    for position in range(3, len(whole) - STACK.nbytes):
        path.write_bytes(whole[:position] + b"\xf0" + whole[position + 1 :])
        try:
            list(read_matrices(path))
        except ValueError:
            refusals += 1
    assert refusals > 50


def test_a_classic_file_whose_writer_left_the_count_of_records_open(tmp_path):
    whole = write_stack(path := tmp_path / "a.nc", "NETCDF3_CLASSIC").read_bytes()
    path.write_bytes(whole[:4] + b"\xff" * 4 + whole[8:])
    np.testing.assert_array_equal(read_matrices(path), STACK)
