"""A program or a file from any release still works. `released/record.py` records a release."""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import lsketch
from lsketch import stream
from lsketch.cli import main
from tests.released.record import field, interface, public_names, result_of

pytestmark = pytest.mark.quick

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/interface.json"))
FILES = [path for release in RELEASES for path in sorted(release.glob("files/*.npz"))]
OUTPUTS = [path for release in RELEASES for path in sorted(release.glob("outputs/*"))]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_signatures_flags_and_config_keys_stay(release):
    promised, today = json.loads((release / "interface.json").read_text()), interface()
    assert promised.keys() - today.keys() == set()
    changed = {name: facts.items() - today[name].items() for name, facts in promised.items()}
    assert {name: facts for name, facts in changed.items() if facts} == {}

    newly_required = [
        f"{name}({parameter.name})"
        for name, thing in public_names()
        for parameter in inspect.signature(thing).parameters.values()
        if name in promised and parameter.name not in promised[name]
        if parameter.default is parameter.empty
    ]
    assert newly_required == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_saved_file_opens_whole_and_gives_the_same_result(path, tmp_path):
    with np.load(path.parents[1] / "results.npz") as results:
        a, expected = results["a"], results[path.stem]
    saved = lsketch.load(path)
    np.testing.assert_allclose(result_of(saved, a), expected, rtol=1e-4, atol=1e-4)

    lsketch.save(tmp_path / "again.npz", saved)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for name in old.files:
            np.testing.assert_array_equal(new[name], old[name])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_saved_stream_goes_on(release):
    with np.load(release / "results.npz") as results:
        a = results["a"]
    state = stream.update(lsketch.load(release / "files" / "stream_lazy_fd.npz"), a)
    b = np.asarray(stream.read(state))
    assert np.linalg.norm(2 * a.T @ a - b.T @ b, 2) <= stream.error_bound(state)


def each_output(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda x: f"{x.parents[1].name}-{x.name}")


def multiplied_out(path, rank):
    """What a result file stands for, by NumPy alone. Every array of the file is read."""
    if path.suffix == ".nc":
        arrays = {name: x.values for name, x in xarray.load_dataset(path).items()}
    else:
        with np.load(path) as archive:
            arrays = dict(archive)
    if "components" in arrays:
        modes = arrays["components"][:rank] / arrays.get("weights", 1)
        return np.tensordot(arrays["scores"][:, :rank], modes, 1) + arrays["mean"]
    u, s, vt = arrays["u"][..., :rank], arrays["s"][:, :rank], arrays["vt"][:, :rank]
    matrices = np.einsum("cnk,ck,ckd->cnd", u, s, vt)
    if "mean" in arrays:
        matrices += arrays["mean"][:, None]
    if "colour" in path.name:  # each column of a matrix is a scan line
        return matrices.mT.reshape(len(s), vt.shape[2], -1, 3)
    return matrices


@each_output(OUTPUTS)
def test_a_result_file_is_rebuilt_to_the_same_values(path, tmp_path):
    def rebuilt(*flags):
        assert main(["rebuild", str(path), f"--out={tmp_path / 'a.npy'}", *flags]) == 0
        return np.load(tmp_path / "a.npy")

    with np.load(path.parents[1] / "rebuilt.npz") as recorded:
        expected = recorded[path.name]
    np.testing.assert_allclose(rebuilt(), expected, rtol=1e-5, atol=1e-4, strict=True)
    np.testing.assert_allclose(multiplied_out(path, 2), expected, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(rebuilt("--rank=1"), multiplied_out(path, 1), rtol=1e-5, atol=1e-4)


@each_output([path for path in OUTPUTS if "colour" not in path.name])
def test_a_result_file_keeps_the_labels_of_its_source(path, tmp_path):
    assert main(["rebuild", str(path), f"--out={tmp_path / 'a.nc'}"]) == 0
    rebuilt = xarray.load_dataset(tmp_path / "a.nc", decode_times=False)["heat"]
    xarray.testing.assert_identical(rebuilt, field().copy(data=rebuilt.values))


def test_pickles_that_name_an_earlier_releases_modules_load_in_a_new_process(key):
    sketch = lsketch.count_sketch(key, 4, 6)
    things = lsketch.low_rank(sketch, np.eye(6), rank=2), sketch, lsketch.DenseSketch(np.eye(6))
    saved = pickle.dumps(things, protocol=2)  # This protocol names the modules as text.
    for now, earlier in [
        (b"solvers.results\nLowRank", b"solvers.svd.factors\nLowRank"),
        (b"sketches.sparse\nPieces", b"sketches.pieces\nPieces"),
        (b"sketches.base\nDenseSketch", b"sketches.dense\nDenseSketch"),
    ]:
        assert now in saved
        saved = saved.replace(now, earlier)
    program = (
        "import pickle, sys; factors, sparse, dense = pickle.load(sys.stdin.buffer); "
        "print(factors.s[0], abs(sparse @ dense.matrix).sum())"
    )
    found = subprocess.check_output([sys.executable, "-c", program], input=saved)
    np.testing.assert_allclose([float(x) for x in found.split()], [1, 6], rtol=1e-5)
