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
    "a.nc": (write_netcdf, "h5py", "netcdf"),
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


def test_a_series_of_scans_gives_a_row_for_each_volume(tmp_path):
    for time, volume in enumerate(SCAN):
        nibabel.Nifti1Image(volume, None).to_filename(tmp_path / f"t{time}.nii.gz")
    slices = read_rows(tmp_path, flatten=True)
    assert slices.load().shape == (18, 20)
    assert "each slice of 4 x 5" in slices.notes[0]
    assert "volumes=True" in slices.notes[0]
    volumes = read_rows(tmp_path, flatten=True, volumes=True)
    np.testing.assert_array_equal(volumes.load(), SCAN.reshape(3, -1))
    assert volumes.notes == read_rows(tmp_path / "t0.nii.gz", flatten=True).notes == []
    with pytest.raises(ValueError, match="needs flatten=True"):
        read_rows(tmp_path, volumes=True)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (nibabel.Nifti1Image, {"a.nii.gz": "b.Nii.Gz"}),
        (nibabel.Nifti2Image, {"a.nii": "b.Nii"}),
        (nibabel.Nifti1Pair, {"a.hdr": "b.Hdr", "a.img": "b.Img"}),
        (nibabel.AnalyzeImage, {"a.hdr": "b.HDR", "a.img": "b.img"}),
    ],
)
def test_a_scans_extension_in_any_case(tmp_path, kind, names):
    kind(CUBE, None).to_filename(tmp_path / next(iter(names)))
    for path in [(tmp_path / old).rename(tmp_path / new) for old, new in names.items()]:
        np.testing.assert_array_equal(np.dstack(read_matrices(path)), CUBE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("byte order = 0\n", ""),
        ("byte order = 0\n", "byte order = 0\ndata ignore value =\n"),
        ("byte order = 0\n", "byte order = 0\ndata ignore value = {}\ndata gain values = { }\n"),
        ("header offset = 0\n", "header offset =\nreflectance scale factor =\n"),
    ],
)
def test_an_envi_header_with_fields_left_out_or_empty(tmp_path, old, new):
    envi.save_image(str(header := tmp_path / "a.hdr"), CUBE, byteorder=0)
    assert old in header.read_text()
    header.write_text(header.read_text().replace(old, new))
    matrices = read_matrices(header)
    np.testing.assert_array_equal(np.dstack(matrices), CUBE)
    assert ("little-endian" in str(matrices.notes)) == (not new)


def test_a_hyspex_cube(tmp_path):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE, ext=".hyspex")
    for name in ("a.hdr", "a.hyspex", ""):
        np.testing.assert_array_equal(np.dstack(read_matrices(tmp_path / name)), CUBE)


def test_an_esri_raster_is_named(tmp_path):
    (tmp_path / "a.hdr").write_text("BYTEORDER I\nLAYOUT BIL\nNROWS 4\nNCOLS 30\nNBITS 16\n")
    CUBE.tofile(tmp_path / "a.bil")
    for name in ("a.hdr", "a.bil", ""):
        with pytest.raises(ValueError, match=r"ESRI header.*gdal_translate"):
            read_matrices(tmp_path / name)


def test_hdf5_by_any_hard_linked_name_but_by_no_other_link(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["a/x"] = FIELD
        file.update(second=file["a/x"], group=file["a"], soft=h5py.SoftLink("/a/x"))
        file["far"] = h5py.ExternalLink("other.h5", "/")
    for name in (None, "*", "a/x", "/second", "group/x"):
        np.testing.assert_array_equal(pickled(read_matrices(path, variable=name)), FIELD)
    for name, target in (("soft", "/a/x"), ("far/x", "/ in other.h5")):
        with pytest.raises(ValueError, match=f"is a link.*name its target, {target}"):
            read_matrices(path, variable=name)


def write_packed(path, stored, **attributes):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=stored).attrs.update(attributes)
        return path
    with netCDF4.Dataset(path, "w") as root:
        root.createDimension("y", 1)
        root.createDimension("x", stored.size)
        fill = attributes.pop("_FillValue", None)
        data = root.createVariable("v", stored.dtype, ("y", "x"), fill_value=fill)
        data[:] = stored
        data.setncatts(attributes)
    return path


UNSIGNED = np.uint16([[40000, 65535, 7]]).view("i2")


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (UNSIGNED, {"_Unsigned": "true", "scale_factor": 0.01}, [400, 655.35, 0.07]),
        (UNSIGNED, {"_Unsigned": np.bytes_("True"), "_FillValue": np.int16(-1)}, [40000, -9, 7]),
        (UNSIGNED, {"_Unsigned": "true", "missing_value": np.int16(-1)}, [40000, -9, 7]),
        (UNSIGNED, {"_Unsigned": "true", "missing_value": np.int32([65535, 7])}, [40000, -9, -9]),
        (np.uint8([[255, 1]]), {"_Unsigned": "false"}, [-1, 1]),
        (np.int16([[30001, 2]]), {"scale_factor": np.int16(1001)}, [30031001, 2002]),
        (np.int16([[1, 2]]), {"add_offset": np.float32(1e8)}, [1e8 + 1, 1e8 + 2]),
        (np.int16([[1, -99]]), {"missing_value": "-99"}, [1, -9]),
        (np.int16([[1, 2]]), {"missing_value": "none"}, [1, 2]),
    ],
)
def test_netcdf_and_hdf5_are_decoded_alike(tmp_path, name, stored, attributes, expected):
    (a,) = read_matrices(write_packed(tmp_path / name, stored, **attributes), fill=-9)
    np.testing.assert_allclose(a, [expected], rtol=1e-15)


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
@pytest.mark.parametrize(
    ("attributes", "is_outside"),
    [
        ({"valid_range": np.int16([0, 100])}, True),
        ({"valid_range": np.int16([0, -1])}, False),
        ({"valid_range": np.int16([0, -2]), "_FillValue": np.int16(-1)}, False),
        ({"valid_min": np.int16(8)}, True),
        ({"valid_max": np.int16(1000), "scale_factor": 0.01}, True),
        ({"valid_max": 1000.0, "scale_factor": 0.01}, False),
    ],
)
def test_values_outside_the_valid_range_get_a_note(tmp_path, name, attributes, is_outside):
    path = write_packed(tmp_path / name, UNSIGNED, _Unsigned="true", **attributes)
    matrices = read_matrices(path, fill=0)
    assert matrices[0][0, 0] == 40000 * attributes.get("scale_factor", 1)
    assert ("outside its valid range" in str(matrices.notes)) == is_outside


@pytest.mark.parametrize("name", ["a.h5", "a.nc", "a.tif"])
@pytest.mark.parametrize("value", [-3.4e38, np.finfo("f4").min, -1e38])
def test_an_undeclared_mark_gets_a_note(tmp_path, name, value):
    write = tifffile.imwrite if name == "a.tif" else write_packed
    write(tmp_path / name, np.float32([[1, value, np.nan]]))
    matrices = read_matrices(tmp_path / name, fill=0)
    np.testing.assert_array_equal(matrices[0], np.float32([[1, value, 0]]))
    assert ("took -3.4e+38 for data" in str(matrices.notes)) == (value < -2e38)
