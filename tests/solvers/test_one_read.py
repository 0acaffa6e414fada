"""`low_rank_two_sided` with a pair of sketches, and on input that is read once."""

import collections
import tracemalloc

import dask
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import SparseSketch, TwoSidedSketch, count_sketch
from lsketch.io import read_rows
from lsketch.sketches import fast_jl_sketch, gaussian_sketch, two_sided_sketch
from lsketch.solvers import one_read
from tests.reference import (
    algorithm_2,
    assert_orthonormal,
    dense,
    normal,
    rebuild,
    truncate,
    with_spectrum,
)

N, D, RANK = 120, 80, 3
KEY = jax.random.key(0)
A = with_spectrum(0, N, D, 0.7 ** np.arange(D))
PAIR = TwoSidedSketch(count_sketch(KEY, 30, N), count_sketch(jax.random.key(1), 24, D))
FOUR = two_sided_sketch(KEY, count_sketch(KEY, 6, N), count_sketch(jax.random.key(1), 6, D))
norm = np.linalg.norm


def solve(a, sketches=PAIR):
    return lsketch.low_rank_two_sided(sketches, a, rank=RANK)


def by_the_core(a):
    """`(A R') (K_k)^+ (S A)` in float64."""
    s, r = dense(PAIR.left), dense(PAIR.right)
    return a @ r.T @ np.linalg.pinv(truncate(s @ a @ r.T, RANK), rtol=1e-12) @ s @ a


def hidden_from(sketch, x):
    return x - np.linalg.pinv(dense(sketch)) @ dense(sketch) @ x


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(one_read, "_ENTRIES_PER_CHUNK", 1)
    with dask.config.set(scheduler="threads"):
        yield


@pytest.mark.parametrize("seed", range(5))
def test_a_pair_does_better_than_the_truncated_core(seed):
    a = with_spectrum(seed, N, D, 0.7 ** np.arange(D))
    result, best = solve(a), norm(a - truncate(a, RANK))
    assert norm(a - rebuild(result)) - best < 0.5 * (norm(a - by_the_core(a)) - best)
    assert_orthonormal(result.u)
    assert_orthonormal(result.vt.T)


@pytest.mark.parametrize("spectrum", [[0], [1], [1, 1, 1], [1, 1e-2, 1e-4]])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e30])
def test_a_pair_recovers_a_matrix_of_low_rank(spectrum, scale):
    a = with_spectrum(1, N, D, spectrum)
    result = solve(a * np.float32(scale))
    assert norm(a - rebuild(result) / scale) < 1e-5
    assert_orthonormal(result.u)


def test_a_large_mean_costs_a_pair_no_accuracy():
    a = A + np.float32(100)
    assert norm(a - rebuild(solve(a))) < 1.05 * norm(a - truncate(a, RANK))


@pytest.mark.parametrize("noise", [1e-6, 1e-4, 1e-2, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_a_core_that_nearly_cancels_does_not_blow_up(seed, noise):
    x, y = normal(seed, N, 2), normal(seed + 9, D, 2)
    a = hidden_from(PAIR.left, x[:, :1]) @ y[:, :1].T
    a += x[:, 1:] @ hidden_from(PAIR.right, y[:, 1:]).T + noise * normal(seed + 5, N, D)
    assert noise > 1e-2 or norm(a - by_the_core(a)) > norm(a)
    assert norm(a - rebuild(solve(np.float32(a)))) < norm(a)


def test_the_scale_of_a_bucket_does_not_matter():
    factors = np.exp(3 * normal(0, 30))[np.asarray(PAIR.left.positions)]
    scaled = PAIR.replace(left=PAIR.left.replace(values=PAIR.left.values * factors))
    np.testing.assert_allclose(rebuild(solve(A, scaled)), rebuild(solve(A)), atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_a_pair_under_jit_vmap_and_grad():
    def entry(a):
        u, s, vt = solve(a)
        return ((u * s[None, :]) @ vt * weights).sum()

    a, (step, weights) = np.float64(A), normal(1, 2, N, D, dtype=float)
    batch = jnp.stack([a, a + 1e-7 * step, a - 1e-7 * step, 0 * a, a * np.nan])
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(entry)))(batch))
    assert (slopes[0] * step).sum() == pytest.approx((values[1] - values[2]) / 2e-7, rel=1e-4)
    assert np.isfinite(slopes[3]).all()
    assert np.isnan(values[4])


def in_one_buffer(a, _):
    buffer = np.empty((10, D), a.dtype)
    for block in np.split(a, 12):
        buffer[:] = block
        yield buffer


def saved(a, folder):
    np.save(folder / "a.npy", a)
    return folder / "a.npy"


SOURCES = {
    "list": lambda a, _: np.split(a, [1, 1, 50]),
    "single_rows": lambda a, _: iter(a),
    "one_buffer": in_one_buffer,
    "mixed_kinds": lambda a, _: (
        a[:9],
        scipy.sparse.coo_array(a[9:50]),
        jnp.asarray(a[50:70]),
        np.float64(a[70:]),
    ),
    "read_rows": lambda a, folder: read_rows(saved(a, folder)),
    "memory_map": lambda a, folder: np.load(saved(a, folder), mmap_mode="r"),
    "by_columns": lambda a, folder: np.load(saved(np.asfortranarray(a), folder), mmap_mode="r"),
    "dask": lambda a, _: da.from_array(a, ((7, 0, 13, *[20] * 5), (30, 0, 50))),
    "sparse_dask": lambda a, _: da.from_array(a, 50).map_blocks(scipy.sparse.csr_array),
    "scipy": lambda a, _: scipy.sparse.csr_array(a),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_answer(name, tmp_path):
    found = rebuild(solve(SOURCES[name](A, tmp_path), FOUR))
    np.testing.assert_allclose(found, algorithm_2(FOUR, A, RANK), atol=1e-5)
    found = rebuild(solve(SOURCES[name](A, tmp_path)))
    np.testing.assert_allclose(found, rebuild(solve(A)), atol=1e-5)


@pytest.mark.parametrize("name", ["mixed_kinds", "dask"])
def test_every_kind_of_sketch(name):
    left = lsketch.stack(fast_jl_sketch(KEY, 3, N), lsketch.sample_rows(KEY, A, size=3))
    dense_ones = FOUR.replace(
        left=gaussian_sketch(KEY, 6, N), inner_left=gaussian_sketch(KEY, 30, N)
    )
    for sketches in (FOUR.replace(left=left, right=gaussian_sketch(KEY, 6, D)), dense_ones):
        found = rebuild(solve(SOURCES[name](A, None), sketches))
        np.testing.assert_allclose(found, algorithm_2(sketches, A, RANK), atol=1e-5)


@pytest.mark.parametrize("sketches", [PAIR, FOUR])
def test_each_dask_block_is_computed_once(sketches):
    made = []

    def make(block, block_id=None):
        made.append(block_id)
        return block

    solve(da.from_array(A, (20, 40)).map_blocks(make, meta=A[:0, :0]), sketches)
    assert list(collections.Counter(made).values()) == [1] * 12


@pytest.mark.parametrize("name", ["generator", "memory_map", "dask"])
def test_memory_is_that_of_the_sketches(name, tmp_path):
    n, d, height = 8000, 500, 250
    pair = TwoSidedSketch(count_sketch(KEY, 30, n), count_sketch(KEY, 12, d))
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, (n, d))
    sources = {
        "generator": lambda: (normal(seed, height, d) for seed in range(n // height)),
        "memory_map": lambda: mapped,
        "dask": lambda: da.random.default_rng(0).random((n, d), np.float32, chunks=(height, d)),
    }
    with dask.config.set(scheduler="sync"):
        solve(sources[name](), pair)  # compiles
        tracemalloc.start()
        solve(sources[name](), pair)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < n * d  # a quarter of A in float32


def test_a_signal_that_float32_destroys_warns():
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        solve(np.split(1e9 + normal(0, N, D, dtype=float), 2))


def endless():
    while True:
        yield A[:7]


def wrong_dask_blocks():
    return da.from_array(A, (60, D)).map_blocks(lambda block: block[1:], meta=A[:0, :0])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: [A[:-1]], ValueError, "120 rows, but a has 119"),
        (endless, ValueError, "120 rows, but a has 126 or more"),
        (lambda: iter(()), ValueError, "read only once"),
        (lambda: [A[:9], A[9:, 1:]], ValueError, "Block 1 of a has shape"),
        (lambda: [A[:9], A[9:] * np.nan], ValueError, "NaN or infinity"),
        (lambda: [np.ma.masked_greater(A, 0)], ValueError, "masked entries"),
        (lambda: [1j * A], TypeError, "complex"),
        (lambda: [np.float64(A) * 1e60], ValueError, "rescale a"),
        (lambda: [np.float64(A) * 1e-60], ValueError, "rescale a"),
        (lambda: [np.full((N, D), 3e38, np.float32)], ValueError, "rescale a"),
        (lambda: "a.npy", TypeError, "read_rows"),
        (lambda: da.from_array(A.T), ValueError, "transpose a"),
        (lambda: da.from_array(A * np.nan, 50), ValueError, "NaN or infinity"),
        (lambda: da.from_array(A)[da.from_array(A[:, 0]) > 0], ValueError, "compute_chunk_sizes"),
        (wrong_dask_blocks, ValueError, "but a has 59"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        solve(make())


def test_blocks_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda sketches: solve([A], sketches))(PAIR)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda a: solve([a]))(A)


def test_bad_pairs():
    two_layers = SparseSketch(np.zeros((2, N), int), np.ones((2, N)), 30)
    for left in (gaussian_sketch(KEY, 30, N), two_layers):
        with pytest.raises(ValueError, match="add inner ones"):
            solve(A, PAIR.replace(left=left))
    with pytest.raises(ValueError, match="both, or neither"):
        solve(A, FOUR.replace(inner_left=None))


def test_a_pair_is_saved_as_four_sketches_and_loads_as_a_pair(tmp_path):
    lsketch.save(tmp_path / "pair.npz", PAIR)
    with np.load(tmp_path / "pair.npz") as file:
        assert file["format_version"] == 1
        np.testing.assert_array_equal(file["inner_right_values_0"], PAIR.right.values)
    loaded = lsketch.load(tmp_path / "pair.npz")
    assert loaded.is_pair
    np.testing.assert_array_equal(rebuild(solve(A, loaded)), rebuild(solve(A)))
