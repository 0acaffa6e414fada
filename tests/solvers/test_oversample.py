"""`low_rank` with `oversample`, and the estimate of its error."""

import dask.array as da
import jax
import numpy as np
import pytest

import lsketch
from lsketch.solvers import low_rank_with_estimate
from tests.reference import (
    FORMS,
    assert_orthonormal,
    dense,
    normal,
    rebuild,
    truncate,
    with_spectrum,
)

SKETCH = lsketch.count_sketch(jax.random.key(1), 50, 120)
A = with_spectrum(0, 120, 60, 0.75 ** np.arange(60))


def by_numpy(sketch, a, rank, width):
    v = np.linalg.svd(dense(sketch) @ a)[2][:width].T
    return truncate(a @ v, rank) @ v.T


def excess(a, x, rank):
    return np.linalg.norm(a - x) / np.linalg.norm(a - truncate(a, rank)) - 1


@pytest.mark.parametrize("form", [*FORMS, "dask"])
@pytest.mark.usefixtures("either_backend")
def test_it_projects_on_the_top_directions(form):
    a = da.from_array(A, (50, 40)) if form == "dask" else FORMS[form](A)
    factors = lsketch.low_rank(SKETCH, a, rank=4, oversample=2)
    np.testing.assert_allclose(rebuild(factors), by_numpy(SKETCH, A, 4, 6), atol=1e-4)


@pytest.mark.parametrize(("size", "oversample"), [(12, 0), (12, 3), (12, 8), (12, 100)])
@pytest.mark.usefixtures("either_backend")
def test_a_small_sketch_gets_its_exact_directions(key, size, oversample):
    sketch = lsketch.count_sketch(key, size, 120)
    expected = by_numpy(sketch, A, 4, min(4 + oversample, size))
    found = lsketch.low_rank(sketch, A, rank=4, oversample=oversample)
    np.testing.assert_allclose(rebuild(found), expected, atol=1e-5)


@pytest.mark.parametrize(
    "a",
    [
        A + np.float32(100),
        with_spectrum(1, 120, 60, 0.1 ** np.arange(60)),
        1e30 * A,
        1e-25 * A,
        with_spectrum(1, 120, 60, [3, 1]),
        0 * A,
    ],
    ids=["large mean", "steep", "huge", "tiny", "rank two", "zero"],
)
@pytest.mark.usefixtures("either_backend")
def test_awkward_spectra_cost_no_accuracy(a):
    factors, a = lsketch.low_rank(SKETCH, a, rank=4, oversample=2), np.float64(a)
    assert_orthonormal(factors.u)
    assert_orthonormal(factors.vt.T)
    allowed = 1.005 * np.linalg.norm(a - by_numpy(SKETCH, a, 4, 6))
    assert np.linalg.norm(a - rebuild(factors)) <= np.hypot(allowed, 1e-6 * np.linalg.norm(a))


def test_power_iterations_under_vmap():
    def solve(a):
        return lsketch.low_rank(SKETCH, a, rank=4, oversample=2, power_iterations=3)

    u, s, vt = jax.jit(jax.vmap(solve))(np.stack([A, A[::-1]]))
    assert excess(A[::-1], rebuild((u[1], s[1], vt[1])), 4) < 1e-5


def test_the_gradient_matches_finite_differences(x64):
    a, step, weights = (np.float64(x) for x in (A, normal(1, 120, 60), normal(2, 120, 60)))

    @jax.jit
    def loss(a):
        u, s, vt = lsketch.low_rank(SKETCH, a, rank=4, oversample=2)
        return ((u * s[None, :]) @ vt * weights).sum()

    slope = (loss(a + 1e-7 * step) - loss(a - 1e-7 * step)) / 2e-7
    np.testing.assert_allclose((jax.grad(loss)(a) * step).sum(), slope, rtol=1e-5)


def test_a_negative_oversample_is_refused():
    with pytest.raises(ValueError, match="oversample must be at least 0"):
        lsketch.low_rank(SKETCH, A, rank=4, oversample=-1)


@pytest.mark.parametrize("decay", [0.7, 0.85, 0.95, 0.99])
@pytest.mark.parametrize("iterations", [0, 1])
@pytest.mark.usefixtures("either_backend")
def test_the_estimate_is_near_the_truth(decay, iterations):
    ratios, options = [], {"rank": 4, "oversample": 4, "power_iterations": iterations}
    for seed in range(8):
        a = with_spectrum(seed, 120, 60, decay ** np.arange(60) + 0.1)
        factors, estimate = low_rank_with_estimate(jax.random.key(seed), SKETCH, a, **options)
        x, u = rebuild(factors), np.float64(factors.u)
        np.testing.assert_allclose(x, rebuild(lsketch.low_rank(SKETCH, a, **options)), atol=1e-4)
        error = np.linalg.norm(a - x)
        shortfall = np.linalg.norm(u.T @ (a - x)) ** 2 / error**2
        ratios.append(np.divide(estimate, [excess(a, x, 4), error, shortfall]))
    excesses, errors, shortfalls = np.median(ratios, axis=0)
    assert 0.5 < excesses < 2.5
    assert 0.85 < errors < 1.15
    assert 0.7 < shortfalls < 1.4


@pytest.mark.parametrize("form", ["numpy", "csr_array", "dask"])
def test_the_estimate_sees_strong_rows_that_the_sketch_drops(key, form):
    blind = SKETCH.replace(values=SKETCH.values * (np.arange(120) < 100)[None])
    a = A.copy()
    a[100:], a[:, 50:] = 0, 0
    assert low_rank_with_estimate(key, blind, a, rank=4)[1].excess < 1e-3
    a[100:, 50:] = with_spectrum(1, 20, 10, [2])
    a = da.from_array(a, 70) if form == "dask" else FORMS[form](a)
    assert low_rank_with_estimate(key, blind, a, rank=4)[1].excess > 0.1
