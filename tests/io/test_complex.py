"""Complex matrices, in every format that has them."""

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from spectral.io import envi

from lsketch.io import read_matrices, read_rows
from lsketch.io.reading import OnePass

A = (np.arange(1, 1201) * (1 - 0.5j)).reshape(40, 30)


def compound(a, part=None):
    part = part or a.real.dtype
    stored = np.empty(a.shape, [("real", part), ("imag", part)])
    stored["real"], stored["imag"] = a.real, a.imag
    return stored


def write_hdf5(path, a, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=a).attrs.update(attributes)


def write_sparse_matlab_7_3(path, a):
    a = scipy.sparse.csc_array(a)
    with h5py.File(path, "w") as file:
        group = file.create_group("a")
        group.update(data=compound(a.data), ir=a.indices, jc=a.indptr)
        group.attrs.update(MATLAB_sparse=a.shape[0], MATLAB_class="double")


BOTH_PRECISIONS = {
    "a.npy": np.save,
    "swapped.npy": lambda path, a: np.save(path, a.astype(a.dtype.newbyteorder())),
    "a.npz": np.savez_compressed,
    "sparse.npz": lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.csr_array(a)),
    "v4.mat": lambda path, a: scipy.io.savemat(path, {"a": a}, format="4"),
    "v5.mat": lambda path, a: scipy.io.savemat(path, {"a": a}),
    "v7.mat": lambda path, a: scipy.io.savemat(path, {"a": a}, do_compression=True),
    "v73.mat": lambda path, a: write_hdf5(path, compound(a).T, MATLAB_class="double"),
    "sparse73.mat": write_sparse_matlab_7_3,
    "a.h5": write_hdf5,
    "compound.h5": lambda path, a: write_hdf5(path, compound(a)),
    "a.tif": tifffile.imwrite,
    "a.nii": lambda path, a: nibabel.Nifti1Image(a, None).to_filename(path),
    "a.hdr": lambda path, a: envi.save_image(str(path), a),
}
WRITERS = BOTH_PRECISIONS | {
    "sparse.mat": lambda path, a: scipy.io.savemat(path, {"a": scipy.sparse.csc_array(a)}),
    "a.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, a: scipy.io.mmwrite(path, scipy.sparse.coo_array(a)),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, "c16") for name in WRITERS), *((name, "c8") for name in BOTH_PRECISIONS)],
)
def test_the_values_and_the_precision_are_kept(tmp_path, name, dtype):
    WRITERS[name](path := tmp_path / name, A.astype(dtype))
    for (a,) in (read_matrices(path), OnePass(path)):
        assert scipy.sparse.issparse(a) == name.startswith("sparse")
        np.testing.assert_array_equal(a.toarray() if name.startswith("sparse") else a, A)
        assert a.dtype == dtype


@pytest.mark.parametrize("name", WRITERS)
def test_an_imaginary_nan_is_missing(tmp_path, name):
    a = A.copy()
    a[2, 1] = complex(1, np.nan)
    WRITERS[name](path := tmp_path / name, a)
    with pytest.raises(ValueError, match=r"2, 1\].*missing"):
        list(read_matrices(path))
    assert read_matrices(path, fill=7)[0][2, 1] == 7


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_counts_both_parts(tmp_path, name, monkeypatch):
    WRITERS[name](path := tmp_path / name, A)
    if name != "v4.mat":
        monkeypatch.setattr(scipy.io, "loadmat", None)  # the header alone must settle it
    needed = A.nbytes + 8 * A.size * name.startswith("sparse")
    with pytest.raises(ValueError, match="above the limit"):
        list(read_matrices(path, max_bytes=needed - 1))


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.coo_array])
def test_a_hermitian_matrix_is_mirrored_with_its_conjugate(tmp_path, wrap):
    a = np.array([[1, 2 - 3j], [2 + 3j, 4]])
    scipy.io.mmwrite(tmp_path / "a.mtx", wrap(a), symmetry="hermitian")
    np.testing.assert_array_equal(read_matrices(tmp_path / "a.mtx")[0] @ np.eye(2), a)


def test_a_compound_of_integers(tmp_path):
    write_hdf5(tmp_path / "a.h5", compound(2 * A, "i2"))
    np.testing.assert_array_equal(read_matrices(tmp_path / "a.h5")[0], 2 * A)


@pytest.mark.parametrize("flatten", [False, True])
def test_rows_are_real(tmp_path, flatten):
    np.save(tmp_path / "a.npy", A.real)
    np.save(tmp_path / "b.npy", A)
    with pytest.raises(ValueError, match=r"b\.npy: .*'lsketch factor' and lsketch\.svd take"):
        read_rows(tmp_path, flatten=flatten).load()


def test_a_scan_that_matlab_wrote(data_folder):
    expected = np.moveaxis(scipy.io.loadmat(data_folder / "dce_mri.mat")["Y"], 2, 0)
    frames = np.array(list(OnePass(data_folder / "dce_mri.mat", variable="Y")))
    np.testing.assert_array_equal(frames, expected, strict=True)
    assert frames.imag.any()
