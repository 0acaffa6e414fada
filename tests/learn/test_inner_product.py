import jax
import numpy as np
import pytest

from lsketch.learn import inner_product_placement
from tests.reference import normal


@pytest.mark.parametrize("seed", range(3))
def test_follows_algorithm_4(seed, monkeypatch):
    a, founders = normal(seed, 40 + seed, 6), np.array([3, 17, 20, 31])
    monkeypatch.setattr(jax.random, "choice", lambda *_: jax.numpy.asarray(founders))
    sketch = inner_product_placement(jax.random.key(seed), a, rank=2, size=4)
    positions, values = np.asarray(sketch.positions[0]), np.asarray(sketch.values[0])
    unit = a / np.linalg.norm(a, axis=1, keepdims=True)
    np.testing.assert_array_equal(positions, np.abs(unit @ unit[founders].T).argmax(axis=1))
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
