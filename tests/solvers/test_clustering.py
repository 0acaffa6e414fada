import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from lsketch import SparseSketch, count_sketch, kmeans, mixed_sketch
from lsketch.solvers.k_means import lloyd
from tests.reference import FORMS, normal

N, D, K = 200, 40, 5
TRUTH = np.arange(N) % K
BLOBS = 3 * normal(0, K, D)[TRUTH] + normal(1, N, D)


def cluster(a, seed=0, **options):
    sketch = count_sketch(jax.random.key(0), 10, N)
    return kmeans(jax.random.key(seed), sketch, a, **{"clusters": K} | options)


def assert_consistent(result, a):
    a, labels = np.asarray(a, np.float64), np.asarray(result.labels)
    assert set(labels) == set(range(len(result.centers)))
    centers = np.stack([a[labels == label].mean(axis=0) for label in range(len(result.centers))])
    np.testing.assert_allclose(result.centers, centers, atol=1e-5 * np.abs(a).max())
    assert result.cost == pytest.approx(((a - centers[labels]) ** 2).sum(), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_finds_planted_clusters(form):
    result = cluster(FORMS[form](BLOBS))
    assert adjusted_rand_score(TRUTH, result.labels) == 1
    assert result.converged
    assert_consistent(result, BLOBS)


@pytest.mark.parametrize("seed", range(3))
def test_lloyd_matches_scikit_learn_from_the_same_start(seed):
    points = normal(seed, N, 3)
    expected = KMeans(K, init=points[:K], n_init=1, tol=0).fit(points)
    result = lloyd(jnp.asarray(points), jnp.asarray(points[:K]), 300, 0.0)
    np.testing.assert_array_equal(result.labels, expected.labels_)
    assert result.cost == pytest.approx(expected.inertia_, rel=1e-4)


def test_an_empty_cluster_takes_a_far_point():
    points = jnp.array([[0.0], [1], [2], [50], [51]])
    result = lloyd(points, jnp.array([[0.0], [1e3], [2e3]]), 300, 0.0)
    assert set(result.labels.tolist()) == {0, 1, 2}
    assert result.cost <= 2


def test_restarts_lower_the_cost_to_that_of_scikit_learn():
    a = normal(0, N, 4) @ normal(1, 4, D)
    one, many = (
        np.mean([cluster(a, seed, clusters=12, restarts=r).cost for seed in range(4)])
        for r in (1, 20)
    )
    assert many < one
    assert many < 1.02 * KMeans(12, n_init=20, random_state=0).fit(a).inertia_


@pytest.mark.parametrize(
    "a",
    [BLOBS + np.float32(1e4), BLOBS * 1e15, BLOBS * 1e-12, (128 + 8 * BLOBS).astype(np.uint8)],
    ids=["large_mean", "huge", "tiny", "uint8"],
)
def test_awkward_data(a):
    result = cluster(a)
    assert adjusted_rand_score(TRUTH, result.labels) == 1
    assert_consistent(result, a)


@pytest.mark.parametrize("distinct", [0, 1, 3])
def test_fewer_distinct_rows_than_clusters(distinct):
    a = BLOBS[np.arange(N) % distinct] if distinct else 0 * BLOBS
    result = cluster(a)
    assert_consistent(result, a)
    assert result.converged
    assert result.cost < 1e-6


@pytest.mark.parametrize("clusters", [1, N])
def test_the_extreme_numbers_of_clusters(clusters):
    assert_consistent(cluster(BLOBS, clusters=clusters, restarts=1), BLOBS)


def test_a_run_that_is_cut_off_says_so():
    assert not cluster(normal(0, N, D), max_steps=1).converged


def test_the_stacked_sketch_rescues_a_blind_one(key):
    blind = SparseSketch(np.zeros((1, N), int), np.zeros((1, N)), 10)
    alone, guarded = (kmeans(key, s, BLOBS, clusters=K) for s in (blind, mixed_sketch(key, blind)))
    assert adjusted_rand_score(TRUTH, alone.labels) < 0.1
    assert adjusted_rand_score(TRUTH, guarded.labels) == 1


def test_under_vmap_a_nan_spoils_only_its_own_matrix():
    costs = jax.jit(jax.vmap(cluster))(jnp.stack([BLOBS, BLOBS * np.nan])).cost
    assert costs[0] == pytest.approx(float(cluster(BLOBS).cost), rel=1e-5)
    assert np.isnan(costs[1])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_result_has_the_precision_of_the_data(dtype):
    assert cluster(BLOBS.astype(dtype)).centers.dtype == dtype


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (BLOBS * np.nan, {}, "NaN"),
        (BLOBS * 1e25, {}, "rescale a"),
        (BLOBS * 1e-25, {}, "rescale a"),
        (BLOBS[1:], {}, "200 rows"),
        (BLOBS, {"clusters": N + 1}, "only 200 rows"),
        (BLOBS, {"restarts": 0}, "restarts"),
        (BLOBS, {"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_input(a, options, message):
    with pytest.raises(ValueError, match=message):
        cluster(a, **options)
