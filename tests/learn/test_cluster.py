import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch.backend import on_jax, on_numpy
from lsketch.sketches.sparse import even_sketch
from lsketch.subspace.clustering import cluster_rows, most_rows
from tests.reference import assert_orthonormal, dense, mean_excess, normal, similar_matrices


def learn(key, matrices, size=16, rank=4, **options):
    return lsketch.learn_low_rank(key, matrices, rank=rank, size=size, method="cluster", **options)


def in_groups(seed):
    """Each row is a multiple of one of twelve lines, up to a little noise."""
    rng = np.random.default_rng(0)
    lines = np.eye(12)[np.arange(60) % 12] * rng.normal(size=(60, 1))
    return (
        np.float32(lines * 0.8 ** np.arange(12)) @ normal(seed, 12, 30) + normal(seed, 60, 30) / 50
    )


@pytest.mark.parametrize("count", [1, 4, 40])
def test_it_beats_a_random_sketch_on_new_matrices(key, count):
    sketch, new = learn(key, map(in_groups, range(1, count + 1))), [in_groups(100), in_groups(101)]
    random = lsketch.count_sketch(key, 16, 60)
    assert mean_excess(sketch, new, 4) < mean_excess(random, new, 4) / 5


AWKWARD = {
    "usual": similar_matrices(0, 2),
    "zero": np.zeros((1, 60, 30)),
    "constant": np.ones((1, 60, 30)),
    "two rows": normal(0, 1, 60, 30) * (np.arange(60) < 2)[:, None],
    "a diagonal": np.eye(60, 30)[None],
    "sparse, of other widths": [scipy.sparse.csr_array(normal(0, 60, d)) for d in (30, 5)],
}


@pytest.mark.parametrize("size", [1, 16, 59])
@pytest.mark.parametrize("name", AWKWARD)
def test_no_bucket_is_empty_and_no_row_is_lost(key, name, size):
    sketch = learn(key, AWKWARD[name], size, rank=min(size, 4))
    assert_orthonormal(dense(sketch).T)
    assert np.all(sketch.values != 0)


def test_rows_that_were_quiet_are_seen_when_they_come_alive(key):
    training = similar_matrices(0, 2) * (np.arange(60) < 40)[:, None]
    a = training[0].copy()
    a[40:] = 3 * normal(1, 20, 2) @ normal(2, 2, 30)
    assert mean_excess(learn(key, training), [a], 4) < 0.1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("backend", [on_numpy, on_jax], ids=["numpy", "jax"])
def test_an_even_sketch_multiplies_as_its_dense_form(seed, backend, monkeypatch):
    monkeypatch.setattr(backend, "_BLOCK_ENTRIES", 100)
    features = normal(seed, 61, 5) * (np.arange(61) < 12 * seed)[:, None]
    features[: 8 * seed] = features[0]  # one large cluster
    make = jax.jit(cluster_rows, static_argnums=(2, 3, 4)) if backend is on_jax else cluster_rows
    with np.errstate(all="ignore"):
        positions, values = make(features, normal(seed, 61), 9, 2, True)
    sketch, a = even_sketch(positions, np.float32(values), 9, most_rows(61, 9)), normal(0, 61, 7)
    assert_orthonormal(dense(sketch).T)
    np.testing.assert_allclose(sketch @ a, dense(sketch) @ a, atol=1e-5)


def test_mistakes(key):
    with pytest.raises(ValueError, match="leave nonzeros out"):
        learn(key, AWKWARD["usual"], nonzeros=2)
    with pytest.raises(ValueError, match="empty"):
        learn(key, [])
    with pytest.raises(ValueError, match="Training matrix 0 contains NaN"):
        learn(key, np.nan * AWKWARD["usual"])
