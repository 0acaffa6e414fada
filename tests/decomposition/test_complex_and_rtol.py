"""Complex data in the other SVD solvers, and `low_rank_each` for those who use the vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import lsketch
from lsketch import adaptive
from lsketch.io import read_matrices
from lsketch.sketches import fast_jl_sketch, gaussian_sketch
from tests.decomposition.problems import KINDS, Counting, gaussian, with_values
from tests.routes import on_routes

N, D, RANK = 150, 90, 4


def drifting(count, dtype, mean=0):
    rng = np.random.default_rng(0)
    a = with_values(rng, N, D, 1 / np.arange(1, D + 1), dtype) + mean
    return [(a + 1e-3 * gaussian(rng, a.shape, dtype)).astype(dtype) for _ in range(count)]


def excess(a, factors, center=False):
    u, s, vt = (np.asarray(x) for x in factors)
    a = a.astype(complex) - center * a.mean(axis=0, dtype=complex)
    largest = vt[np.arange(len(s)), abs(vt).argmax(axis=1)]
    assert (largest.imag == 0).all()
    assert (largest.real > 0).all()
    assert s.dtype.kind == "f"
    best = np.linalg.norm(np.linalg.svd(a, compute_uv=False)[len(s) :])
    return np.linalg.norm(a - (u * s) @ vt) / best - 1


@on_routes("gram", "previous")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("center", [False, True])
def test_a_complex_sequence(key, route, kind, center):
    for matrices in (drifting(5, np.complex64, 3j * center), [a.T for a in drifting(3, complex)]):
        results = lsketch.low_rank_each(key, map(KINDS[kind], matrices), rank=RANK, center=center)
        for a, factors in zip(matrices, results, strict=True):
            assert factors.u.dtype == np.complex64
            assert excess(a, factors, center) < 0.01


@on_routes("gram", "previous")
def test_complex_matrices_of_low_rank_and_zeros(key, route):
    a = with_values(np.random.default_rng(0), N, D, [2, 1], np.complex64)
    for given, (u, s, vt) in zip(
        [a, 0 * a], lsketch.low_rank_each(key, [a, 0 * a], rank=RANK), strict=True
    ):
        np.testing.assert_allclose((np.asarray(u) * np.asarray(s)) @ vt, given, atol=1e-6)


def test_a_complex_step_under_jit(key):
    matrices = drifting(2, np.complex64)
    state, update = adaptive.init(key, matrices[0], rank=RANK), jax.jit(adaptive.update)
    for a in matrices:
        state, (factors, report) = update(state, a)
        assert max(excess(a, factors), report.excess) < 0.01


def test_complex_data_under_strict_promotion(key):
    (a,), sketch = drifting(1, np.complex64), lsketch.count_sketch(key, 40, N)
    state = adaptive.init(key, a, rank=RANK)

    def solve_all(a):
        by_sketch = lsketch.low_rank(sketch, a, rank=RANK, power_iterations=1)
        return tuple(lsketch.svd(a, RANK)), by_sketch, adaptive.update(state, a)[1][0]

    with jax.numpy_dtype_promotion("strict"):
        results = jax.jit(solve_all)(a)
    assert max(excess(a, factors) for factors in results) < 0.01


def test_a_complex_matrix_after_a_real_one_is_refused(key):
    (a,) = drifting(1, np.complex64)
    with pytest.raises(ValueError, match="Matrix 1 is complex, but the first is real"):
        list(lsketch.low_rank_each(key, [a.real, a], rank=RANK))


@pytest.mark.parametrize("wrap", [*KINDS.values(), jnp.asarray, BCOO.fromdense])
@pytest.mark.parametrize("make", [lsketch.count_sketch, gaussian_sketch, fast_jl_sketch])
def test_low_rank_with_a_real_sketch_is_algorithm_1(key, wrap, make):
    (a,), sketch = drifting(1, np.complex64), make(key, 12, N)
    v = np.linalg.qr((np.asarray(sketch.to_dense()) @ a).conj().T)[0]
    u, s, vt = np.linalg.svd(a @ v @ v.conj().T)
    factors = jax.tree.map(np.asarray, lsketch.low_rank(sketch, wrap(a), rank=RANK))
    expected = (u[:, :RANK] * s[:RANK]) @ vt[:RANK]
    np.testing.assert_allclose((factors.u * factors.s) @ factors.vt, expected, atol=1e-5)


def test_the_options_of_low_rank_on_complex_data(key):
    (a,), sketch = drifting(1, np.complex128, 5 + 5j), lsketch.count_sketch(key, 60, N)
    options = {"rank": RANK, "oversample": 4, "power_iterations": 2, "center": True}
    factors, estimate = lsketch.solvers.low_rank_with_estimate(key, sketch, a, **options)
    assert max(excess(a, factors, center=True), estimate.excess) < 1e-3
    np.testing.assert_allclose(factors.mean, a.mean(axis=0), rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_the_derivative_of_low_rank_on_complex_data(key):
    a, change = drifting(1, np.complex128)[0], gaussian(np.random.default_rng(1), (N, D), complex)
    sketch = lsketch.count_sketch(key, 30, N)

    def solve(a):
        return lsketch.low_rank(sketch, a, rank=2, oversample=2, power_iterations=1)

    _, tangents = jax.jvp(solve, (a,), (change,))
    ahead, behind = solve(a + 1e-7 * change), solve(a - 1e-7 * change)
    for tangent, x, y in zip(tangents, ahead, behind, strict=True):
        np.testing.assert_allclose(tangent, (x - y) / 2e-7, atol=1e-5)


def test_the_advice_where_complex_data_is_refused(key):
    (a,) = drifting(1, np.complex64)
    with pytest.raises(TypeError, match=r"use lsketch\.svd"):
        lsketch.frequent_directions(a, size=4)


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_rtol_bounds_each_residual_of_a_sequence(key, dtype):
    matrices = drifting(9, dtype, mean=2)
    results = lsketch.low_rank_each(key, matrices, rank=RANK, rtol=1e-4, center=True)
    for index, factors in enumerate(results):
        u, s, vt, a = *map(np.asarray, factors), matrices[index].astype(complex)
        a -= a.mean(axis=0)
        worst = (np.linalg.norm(a.conj().T @ u - vt.conj().T * s, axis=0) / s).max()
        assert worst == pytest.approx(results.estimates[index], abs=2e-5)
        assert worst <= 1e-4
        np.testing.assert_allclose(s, np.linalg.svd(a)[1][:RANK], rtol=1e-5)


@pytest.mark.usefixtures("only_lanczos")
def test_with_rtol_a_matrix_starts_from_an_earlier_result(key):
    (a,) = drifting(1, np.float32)
    first, second = Counting(a), Counting(a)
    list(lsketch.low_rank_each(key, [first, second], rank=RANK, rtol=1e-4))
    assert second.columns < 0.8 * first.columns


def test_an_rtol_that_is_missed_is_marked(key):
    results = lsketch.low_rank_each(key, drifting(2, np.float32), rank=RANK, rtol=1e-9)
    with pytest.warns(RuntimeWarning, match="Matrix 0 misses rtol"):
        list(results)
    assert min(results.estimates) > 1e-9


def dmd_eigenvalues(after, factors):
    u, s, vt = (np.asarray(x, float) for x in factors)
    return np.linalg.eigvals(u.T @ after @ vt.T / s)


@pytest.mark.usefixtures("svd_route")
def test_the_eigenvalues_of_dynamic_mode_decomposition(key, data_folder):
    frames = read_matrices(data_folder / "bottle-detection.mp4", limit=500)
    columns = np.stack([frame[1::15, ::5].ravel() for frame in frames], axis=1).astype(np.float32)
    windows = [columns[:, start : start + 101] for start in range(0, 400, 50)]
    results = lsketch.low_rank_each(key, [x[:, :-1] for x in windows], rank=10, rtol=1e-3)
    for window, factors in zip(windows, results, strict=True):
        u, s, vt = np.linalg.svd(window[:, :-1].astype(float), full_matrices=False)
        exact = dmd_eigenvalues(window[:, 1:], (u[:, :10], s[:10], vt[:10]))
        distances = abs(exact[:, None] - dmd_eigenvalues(window[:, 1:], factors)[None, :])
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.005
