"""NetCDF, NIfTI and ENVI, each against its own library."""

import gzip
import pickle
import sys
import warnings

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
from spectral.io import envi

from lsketch.io import read_matrices, read_rows

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of NumPy's version
    import netCDF4

FIELD = 280 + np.random.default_rng(0).normal(size=(6, 4, 5))
SCAN = np.random.default_rng(1).integers(0, 999, (3, 4, 5, 6), dtype=np.int16)
CUBE = SCAN[0]  # lines, samples and bands


def pickled(matrices):
    return list(pickle.loads(pickle.dumps(matrices)))


def write_netcdf(path, field=FIELD, form="NETCDF4", **encoding):
    coordinates = {
        "time": ("time", np.arange(6.0), {"units": "days since 2000-01-01", "bounds": "edges"}),
        "height": (("y", "x"), FIELD[0]),
    }
    variables = {"t": (("time", "y", "x"), field), "edges": (("time", "two"), FIELD[:, 0, :2])}
    dataset = xarray.Dataset(variables, coordinates)
    dataset.to_netcdf(path, format=form, engine="netcdf4", encoding={"t": encoding})
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_netcdf_is_decoded_and_coordinates_are_no_data(tmp_path, form):
    field = FIELD.copy()
    field[2, 1, 3] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    path = write_netcdf(tmp_path / "a.nc", field, form, **packing)
    with pytest.raises(ValueError, match=r"\[2, 1, 3\].*missing.*fill=0"):
        list(read_matrices(path))
    expected = xarray.load_dataset(path)["t"].fillna(7).values
    np.testing.assert_array_equal(pickled(read_matrices(path, fill=7)), expected)
    np.testing.assert_array_equal(read_matrices(path, fill=7, variable="*"), expected)
    np.testing.assert_array_equal(read_matrices(path, variable="height"), FIELD[:1])
    rows = read_rows(path, fill=7, flatten=True).load()
    np.testing.assert_array_equal(rows, expected.reshape(6, -1))


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_what_netcdf_never_wrote_is_missing_in_any_group(tmp_path, dtype):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as root:
        for name, extent in zip("tzyx", SCAN.shape, strict=True):
            root.createDimension(name, extent)
        root.createGroup("run").createVariable("v", dtype, tuple("tzyx"), zlib=True)[:2] = SCAN[:2]
    with netCDF4.Dataset(path) as root:
        expected = root["run/v"][:].filled(-1)
    np.testing.assert_array_equal(read_matrices(path, fill=-1), np.concatenate(expected))


def test_netcdf_follows_no_link(tmp_path):
    write_netcdf(tmp_path / "other.nc")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["t"] = h5py.ExternalLink("other.nc", "t")
    with pytest.raises(ValueError, match="t lies in other files"):
        read_matrices(tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.hdr", "a.img"])
@pytest.mark.parametrize("scan", [SCAN, SCAN / 7])
def test_nifti_counts_by_its_last_axes(tmp_path, name, scan):
    nibabel.save(nibabel.Nifti1Image(scan, np.eye(4), dtype="i2"), path := tmp_path / name)
    expected = np.asarray(nibabel.load(path).dataobj)
    slices = np.concatenate(expected.transpose(3, 2, 0, 1))
    np.testing.assert_array_equal(pickled(read_matrices(path)), slices)
    np.testing.assert_array_equal(read_matrices(tmp_path)[::-7], slices[::-7])
    np.testing.assert_array_equal(read_rows(path, flatten=True).load(), expected.reshape(-1, 6).T)


def test_a_compressed_scans_checksum_is_verified(tmp_path):
    data = bytearray(gzip.compress(nibabel.Nifti1Image(np.tile(SCAN, 99), None).to_bytes(), 0))
    data[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        list(read_matrices(tmp_path / "a.nii.gz"))


@pytest.mark.parametrize("extension", [".img", ".dat", ""])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_by_either_name_and_only_once(tmp_path, interleave, order, extension, monkeypatch):
    monkeypatch.setattr("lsketch.io.formats.envi._MAPPED_BYTES", 180)  # three lines at a time
    header, data = tmp_path / "cube.hdr", tmp_path / f"cube{extension}"
    envi.save_image(str(header), CUBE, interleave=interleave, byteorder=order, ext=extension)
    bands = np.moveaxis(CUBE, 2, 0)
    for source in (header, data, tmp_path, [header, data]):
        matrices = read_matrices(source, max_bytes=170)
        np.testing.assert_array_equal(pickled(matrices), bands)
        assert matrices.notes == []
        assert set(matrices.paths) == {header, data}  # so that no output replaces either
    np.testing.assert_array_equal(read_matrices(header)[::-1], bands[::-1])
    np.testing.assert_array_equal(read_matrices(header, axis=1), bands.swapaxes(0, 1))


def test_envis_scale_and_missing_value_and_a_header_in_latin_1(tmp_path):
    metadata = {"reflectance scale factor": 10000, "data ignore value": CUBE[0, 0, 0]}
    envi.save_image(str(header := tmp_path / "a.hdr"), CUBE, metadata=metadata)
    image = envi.open(header)
    expected = np.where(CUBE[0, 0, 0] == CUBE, -1, image.read_bands(range(6)))
    image.fid.close()
    header.write_bytes(header.read_bytes() + "Wavelength Units = µm\n".encode("latin-1"))
    np.testing.assert_allclose(np.dstack(read_matrices(header, fill=-1)), expected, rtol=1e-6)


def test_half_of_a_pair_names_the_other(tmp_path):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE)
    (tmp_path / "a.img").rename(tmp_path / "b.img")
    with pytest.raises(ValueError, match=r"put a\.img beside it"):
        read_matrices(tmp_path / "a.hdr")
    with pytest.raises(ValueError, match=r"put b\.hdr beside it"):
        read_matrices(tmp_path / "b.img")


def test_what_describes_a_folders_pictures_is_set_aside(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FIELD[0])
    (tmp_path / "a.hdr").write_text("ENVI\nfile type = TIFF\n")
    write_netcdf(tmp_path / "mask.nc")
    matrices = read_matrices(tmp_path)
    np.testing.assert_array_equal(matrices, FIELD[:1])
    assert "set aside a.hdr, mask.nc" in matrices.notes[0]


WRITERS = {
    "a.nc": (write_netcdf, "netCDF4", "netcdf"),
    "classic.nc": (lambda path: write_netcdf(path, form="NETCDF3_CLASSIC"), "xarray", "netcdf"),
    "a.nii": (lambda path: nibabel.Nifti1Image(FIELD, None).to_filename(path), "nibabel", "nifti"),
    "a.img": (
        lambda path: envi.save_image(f"{path}"[:-3] + "hdr", FIELD),
        "spectral.io.envi",
        "envi",
    ),
    "a.tif": (lambda path: tifffile.imwrite(path, FIELD[0]), "tifffile", "tiff"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_a_missing_extra_and_a_missing_end(tmp_path, monkeypatch, name):
    write, module, extra = WRITERS[name]
    write(path := tmp_path / name)
    with pytest.raises(ValueError, match="above the limit"):
        read_matrices(path, max_bytes=100)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf"is missing.*\[{extra}\]"):
            read_matrices(path)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(ValueError, match=r"cut short|damaged"):
        read_matrices(path)


@pytest.mark.parametrize(
    ("name", "variable", "top"), [("basin_mask", "basin", 7893), ("sst_ndjfm_anom", "sst", 57.9)]
)
def test_climate_files_from_other_tools(data_folder, name, variable, top):
    path = data_folder / "formats" / "netcdf" / f"{name}.nc"
    with netCDF4.Dataset(path) as root:
        np.testing.assert_array_equal(
            list(read_matrices(path, fill=0)), root[variable][:].filled(0)
        )
    assert np.linalg.norm(read_rows(path, fill=0).load(), 2) == pytest.approx(top, rel=1e-3)


def test_a_scan_from_another_tool(data_folder):
    path = data_folder / "formats" / "nifti" / "fmri1.nii.gz"
    expected = nibabel.load(path).get_fdata().transpose(3, 2, 0, 1)
    np.testing.assert_array_equal(list(read_matrices(path)), np.concatenate(expected))


def test_a_cube_with_any_extension_beside_a_header_of_its_full_name(tmp_path):
    envi.save_image(str(header := tmp_path / "a.rfl.hdr"), CUBE, ext="")
    for source in (header, tmp_path / "a.rfl", tmp_path):
        np.testing.assert_array_equal(np.dstack(read_matrices(source)), CUBE)
