"""Four axes and more, flattening, and pickling."""

import concurrent.futures
import json
import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import tifffile
from PIL import Image

from lsketch.cli import main
from lsketch.io import read_matrices, read_rows
from tests.io.test_arrays import CUBE, SPARSE, WRITERS, dense
from tests.videos import moving_frames, write_video

VOLUMES = np.random.default_rng(0).normal(size=(2, 3, 4, 5))


@pytest.mark.parametrize("name", WRITERS)
def test_four_axes(tmp_path, name):
    WRITERS[name](path := tmp_path / name, VOLUMES)
    is_matlab = ".mat" in name
    matrices = read_matrices(path)
    expected = VOLUMES.transpose(3, 2, 0, 1) if is_matlab else VOLUMES
    np.testing.assert_array_equal(matrices, np.concatenate(expected))
    assert ("axes 3, 2" if is_matlab else "axes 0, 1") in matrices.notes[0]
    expected = VOLUMES.transpose(1, 3, 0, 2) if is_matlab else VOLUMES.swapaxes(0, 1)
    np.testing.assert_array_equal(read_matrices(path, axis=-3), np.concatenate(expected))
    volumes = np.moveaxis(VOLUMES, 3, 0) if is_matlab else VOLUMES
    rows = read_rows(path, flatten=True).load()
    np.testing.assert_array_equal(rows, volumes.reshape(len(volumes), -1))


def test_four_axes_in_a_large_archive_and_a_nan_among_them(tmp_path):
    np.savez_compressed(path := tmp_path / "a.npz", VOLUMES)
    np.testing.assert_array_equal(list(read_matrices(path, max_bytes=200)), np.vstack(VOLUMES))
    np.savez(path, np.where(VOLUMES[1, 2, 0, 3] == VOLUMES, np.nan, VOLUMES))
    with pytest.raises(ValueError, match=r"entry \[1, 2, 0, 3\]"):
        list(read_matrices(path))


def test_flatten_makes_a_row_of_each_matrix(tmp_path):
    video = write_video(tmp_path / "a.mkv", moving_frames(7))
    rows = read_rows(video, flatten=True, stride=2, limit=3)
    np.testing.assert_array_equal(rows.load(), [a.ravel() for a in read_matrices(video)[:6:2]])
    assert [len(block) for block in read_rows(video, flatten=True, max_bytes=10**4)] == [4, 3]
    for number in (1, 2):
        scipy.sparse.save_npz(tmp_path / f"{number}.npz", number * SPARSE)
    flat = read_rows(tmp_path / "*.npz", flatten=True).load()
    np.testing.assert_array_equal(flat.toarray(), np.outer([1, 2], SPARSE.toarray()))
    scipy.sparse.save_npz(tmp_path / "3.npz", SPARSE.T)
    with pytest.raises(ValueError, match=r"3\.npz: it is 6 x 9, but those before it are 9 x 6"):
        read_rows(tmp_path / "*.npz", flatten=True).load()
    with pytest.raises(ValueError, match=r"flatten=True.*read_rows"):
        read_matrices(video, flatten=True)


def test_the_command_finds_the_modes_of_flattened_matrices(tmp_path, capsys):
    np.save(path := tmp_path / "a.npy", CUBE)
    out = tmp_path / "b.npy"
    assert main(["stream", str(path), "--flatten", "--size=8", f"--out={out}", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["singular_values"]
    np.testing.assert_allclose(found[:7], np.linalg.svdvals(CUBE.reshape(7, -1)), rtol=1e-4)


def test_matrices_can_be_pickled_without_their_numbers(tmp_path, monkeypatch):
    for name, write in WRITERS.items():
        write(tmp_path / name, CUBE)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", SPARSE)
    scipy.io.mmwrite(tmp_path / "a.mtx", SPARSE)
    tifffile.imwrite(tmp_path / "a.tif", CUBE)
    Image.fromarray(moving_frames(1)[0]).save(tmp_path / "a.png")
    write_video(tmp_path / "a.mkv", moving_frames(3))
    np.savetxt(tmp_path / "z.csv", np.random.default_rng(0).normal(size=(500, 9)))
    monkeypatch.chdir(tmp_path)
    matrices = read_matrices(".")[1:]
    expected, pickled = list(matrices), pickle.dumps(matrices)
    assert len(pickled) < expected[-1].nbytes
    monkeypatch.chdir(tmp_path.parent)
    for found, a in zip(pickle.loads(pickled), expected, strict=True):
        np.testing.assert_array_equal(dense(found), dense(a))
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        found = pool.submit(list, pickle.loads(pickled)[-1:]).result()
    np.testing.assert_array_equal(found, expected[-1:])


def test_no_formats_library_is_imported_before_its_file_is_read():
    program = "import sys, lsketch.io.reading; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    libraries = "av PIL tifffile h5py netCDF4 xarray nibabel spectral pyarrow openpyxl scipy.io"
    assert set(libraries.split()).isdisjoint(imported)
