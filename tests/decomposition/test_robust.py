import re
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch import robust_pca
from lsketch.decomposition import robust
from lsketch.subspace import cycles
from tests.decomposition.problems import gaussian
from tests.routes import record_calls

pytestmark = pytest.mark.quick


def planted(n, d, rank, share, dtype=float, seed=0):
    """As in Table I of Candès, Li, Ma and Wright."""
    rng = np.random.default_rng(seed)
    low = gaussian(rng, (n, rank), dtype) @ gaussian(rng, (rank, d), dtype) / n
    places = rng.permutation(n * d).reshape(n, d) < share * n * d
    return low, places * np.sign(gaussian(rng, (n, d), dtype))


def with_full_svds(a, weight, tolerance):
    """Algorithm 5 of Lin, Chen and Ma."""
    top = np.linalg.norm(a, 2)
    multiplier, mu, low = a / max(top, abs(a).max() / weight), 1.25 / top, 0 * a
    while True:
        rest = a - low + multiplier / mu
        sparse = np.sign(rest) * np.maximum(abs(rest) - weight / mu, 0)
        u, s, vt = np.linalg.svd(a - sparse + multiplier / mu, full_matrices=False)
        low = (u * np.maximum(s - 1 / mu, 0)) @ vt
        multiplier, mu = multiplier + mu * (a - low - sparse), 1.5 * mu
        if np.linalg.norm(a - low - sparse) < tolerance * np.linalg.norm(a):
            return low


def quietly(a, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The sparse part is not sparse")
        return robust_pca(a, **options)


def low_part(parts):
    u, s, vt = parts.low_rank
    return (u * s) @ vt


@pytest.mark.parametrize("share", [0.05, 0.1])
def test_the_papers_table(share, monkeypatch):
    searches = record_calls(monkeypatch, cycles, "search")
    low, sparse = planted(500, 500, 25, share)
    parts = robust_pca(low + sparse)
    assert searches  # only the Lanczos route makes any
    assert parts.converged
    assert len(parts.low_rank.s) == 25
    np.testing.assert_array_equal(parts.sparse != 0, sparse != 0)
    assert np.linalg.norm(low_part(parts) - low) < 1e-5 * np.linalg.norm(low)
    assert 15 <= parts.iterations <= 21


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(
    ("shape", "order", "scale"), [((210, 130), "C", 1e25), ((130, 210), "F", 1e-25)]
)
def test_types_layouts_and_scales(dtype, shape, order, scale):
    low, sparse = planted(*shape, 4, 0.04, dtype)
    a = np.asarray(scale * (low + sparse), dtype, order)
    before = a.copy()
    parts = robust_pca(a)
    assert parts.sparse.dtype == parts.low_rank.u.dtype == dtype
    np.testing.assert_allclose(low_part(parts) / scale, low, atol=3e-4)
    np.testing.assert_allclose(parts.sparse / scale, sparse, atol=3e-4)
    assert parts.low_rank.error / scale == pytest.approx(np.linalg.norm(sparse), rel=1e-3)
    np.testing.assert_array_equal(a, before)


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("weight", [None, 0.1])
def test_the_objective_on_noisy_bytes_is_that_of_full_svds(weight):
    low, sparse = planted(400, 120, 3, 0.1)
    noise = np.random.default_rng(1).normal(size=low.shape)
    a = (120 + 3000 * low + 60 * sparse + 2 * noise).clip(0, 255).astype(np.uint8)
    parts, weight = quietly(a, sparse_weight=weight), weight or 400**-0.5

    def objective(low):
        return np.linalg.norm(low.astype(float), "nuc") + weight * abs(a - low).sum(dtype=float)

    expected = with_full_svds(a.astype(float), weight, 1e-5)
    assert (1 - parts.gap) * objective(low_part(parts)) < objective(expected)
    assert np.linalg.norm(a - low_part(parts) - parts.sparse) < 1.1e-5 * np.linalg.norm(a)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("share", "size"), [(2e-4, 1e7), (2e-4, 9.97e36), (0.05, 99999)])
def test_the_size_of_the_outliers_does_not_matter(dtype, share, size):
    low, sparse = planted(120, 80, 3, share, dtype)
    parts = robust_pca((100 * low + size * sparse).astype(dtype))
    assert parts.sparse.dtype == parts.low_rank.u.dtype == dtype
    assert np.linalg.norm(low_part(parts) / 100 - low) < 2e-3 * np.linalg.norm(low)


def test_a_matrix_that_is_updated_in_several_tiles_and_threads():
    low, sparse = planted(80, 4200, 2, 0.01)  # a tile has at most 4,096 columns
    np.testing.assert_allclose(low_part(robust_pca(low + sparse)), low, atol=1e-4)


@pytest.mark.parametrize("a", [np.zeros((5, 4)), np.eye(30), np.ones((1, 9)), np.ones((1, 1))])
def test_degenerate_matrices(a):
    parts = quietly(a)
    np.testing.assert_allclose(low_part(parts) + parts.sparse, a, atol=1e-6)


def test_a_tolerance_beyond_the_precision_is_reported():
    with pytest.warns(RuntimeWarning, match="raise the tolerance"):
        parts = robust_pca(sum(planted(60, 50, 2, 0.05, "f4")), tolerance=1e-12)
    assert not parts.converged
    assert parts.iterations < 50


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: robust_pca(np.full((3, 3), np.nan)), "NaN"),
        (lambda: robust_pca(np.ones((3, 3, 3))), "two axes"),
        (lambda: robust_pca(scipy.sparse.eye_array(3)), "toarray"),
        (lambda: robust_pca(np.eye(3), sparse_weight=0), "above zero"),
        (lambda: robust_pca(np.eye(3), tolerance=-1), "negative"),
        (lambda: jax.jit(robust_pca)(np.eye(3)), "outside jit"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def least_objective(a, weight):
    """By 5,000 steps of ADMM with a fixed penalty, which converges to the minimum."""
    sparse, multiplier, step = 0 * a, 0 * a, a.std()
    for _ in range(5000):
        u, s, vt = np.linalg.svd(a - sparse + multiplier, full_matrices=False)
        low = u * np.maximum(s - step, 0) @ vt
        rest = a - low + multiplier
        multiplier = rest.clip(-weight * step, weight * step)
        sparse = rest - multiplier
    return np.linalg.norm(low, "nuc") + weight * abs(a - low).sum()


def test_a_clean_thin_matrix_reaches_the_minimum_and_names_a_weight_that_keeps_it_whole():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 12))
    with pytest.warns(RuntimeWarning, match="not sparse") as said:
        parts = robust_pca(a)
    low = low_part(parts)
    excess = 1 - least_objective(a, 0.05) / (np.linalg.norm(low, "nuc") + 0.05 * abs(a - low).sum())
    assert parts.converged
    assert 0 <= excess <= parts.gap < 1e-3
    assert np.linalg.norm(a - low - parts.sparse) <= 1e-7 * np.linalg.norm(a)
    weight = float(re.search(r"sparse_weight=([\d.]+)\.", str(said[0].message))[1])
    np.testing.assert_allclose(low_part(robust_pca(a, sparse_weight=weight)), a, atol=1e-5)


def test_the_gap_closes_on_random_problems():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        (n, d), rank = rng.integers(2, 70, 2), rng.integers(1, 6)
        a = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d)) + rng.choice([0, 0, 10, 1e3])
        a += rng.choice([0, 0.01, 1]) * rng.normal(size=a.shape)
        a += rng.choice([3, 100]) * (rng.random(a.shape) < rng.choice([0, 0.05, 0.3]))
        parts = quietly(a.astype(rng.choice(["f4", "f8"])), tolerance=rng.choice([None, 1e-2]))
        assert parts.converged
        assert 0 <= parts.gap < 1e-3


def test_a_gap_that_stays_open_is_reported(monkeypatch):
    monkeypatch.setattr(robust, "_MOST_BALANCED_STEPS", 0)
    with pytest.warns(RuntimeWarning, match="above its minimum"):
        parts = quietly(np.random.default_rng(0).normal(size=(40, 30)))
    assert not parts.converged
    assert parts.gap > 1e-3


def test_many_clear_outliers_raise_no_doubt_also_where_the_norm_is_by_lanczos(monkeypatch):
    monkeypatch.setattr(robust, "_LONGEST_FOR_GRAM", 0)
    low, sparse = planted(200, 200, 2, 0.25)
    np.testing.assert_allclose(low_part(robust_pca(low + sparse)), low, atol=1e-5)
