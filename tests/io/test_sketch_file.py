import os
from pathlib import Path

import jax
import numpy as np
import pytest

from lsketch import DenseSketch, SparseSketch, count_sketch, load, save, stack
from lsketch.sketches import two_sided_sketch
from tests.reference import dense, normal

SKETCHES = {
    "sparse": lambda: SparseSketch([[0, 2, 1], [1, 1, 0]], normal(0, 2, 3), 4),
    "dense": lambda: DenseSketch(normal(1, 2, 3)),
    "mixed": lambda: stack(SKETCHES["sparse"](), SKETCHES["dense"](), SKETCHES["sparse"]()),
}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "sketch.npz"
    save(path, SKETCHES["sparse"]())
    return path


@pytest.mark.parametrize("kind", SKETCHES)
@pytest.mark.parametrize("name", ["sketch.npz", "no suffix é"])
def test_round_trip(tmp_path, kind, name):
    sketch = SKETCHES[kind]()
    save(str(tmp_path / name), sketch)
    loaded = load(tmp_path / name)
    assert jax.tree.structure(loaded) == jax.tree.structure(sketch)
    np.testing.assert_array_equal(dense(loaded), dense(sketch))
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_float64_is_kept_where_x64_is_on(path):
    with jax.enable_x64(True):
        save(path, SparseSketch([[0]], [[1 / 3]], 1))
        assert load(path).values.item() == 1 / 3
    assert load(path).dtype == np.float32


def test_a_file_of_format_1_opens():
    sketch = load(Path(__file__).with_name("format_1.npz"))
    expected = [[1.5, 0, 0.25], [0, 0, 0], [0, -2, 0], [1, 2, 3]]
    np.testing.assert_array_equal(dense(sketch), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3, "kinds": None}, "format version 3, newer .* upgrade lsketch"),
        ({"format_version": "1"}, "damaged .* format version is '1'"),
        ({"format_version": None}, "not an lsketch file .*no array named format_version"),
        ({"values_0": None}, "no array named values_0"),
        ({"kinds": ["future"]}, "unknown kind 'future'"),
        ({"size_0": 2}, "positions must lie"),
        ({"size_0": 2**40}, "damaged"),
        ({"rank": 2.5, "drift_limit": 1.0}, "damaged .*integer"),
        ({"values_0": np.full((2, 3), np.nan)}, "NaN"),
        ({"values_0": np.ones((2, 4))}, "shape"),
        ({"values_0": np.array([print], object)}, "allow_pickle"),
        ({"kinds": ["dense"], "matrix_0": np.ones(3)}, "one matrix"),
    ],
)
def test_wrong_contents(path, changes, message):
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_truncated_file_is_refused(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"sketch\.npz is damaged"):
            load(path)


def test_no_changed_byte_gives_another_sketch(path):
    whole, expected, refusals = path.read_bytes(), dense(load(path)), 0
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :])
        try:
            loaded = load(path)
        except ValueError:
            refusals += 1
        else:  # the byte was a date, or the like
            np.testing.assert_array_equal(dense(loaded), expected)
    assert refusals > len(whole) / 2


def test_an_interrupted_save_keeps_the_old_file(path, key, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save(path, count_sketch(key, 2, 3))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(path):
    link = path.with_name("link.npz")
    link.symlink_to(path)
    path.chmod(0o600)
    save(link, SKETCHES["dense"]())
    assert isinstance(load(path), DenseSketch)
    assert path.stat().st_mode & 0o777 == 0o600


def test_bad_arguments(path):
    sketch = SKETCHES["dense"]()
    with pytest.raises(FileNotFoundError, match="create the folder"):
        save(path.parent / "missing" / "sketch.npz", sketch)
    with pytest.raises(FileExistsError, match="Name a file"):
        save(path.parent, sketch)
    with pytest.raises(TypeError, match="order of the arguments"):
        save(sketch, path)
    with pytest.raises(ValueError, match="NaN"):
        save(path, jax.tree.map(lambda x: x * np.nan, sketch))
    with pytest.raises(FileNotFoundError):
        load(path.with_name("other.npz"))
    assert isinstance(load(path), SparseSketch)


def test_a_two_sided_sketch_round_trips(path, key):
    sketches = two_sided_sketch(key, SKETCHES["mixed"](), count_sketch(key, 2, 70))
    save(path, sketches)
    for loaded, part in zip(load(path).parts, sketches.parts, strict=True):
        np.testing.assert_array_equal(dense(loaded), dense(part))
