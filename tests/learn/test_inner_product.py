import functools

import jax
import numpy as np
import pytest

from lsketch.learn import inner_product_placement
from tests.reference import dense, normal


@pytest.mark.parametrize("seed", range(3))
def test_follows_algorithm_4(seed, monkeypatch):
    a, centres = normal(seed, 40 + seed, 6), np.array([3, 17, 20, 31])
    monkeypatch.setattr(jax.random, "choice", lambda *_, **__: jax.numpy.asarray(centres))
    sketch = inner_product_placement(jax.random.key(seed), a, rank=2, size=4)
    positions, values = np.asarray(sketch.positions[0]), np.asarray(sketch.values[0])
    unit = a / np.linalg.norm(a, axis=1, keepdims=True)
    np.testing.assert_array_equal(positions, np.abs(unit @ unit[centres].T).argmax(axis=1))
    for bucket in range(4):
        top, own = np.linalg.svd(a[positions == bucket])[0][:, 0], values[positions == bucket]
        assert abs(top @ own) == pytest.approx(np.sqrt(len(own)), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_high_leverage_found_buckets(seed):
    a = 1e-3 * normal(seed, 50, 6)
    a[[5, 25, 45], :3] += np.eye(3, dtype=np.float32)
    a[np.arange(50) % 20 != 5] = a[0] * 1e-3  # one faint direction, shared by all other rows
    sketch = inner_product_placement(jax.random.key(seed), a, rank=3, size=4)
    assert len(set(sketch.positions[0, np.array([5, 25, 45])].tolist())) == 3


@pytest.mark.parametrize("seen", [0, 2])
def test_rows_of_zeros_are_still_sketched(key, seen):
    a = normal(0, 50, 6) * (np.arange(50) < seen)[:, None]
    sketch = inner_product_placement(key, a, rank=3, size=4)
    np.testing.assert_array_equal(np.abs(sketch.values[0, seen:]), 1)
    assert len(set(sketch.positions[0].tolist())) == 4


def test_the_stacked_output_adds_the_centres(key):
    a, options = normal(0, 40, 7), {"rank": 2, "size": 4}
    first, second = np.split(dense(inner_product_placement(key, a, stacked=True, **options)), 2)
    np.testing.assert_allclose(first, dense(inner_product_placement(key, a, **options)), atol=1e-5)
    only = dense(inner_product_placement(key, a, grouping="none", **options))
    np.testing.assert_array_equal(second, only)
    assert (np.sort(second, axis=1) == np.eye(40)[-1]).all()
    assert (first[second == 1] != 0).all()


def test_random_grouping_ignores_direction_and_norm_sampling_follows_length(key):
    a = np.tile(np.eye(2, dtype=np.float32), (20, 1))
    a[:2] *= 1000
    place = functools.partial(inner_product_placement, key, a, rank=1, size=2, sampling="norm")
    assert set(np.flatnonzero(place(grouping="none").values)) == {0, 1}
    assert len(set(place().positions[0, ::2].tolist())) == 1
    assert len(set(place(grouping="random").positions[0, ::2].tolist())) == 2
