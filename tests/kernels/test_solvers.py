"""The solvers on bytes and sparse matrices, on each set of kernels and on none."""

import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import kernels
from lsketch.backend.transfer import to_jax
from lsketch.decomposition import numpy_svd
from lsketch.operators import fused
from tests.adaptive.sequences import excesses
from tests.kernels.test_arithmetic import layouts
from tests.reference import algorithm_1, assert_orthonormal, dense, rebuild, with_spectrum
from tests.routes import each_by, record_calls, svd_by

RANK = 6


def frame(kind, seed=0, n=330, d=210):
    """A matrix of bytes. Frames of one kind share their left singular vectors."""
    shared, own = np.random.default_rng(99), np.random.default_rng(seed)
    if kind in ("exact", "deficient"):
        rank = RANK if kind == "exact" else 2
        return (shared.integers(7, size=(n, rank)) @ own.integers(7, size=(rank, d))).astype("u1")
    scene = (shared.normal(size=(n, 40)) / np.arange(1, 41)) @ own.normal(size=(40, d))
    if kind == "spiky":  # A few large entries set the scale to which a vector is rounded.
        scene[:, :3] *= 30
    mean, contrast = {"faint": (240, 0.6), "dark": (0, 0.4), "spiky": (60, 2)}.get(kind, (128, 30))
    return np.clip(np.rint(mean + contrast * scene), 0, 255).astype(np.uint8)


KINDS = ["plain", "faint", "dark", "spiky", "exact", "deficient"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("power_iterations", [0, 1])
def test_rounding_costs_low_rank_at_most_its_allowance(any_kernels, kind, power_iterations):
    for seed in range(8):
        a, sketch = frame(kind, seed), lsketch.count_sketch(jax.random.key(seed), 14, 330)
        factors = lsketch.low_rank(sketch, a, rank=RANK, power_iterations=power_iterations)
        rows = dense(sketch)
        if power_iterations:
            rows = np.linalg.qr(a @ np.linalg.qr((rows @ a).T)[0])[0].T
        exact = np.linalg.norm(a - algorithm_1(rows, a, RANK))
        noise = 1e-5 * np.linalg.norm(a)
        assert np.linalg.norm(a - rebuild(factors)) <= (1 + 2e-4) * exact + noise
        assert_orthonormal(factors.u, 1e-4)
        assert_orthonormal(factors.vt.T, 1e-4)


def test_a_costly_rounding_gets_more_second_bytes_or_floats(compiled, monkeypatch, key):
    if compiled == "portable":
        pytest.skip("the portable kernels never round")
    monkeypatch.setattr(fused, "_GUESSED_ERROR", 1e9)  # So the first try has single bytes.
    calls = record_calls(monkeypatch, kernels, "project")

    def second_bytes(kind):
        calls.clear()
        lsketch.low_rank(lsketch.count_sketch(key, RANK, 330), frame(kind), rank=RANK)
        return [arguments[-1] for arguments in calls]

    first, second = second_bytes("plain")
    assert first == 0 < second
    assert second_bytes("exact") == [0, RANK, None]


@pytest.mark.quick
def test_low_rank_takes_any_strides_and_empty_buckets(any_kernels, key, monkeypatch):
    a, sketch = frame("plain", n=131, d=77), lsketch.count_sketch(key, 12, 131)
    sketch = lsketch.SparseSketch(sketch.positions, sketch.values, 15)
    calls = record_calls(monkeypatch, kernels, "project")
    exact = np.linalg.norm(a - algorithm_1(dense(sketch), a, RANK))
    for view in layouts(a):
        error = np.linalg.norm(a - rebuild(lsketch.low_rank(sketch, view, rank=RANK)))
        assert error == pytest.approx(exact, rel=1e-3)
    assert bool(calls) == (any_kernels != "numpy")


@pytest.mark.parametrize("form", [np.asarray, np.float32, np.float64, scipy.sparse.csr_array])
def test_low_rank_compiles_nothing_and_returns_jax_arrays(any_kernels, key, form):
    a, sketch = form(frame("plain", n=97, d=53)), lsketch.count_sketch(key, 13, 97)
    events = []
    listener = lambda event, *_, **__: events.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        results = [
            lsketch.low_rank(sketch, a, rank=3, **options)
            for options in ({}, {"power_iterations": 2}, {"oversample": 2}, {"center": True})
        ]
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert events == []
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(results))


def test_results_are_placed_as_by_device_put():
    arrays = np.ones((300, 40), np.float32).T, np.float32(2), np.ones(3), np.int32(1), np.True_
    for handed, put in zip(to_jax(arrays), jax.device_put(arrays), strict=True):
        assert (handed.aval, handed.sharding, handed.committed) == (put.aval, put.sharding, False)
        np.testing.assert_array_equal(handed + 1, put + 1, strict=True)


def test_results_pass_a_guard_against_implicit_transfers():
    with jax.transfer_guard("disallow"):
        handed = to_jax(np.arange(3, dtype=np.float32))
    assert handed.tolist() == [0, 1, 2]


def test_many_threads_get_the_result_of_one(compiled, key):
    frames, sketch = [frame("plain", seed) for seed in range(4)], lsketch.count_sketch(key, 14, 330)
    solve = functools.partial(lsketch.low_rank, sketch, rank=RANK)
    with ThreadPoolExecutor(5) as pool:
        results = list(pool.map(solve, frames * 10))
    jax.tree.map(np.testing.assert_array_equal, results, list(map(solve, frames)) * 10)


def test_low_rank_of_constants_inside_jit(key):
    a, sketch = frame("plain"), lsketch.count_sketch(key, 14, 330)

    def solve():
        return lsketch.solvers.low_rank_with_estimate(key, sketch, a, rank=RANK)

    jax.tree.map(np.testing.assert_array_equal, jax.jit(solve)(), solve())


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("way", ["previous", "sketch"])
@pytest.mark.parametrize("tolerance", [0.005, 1e-4])
def test_each_keeps_its_tolerance_on_bytes(any_kernels, key, kind, way, tolerance):
    frames = [frame(kind, seed).copy("CF"[way == "sketch"]) for seed in range(8)]
    with each_by(way):
        results = list(lsketch.low_rank_each(key, frames, rank=RANK, tolerance=tolerance))
    excess = excesses(frames, results, RANK)
    assert excess.mean() <= tolerance
    assert excess.max() <= 2 * tolerance


@pytest.mark.parametrize("kind", KINDS[4:])
def test_each_rebuilds_bytes_of_exactly_low_rank(any_kernels, key, kind):
    frames = [frame(kind, seed) for seed in range(4)] + [np.zeros((330, 210), np.uint8)]
    with each_by("previous"):
        for a, factors in zip(frames, lsketch.low_rank_each(key, frames, rank=RANK), strict=True):
            np.testing.assert_allclose(rebuild(factors), a, atol=1e-3)


def test_each_takes_bright_rows_whose_sums_pass_int32(any_kernels, key):
    frames = [255 - frame("dark", seed, n=60, d=140_000) for seed in range(2)]
    with each_by("previous"):
        results = list(lsketch.low_rank_each(key, frames, rank=3))
    assert excesses(frames, results, 3).max() <= 0.005


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_svd_of_a_sparse_matrix_with_long_columns(any_kernels, form, dtype, monkeypatch):
    # A plain float32 sum over a column's 60,000 positive entries would be 1e-4 off.
    a = scipy.sparse.random_array((200_000, 60), density=0.3, rng=0) / np.arange(1, 61)
    a, calls = form(a, dtype=dtype), record_calls(monkeypatch, kernels, "sparse_products")
    with svd_by("lanczos"):
        result = lsketch.svd(a, 4, rtol=1e-4)
    exact = a.astype(float)
    true = np.linalg.eigvalsh((exact.T @ exact).toarray())[::-1][:4] ** 0.5
    np.testing.assert_allclose(result.s, true, rtol=5e-6)
    assert result.converged
    assert bool(calls) == (any_kernels != "numpy")


@pytest.mark.parametrize("shape", [(300, 200), (200, 300)])
def test_svd_refuses_a_sparse_matrix_with_an_index_out_of_range(compiled, shape):
    a = scipy.sparse.random_array(shape, density=0.1, rng=0, format="csr")
    a.indices[-1] = 10**6
    with svd_by("lanczos"), pytest.raises(ValueError, match=r"index|indices"):
        lsketch.svd(a, 4)


@pytest.mark.parametrize("mean", [100, 3000])
def test_a_thin_matrix_with_a_large_mean_is_solved_once(mean, monkeypatch):
    a = with_spectrum(0, 20_000, 40, 1000 / np.arange(1, 41)) + np.float32(mean)
    solves = record_calls(monkeypatch, numpy_svd, "_solve")
    with svd_by("gram"):
        result = lsketch.svd(a, 10, rtol=0.03)
    np.testing.assert_allclose(result.s, np.linalg.svdvals(a.astype(float))[:10], rtol=1e-4)
    assert (len(solves), result.converged) == (1, True)


def shown(first="", **variables):
    """What `show_config` prints in a new process, after the statement `first`."""
    program = f"import sys; {first or 'pass'}; import lsketch; lsketch.show_config()"
    command, environment = [sys.executable, "-c", program], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done.stdout + done.stderr


def test_the_variable_limits_the_kernels_and_show_config_names_them(any_kernels):
    text = shown(LSKETCH_KERNELS=any_kernels)
    assert f"kernels: {any_kernels}" in text
    assert f"numpy {np.__version__}" in text


def test_a_wrong_name_of_kernels_is_refused():
    assert "use one of numpy, portable, avx2, avx512" in shown(LSKETCH_KERNELS="sse")


def test_without_the_extension_show_config_says_how_to_get_it():
    text = shown("sys.modules['lsketch.kernels.native'] = None")
    assert "kernels: numpy, as the compiled ones did not load" in text
    assert "install GCC" in text
