"""The formats that hold arrays, and what all readers share."""

import gzip
import io
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from lsketch.io import load, read_matrices, read_rows

pytestmark = pytest.mark.quick

CUBE = np.random.default_rng(0).normal(size=(7, 5, 6))
SPARSE = scipy.sparse.random_array((9, 6), density=0.3, rng=0).tocsr()


def dense(a):
    return a.toarray() if scipy.sparse.issparse(a) else a


def write_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/x", data=array, compression="gzip")


def write_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a)),
    "big_endian.npy": lambda path, a: np.save(path, a.astype(">f8")),
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "fortran.npz": lambda path, a: np.savez(path, np.asfortranarray(a)),
    "a.H5": write_hdf5,
    "v5.mat": lambda path, a: scipy.io.savemat(path, {"x": a}),
    "v73.mat": write_matlab_73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_axis_stride_limit_and_window(tmp_path, name):
    WRITERS[name](path := tmp_path / name, CUBE)
    for axis in (None, 0, 1, -1):
        expected = np.moveaxis(CUBE, (2 if ".mat" in name else 0) if axis is None else axis, 0)
        matrices = read_matrices(path, axis=axis, stride=2, limit=3)
        np.testing.assert_array_equal(matrices, expected[::2][:3])
        np.testing.assert_array_equal(matrices[-1], expected[4])
        assert matrices[0].dtype == np.float64

    WRITERS[name](path, table := CUBE.reshape(35, 6))
    windows = read_matrices(path, window=10, hop=4, transpose=True)
    np.testing.assert_array_equal(windows, [table[i : i + 10].T for i in range(0, 26, 4)])
    assert "last 1 rows" in windows.notes[0]
    np.testing.assert_array_equal(read_matrices(path, window=3, axis=1), np.hsplit(table, 2))
    np.testing.assert_array_equal(read_rows(path, transpose=True).load(), table.T)


@pytest.mark.parametrize("name", ["a.npy", "packed.npz", "a.H5"])
def test_a_collection_may_exceed_the_limit(tmp_path, name):
    cube = np.arange(400 * 50 * 50, dtype=float).reshape(400, 50, 50)
    WRITERS[name](path := tmp_path / name, cube)
    tracemalloc.start()
    corners = [a[0, 0] for a in read_matrices(path, max_bytes=2**18)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert corners == cube[:, 0, 0].tolist()
    assert peak < cube.nbytes / 4

    WRITERS[name](path, table := cube.reshape(-1, 50))
    blocks = list(read_rows(path, max_bytes=2**18, stride=7, limit=1000))
    assert len(blocks) > 5
    np.testing.assert_array_equal(np.vstack(blocks), table[::7][:1000])
    with pytest.raises(ValueError, match="above the limit"):
        read_rows(path, max_bytes=2**18).load()


def test_sparse_stays_sparse(tmp_path):
    for layout in ("csr", "csc", "coo", "dia", "bsr"):
        scipy.sparse.save_npz(tmp_path / f"{layout}.npz", SPARSE.asformat(layout))
    scipy.io.savemat(tmp_path / "a.mat", {"x": SPARSE})
    scipy.io.mmwrite(tmp_path / "a.mtx", SPARSE)
    text = (tmp_path / "a.mtx").read_text()
    (tmp_path / "b.MTX.GZ").write_bytes(gzip.compress(text.replace("\n", "\r").encode("utf-16")))
    matrices = read_matrices(tmp_path)
    assert len(matrices) == 8
    for a in matrices:
        np.testing.assert_allclose(a.toarray(), SPARSE.toarray(), rtol=1e-15)
    assert (read_rows(tmp_path).load() != scipy.sparse.vstack(list(matrices))).nnz == 0


def test_natural_order(tmp_path):
    for number in (10, 2, 1):
        np.save(tmp_path / f"frame{number}.npy", np.full((2, 2), number))
    (tmp_path / "README.txt").write_text("3 frames")
    by_shell = sorted(tmp_path.glob("*.npy"))
    for source in (tmp_path, str(tmp_path / "f*.npy"), by_shell):
        assert [a[0, 0] for a in read_matrices(source)] == [1, 2, 10]
    assert [a[0, 0] for a in read_matrices(by_shell[::-1])] == [2, 10, 1]
    assert "README.txt" in read_matrices(tmp_path).notes[0]


def test_variables(tmp_path):
    np.savez(path := tmp_path / "a.npz", t10=CUBE[0], t9=CUBE[1], labels=np.arange(3))
    with pytest.raises(ValueError, match=r"several variables: t10 \(5 x 6\), t9.*variable='t10'"):
        read_matrices(path)
    with pytest.raises(ValueError, match="no variable x"):
        read_matrices(path, variable="x")
    with pytest.raises(ValueError, match="no matrix"):
        read_matrices(path, variable="labels")
    np.testing.assert_array_equal(read_matrices(path, variable="t*"), CUBE[[1, 0]])


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([[Trap()] * 2] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap)
    np.savez(tmp_path / "b.npz", format="csr", shape=[2, 2], data=[1.0], indices=trap, indptr=trap)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickle"):
            list(read_matrices(path))


def test_a_header_that_claims_too_much_takes_no_memory(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("format_version.npy", header.getvalue())
    np.savez(tmp_path / "b.npz", format="coo", shape=[10**10] * 2, data=[1.0], row=[0], col=[0])
    banner = "%%MatrixMarket matrix {} real general\n"
    (tmp_path / "a.mtx").write_text(banner.format("array") + "1000000 1000000\n1\n")
    (tmp_path / "b.mtx").write_text(banner.format("coordinate") + f"9 9 {10**12}\n1 1 1\n")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(10, 10))[0, 0] = 1
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("x", (10**9, 10, 10), "f8")
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.ones((3, 5))})
    data = (tmp_path / "a.mat").read_bytes()
    lie = data.replace(np.int32([3, 5]).tobytes(), np.int32([10**6, 10**6]).tobytes())
    (tmp_path / "a.mat").write_bytes(lie)

    tracemalloc.start()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*(above the limit|header claims)"):
            read_matrices(path)
    with pytest.raises(ValueError, match="header claims"):
        load(tmp_path / "a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize("name", [*WRITERS, "a.png", "a.mp4", "a.mtx", "a.csv.gz"])
def test_a_damaged_file_is_named(tmp_path, name):
    path = tmp_path / name
    WRITERS.get(name, lambda path, a: path.write_bytes(a.tobytes()))(path, CUBE)
    for length in (path.stat().st_size - 100, 20, 0):
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(ValueError, match=name):
            list(read_matrices(path))


def test_a_sparse_index_out_of_range(tmp_path):
    arrays = {"data": [1.0], "indices": [10**6], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "a.npz", format=b"csc", shape=[2, 2], **arrays)
    with pytest.raises(ValueError, match="damaged"):
        list(read_matrices(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("field", "entries", "problem"),
    [
        ("real", "1 1 1,5\n2 2 1", "line 3"),
        ("integer", "1 1 1\n2 2 1.5", "line 4"),
        ("real", "1 1 1 7\n2 2 1", "line 3"),
        ("real", "1 1 1", "1 of 2 entries"),
        ("real", "1 1 1\n2 2 1\n1 2 1", "line 5"),
        ("real", "1 1 1\n3 2 1", "out of bounds"),
        ("real", "1 1 1\n2 1 nan", r"entry \[1, 0\]"),
    ],
)
def test_matrix_market_is_never_misread(tmp_path, field, entries, problem):
    path = tmp_path / "a.mtx"
    path.write_text(f"%%MatrixMarket matrix coordinate {field} general\n2 2 2\n{entries}\n")
    with pytest.raises(ValueError, match=problem):
        list(read_matrices(path))


def test_nan_is_located_or_filled(tmp_path):
    cube = CUBE.copy()
    cube[3, 1, 4] = np.nan
    np.save(path := tmp_path / "a.npy", cube)
    with pytest.raises(ValueError, match=r"a.npy: the entry \[3, 1, 4\].*fill=0"):
        list(read_matrices(path, axis=1))
    np.testing.assert_array_equal(read_matrices(path, fill=9), np.nan_to_num(cube, nan=9))


@pytest.mark.parametrize(
    "options",
    [{"stride": 0}, {"limit": 1.5}, {"hop": 2}, {"window": 2}, {"axis": 3}, {"fill": np.nan}],
)
def test_a_wrong_option_is_named(tmp_path, options):
    np.save(tmp_path / "a.npy", CUBE)
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        read_matrices(tmp_path / "a.npy", **options)


def test_matrix_market_files_from_other_tools(data_folder):
    paths = list((data_folder / "formats" / "mtx").iterdir())
    assert paths
    for path in paths:
        expected = dense(scipy.io.mmread(path, spmatrix=False))
        np.testing.assert_array_equal(dense(read_matrices(path)[0]), expected)


def test_matlab_files_from_other_tools(data_folder):
    v5, v73 = (data_folder / "formats" / name for name in ("mat_v5", "mat_v73"))
    causes = {"array": "several", "sparse": "several", "partial": "several", "simple": "no matrix"}
    for path in [*v5.iterdir(), *v73.iterdir()]:
        if cause := (causes | {"testmulti_7.4_GLNX86": "several"}).get(path.stem):
            with pytest.raises(ValueError, match=cause):
                read_matrices(path)
        else:
            assert len(list(read_matrices(path))) in (1, 4)
        twin = v5 / path.name
        known = scipy.io.loadmat(twin, spmatrix=False) if twin.exists() else {}
        for name, value in known.items():
            if name.startswith("__") or isinstance(value, scipy.io.matlab.MatlabOpaque):
                continue
            if name in ("string", "empty", "sparse_empty"):
                with pytest.raises(ValueError, match="no matrix"):
                    list(read_matrices(path, variable=name))
            else:
                pages = np.dstack(list(map(dense, read_matrices(path, variable=name))))
                np.testing.assert_array_equal(pages, np.atleast_3d(dense(known[name])))
    angles = read_matrices(v73 / "testhdf5_7.4_GLNX86.mat")[0]
    np.testing.assert_allclose(angles, [np.linspace(0, 2 * np.pi, 9)])


def test_packed_hdf5_is_unpacked(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        packed = file.create_dataset("packed", data=np.int16([[0, 100], [200, -32767]]))
        packed.attrs.update(scale_factor=0.01, add_offset=[280.0], _FillValue=np.int16(-32767))
        marked = file.create_dataset("marked", data=np.float32([[1, 1e20], [-9, 4]]))
        marked.attrs["missing_value"] = [1e20, -9]
    with pytest.raises(ValueError, match=r"\[1, 1\].*missing.*fill=0"):
        list(read_matrices(path, variable="packed"))
    assert read_matrices(path, variable="packed", fill=7)[0].tolist() == [[280, 281], [282, 7]]
    assert read_matrices(path, variable="marked", fill=7)[0].tolist() == [[1, 7], [7, 4]]


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_a_missing_filter_is_not_called_damage(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        data = file.create_dataset(
            "x", (2, 2), "f4", chunks=(2, 2), compression=399, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=r"filter 399 .*not installed"):
        list(read_matrices(tmp_path / name))


def test_hdf4_is_not_called_damaged(tmp_path):
    (tmp_path / "a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(100))
    with pytest.raises(ValueError, match="it is HDF4"):
        read_matrices(tmp_path / "a.hdf")


def test_a_large_sparse_logical_beside_matlabs_own_workspace(tmp_path):
    links = scipy.sparse.eye_array(10**5, dtype=bool, format="csc")
    scipy.io.savemat(path := tmp_path / "a.mat", {"links": links, "w": np.ones((1, 9), np.uint8)})
    name, no_name = b"\x01\x00\x01\x00w\x00\x00\x00", b"\x01" + bytes(7)
    head, _, tail = path.read_bytes().rpartition(name)
    path.write_bytes(head + no_name + tail)
    assert "__function_workspace__" in scipy.io.loadmat(path, spmatrix=False)
    (matrix,) = read_matrices(path)
    assert (matrix != links).nnz == 0


def test_a_matlab_string_is_set_aside(data_folder):
    matrices = read_matrices(data_folder / "formats" / "mat_v5" / "with_string_object.mat")
    np.testing.assert_array_equal(matrices, [np.arange(12).reshape(3, 4)])
    assert "set aside an object" in matrices.notes[0]
