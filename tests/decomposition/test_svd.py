import dataclasses
import pickle
import subprocess
import sys
import tracemalloc
import warnings

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsketch
from lsketch import svd
from lsketch.decomposition import routes
from lsketch.operators import sparse
from lsketch.operators.dense import Dense
from lsketch.runtime import threads
from lsketch.subspace import cycles, search
from lsketch.subspace.goal import Goal
from tests.decomposition.problems import (
    KINDS,
    SPECTRA,
    Counting,
    check_svd,
    gaussian,
    random_problem,
    with_values,
)
from tests.routes import svd_by

N, D, RANK = 260, 170, 6


def power_law(dtype=np.float64, seed=0, shape=(N, D)):
    values = (1.0 + np.arange(min(shape))) ** -0.7
    return with_values(np.random.default_rng(seed), *shape, values, dtype)


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_problems_against_lapack(first):
    for seed in range(first, first + 30):
        a, given, options = random_problem(seed)
        spread = 0.01 if isinstance(given, np.ndarray) else 0.6  # the others may be sampled
        with warnings.catch_warnings(record=True, action="always") as said:
            result = svd(given, **options)
        if said:  # A LinearOperator cannot go on in double precision.
            assert "lost in the rounding" in str(said[0].message)
            assert isinstance(given, LinearOperator)
            assert result.s.dtype == np.float32
            assert result.s[-1] < 1e-5 / options["rtol"] * result.s[0]
            result = dataclasses.replace(result, converged=not result.converged)
        check_svd(result, a, **options, error_spread=spread)


LAZY_AND_JAX = {
    "dask": lambda a: da.from_array(a, chunks=(100, 90)),
    "xarray": xr.DataArray,
    "xarray on dask": lambda a: xr.DataArray(a).chunk(100),
    "coo": scipy.sparse.coo_array,
    "list": np.ndarray.tolist,
    "jax": jnp.asarray,
    "bcoo": BCOO.fromdense,
}


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("kind", LAZY_AND_JAX)
@pytest.mark.parametrize(("dtype", "shape"), [(np.float32, (N, D)), (np.complex64, (D, N))])
def test_the_other_kinds(kind, dtype, shape):
    a = power_law(dtype, shape=shape) + dtype(0.5)
    options = {"share": 0.6, "center": True}
    result = svd(LAZY_AND_JAX[kind](a), **options)
    check_svd(result, a, **options)
    is_jax = kind in ("jax", "bcoo")
    assert all(isinstance(x, jax.Array if is_jax else np.ndarray) for x in (*result, result.mean))
    assert result.u.dtype == dtype or kind == "list"


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("given", "expected"),
    [("u1", "f4"), ("?", "f4"), ("f2", "f4"), (">f4", "f4"), ("i4", "f8"), ("g", "f8")],
)
def test_other_types_are_cast_in_tiles(given, expected, order):
    a = np.asarray(abs(4000 * power_law(shape=(2500, 90))).astype(int) % 200, given, order=order)
    for center in (False, True):
        result = svd(a, RANK, center=center)
        assert result.u.dtype == result.s.dtype == result.mean.dtype == expected
        check_svd(result, a.astype(float), RANK, center=center)


@pytest.mark.usefixtures("svd_route")
@pytest.mark.parametrize(("dtype", "mean"), [("f4", 0), ("f4", 1e4), ("u1", 100), ("c8", 0)])
def test_a_mapped_file_is_not_copied(dtype, mean, tmp_path):
    rng = np.random.default_rng(0)
    entries = gaussian(rng, (30_000, 3), "f4") @ gaussian(rng, (3, 400), "f4") + mean
    np.save(tmp_path / "a.npy", (entries + rng.random(entries.shape, "f4")).astype(dtype))
    a = np.load(tmp_path / "a.npy", mmap_mode="r")
    tracemalloc.start()
    result = svd(a, 2, center=mean > 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 0.6 * a.size * result.u.itemsize


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (3, 40_000), (N, D)])
@pytest.mark.parametrize("kind", ["dense", "csr", "operator"])
def test_zeros_and_thin_shapes(shape, kind):
    rank = min(*shape, 2)
    for a in (np.zeros(shape), np.ones(shape), gaussian(np.random.default_rng(0), shape)):
        for center in (False, True):
            result = svd(KINDS[kind](a), rank, center=center)
            check_svd(result, a, rank, center=center, error_spread=0.2, rounding=1000)
    nothing = KINDS[kind](np.zeros(shape))
    assert svd(nothing, threshold=0).s.shape == svd(nothing, share=0.5).s.shape == (0,)


@pytest.mark.parametrize("shape", [(0, 4), (4, 0)])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, jnp.asarray])
def test_an_empty_matrix(shape, wrap):
    with pytest.raises(ValueError, match="empty"):
        svd(wrap(np.zeros(shape)), 1)


@pytest.mark.quick
@pytest.mark.usefixtures("svd_route")
class TestTheRank:
    def test_a_threshold_may_leave_nothing_and_that_can_start_the_next(self):
        a = power_law()
        nothing = svd(a, threshold=1.01)
        assert (nothing.u.shape, nothing.vt.shape) == ((N, 0), (0, D))
        assert nothing.error == pytest.approx(np.linalg.norm(a))
        check_svd(svd(a, threshold=0.1, start=nothing), a, threshold=0.1)

    def test_a_cap(self):
        a = power_law()
        assert len(svd(a, 4, threshold=0.01).s) == len(svd(a, 4, share=0.99).s) == 4
        assert len(svd(a, 10**6, threshold=0.5).s) == 2

    def test_everything(self):
        a = with_values(np.random.default_rng(0), N, D, np.arange(40.0, 0, -1))
        assert len(svd(a, share=1).s) == len(svd(a, threshold=0).s) == 40
        check_svd(svd(a, D), a, D)
        assert len(svd(power_law(), threshold=0).s) == D

    def test_a_share_that_is_met_exactly(self):
        a = with_values(np.random.default_rng(0), N, D, np.ones(8))
        assert [len(svd(a, share=k / 8).s) for k in range(1, 9)] == list(range(1, 9))

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_one_column_far_above_the_rest(self, dtype):
        a = power_law(dtype) * np.where(np.arange(D) == 3, 1e8, 1).astype(dtype)
        true = np.linalg.svd(a.astype(float), compute_uv=False)
        result = svd(a, RANK)
        np.testing.assert_allclose(result.s, true[:RANK], rtol=1e-4)
        assert result.error == pytest.approx(np.linalg.norm(true[RANK:]), rel=1e-3)
        if dtype == np.float32:
            u, s, vt, a = (x.astype(float) for x in (*result, a))
            both = (
                np.linalg.norm(a @ vt.T - u * s, axis=0),
                np.linalg.norm(a.T @ u - vt.T * s, axis=0),
            )
            np.testing.assert_allclose(result.residuals, np.maximum(*both) / s, rtol=1e-3)


@pytest.mark.quick
@pytest.mark.usefixtures("only_lanczos")
class TestLanczos:
    @pytest.mark.parametrize("copies", [9, 17, 60])
    def test_more_copies_of_a_value_than_a_block_has_vectors(self, copies):
        values = np.concatenate([np.full(copies, 2.0), np.linspace(1.9, 0.1, 900)])
        result = svd(scipy.sparse.diags_array(values), copies + 2)
        np.testing.assert_allclose(result.s, values[: copies + 2], rtol=1e-3)

    def test_a_spike_on_the_identity_whose_every_vector_has_a_small_residual(self):
        values = np.ones(20_000)
        values[777] = 1.01
        assert svd(scipy.sparse.diags_array(values), 1).s[0] == pytest.approx(1.01, rel=1e-3)

    def test_only_the_search_finds_what_a_start_hides(self, monkeypatch):
        values = np.concatenate([[1.02], np.linspace(1, 0.9, 3000)])
        a, unit_vectors = scipy.sparse.diags_array(values), np.eye(len(values), 5, -1)
        start = unit_vectors, values[1:6], unit_vectors.T
        np.testing.assert_allclose(svd(a, 5, start=start).s, values[:5], rtol=1e-3)
        real = cycles.search
        monkeypatch.setattr(cycles, "search", lambda a, x, level, g: real(a, x, 9 * level, g))
        assert svd(a, 5, start=start).s[0] == pytest.approx(1)

    @pytest.mark.parametrize(("dtype", "shape"), [(float, (600, 500)), (complex, (500, 600))])
    def test_good_starts_save_products(self, dtype, shape):
        a = power_law(dtype, shape=shape)
        moved = a + 1e-5 * gaussian(np.random.default_rng(1), a.shape)

        def products_from(start):
            counting = Counting(moved)
            check_svd(svd(counting, 20, start=start), moved, 20, error_spread=0.1)
            return counting.columns

        from_nothing, (u, _, vt) = products_from(None), svd(a, 28)
        assert products_from(svd(a, 20)) < 0.7 * from_nothing
        if dtype is float:  # a sketch is real
            for vectors in (u.T, vt):
                assert products_from(lsketch.DenseSketch(vectors)) < 0.85 * from_nothing

    def test_any_sketch_and_any_factors_as_a_start(self, key):
        a = power_law(np.float32)
        sketch = lsketch.count_sketch(key, 30, N)
        zeros = np.zeros((N, 3)), np.zeros(3), np.zeros((3, D))
        for start in (
            sketch,
            lsketch.low_rank(sketch, a, rank=2),
            zeros,
            svd(1j * a, 60),
            np.linalg.svd(a),
        ):
            check_svd(svd(a, RANK, start=start), a, RANK)
        check_svd(svd(a.T, threshold=0.3, start=sketch), a.T, threshold=0.3)

    def test_a_search_that_runs_out_of_steps_is_reported(self, key, monkeypatch):
        monkeypatch.setattr(search, "_MOST_STEPS", 0)
        with pytest.warns(RuntimeWarning, match="may have missed a larger singular value"):
            assert not svd(power_law(), RANK).converged
        with pytest.warns(RuntimeWarning, match="Matrix 0 misses rtol"):
            list(lsketch.low_rank_each(key, [power_law(np.float32)], rank=RANK, rtol=1e-3))

    def test_it_is_pure_and_the_cores_change_nothing(self, monkeypatch):
        monkeypatch.setattr(threads, "_BYTES_PER_PIECE", 2**12)
        monkeypatch.setattr(sparse, "_ENTRIES_PER_STRIP", 2**10)
        for a in (power_law(), scipy.sparse.csr_array(power_law())):
            start = svd(power_law(seed=1), 3)
            before = pickle.dumps((a, start))
            with threads.using_cores(1):
                one = svd(a, RANK, start=start)
            with threads.using_cores(5):
                five = svd(a, RANK, start=start)
            check_svd(five, power_law(), RANK)
            np.testing.assert_array_equal(one.u, five.u)
            assert pickle.dumps((a, start)) == before


@pytest.mark.parametrize("by", ["lapack", "gram", "lanczos"])
def test_a_wrong_adjoint_is_reported(by):
    a, other = power_law(), power_law(seed=1)
    wrong = LinearOperator(a.shape, lambda x: a @ x, lambda y: (a + other / 9).T @ y)
    with svd_by(by), pytest.warns(RuntimeWarning, match="rmatvec is the adjoint"):
        assert not svd(wrong, RANK).converged


def test_a_value_that_the_gram_matrix_rounds_away_is_still_found():
    # The first two columns differ by too little to show in the Gram matrix. Its second eigenvector
    # is then that of the third column: an exact singular vector, but not the second.
    a = np.eye(N, D) * np.r_[1, 1e-9, 1e-10, np.full(D - 3, 1e-11)]
    a[0, 1] = 1
    with svd_by("gram"):
        np.testing.assert_allclose(svd(a, 2).s, [2**0.5, 1e-9 / 2**0.5], rtol=1e-3)


@pytest.mark.parametrize(("dtype", "weakest", "rtol"), [("f4", 5e-3, 1e-3), ("f8", 1e-6, 1e-7)])
def test_vectors_that_the_gram_matrix_blurs_still_meet_rtol(dtype, weakest, rtol):
    values = np.r_[1, 1, weakest * 0.7 ** np.arange(20)]
    a = with_values(np.random.default_rng(0), N, D, values, dtype)
    with svd_by("gram"):
        check_svd(svd(a, 3, rtol=rtol), a, 3, rtol=rtol, rounding=4)


def test_a_growing_rank_moves_to_the_gram_matrix(monkeypatch):
    a = scipy.sparse.random_array((1300, 1100), density=0.003, rng=0, format="csr")
    taken = []
    for name in ("_by_lanczos", "_by_gram"):
        real = getattr(routes, name)
        monkeypatch.setattr(
            routes, name, lambda *x, f=real, **y: taken.append(f.__name__) or f(*x, **y)
        )
    check_svd(svd(a, share=0.9), a.toarray(), share=0.9)
    assert taken == ["_by_lanczos", "_by_gram"]


def test_an_rtol_beyond_the_precision_is_reported():
    a = power_law(np.float32)
    with pytest.warns(RuntimeWarning, match="beyond float32"):
        result = svd(a, RANK, rtol=1e-10)
    assert not result.converged
    np.testing.assert_allclose(result.s, np.linalg.svd(a.astype(float))[1][:RANK], rtol=2e-7)
    check_svd(svd(a.astype(float), RANK, rtol=1e-13), a.astype(float), RANK, rtol=1e-13)


class TestUnderJit:
    @pytest.mark.parametrize(
        ("dtype", "shape", "center"),
        [("f4", (N, D), False), ("c8", (D, N), True), ("f4", (N, 9), True)],
    )
    def test_jit_and_vmap_on_hard_spectra(self, dtype, shape, center):
        rng, i = np.random.default_rng(0), np.arange(min(shape))
        spectra = [
            (1.0 + i) ** -0.7,
            0.8 ** (i // 20),
            np.where(i < 3, 0.1**i, 0),
            1 - i / 1000,
            0 * i,
            1e20 * (i < 2),
        ]
        stack = np.stack([with_values(rng, *shape, s, dtype) for s in spectra])
        results = jax.jit(jax.vmap(lambda a: svd(a, RANK, center=center)))(stack)
        for index, a in enumerate(stack):
            check_svd(jax.tree.map(lambda x, i=index: x[i], results), a, RANK, center=center)

    @pytest.mark.parametrize("d", [200, 20])
    @pytest.mark.parametrize("kind", ["column", "row", "both", "operator"])
    def test_single_precision_beside_huge_entries_is_right_or_says_so(self, d, kind):
        solve, verdicts = jax.jit(lambda a: svd(a, 5)), []
        for exponent in (2, 3, 5, 7, 9, 12):
            a = np.random.default_rng(exponent).normal(size=(400, d)) / np.arange(1, d + 1)
            a[:, 0] *= 1 if kind == "row" else 10.0**exponent
            a[7] *= 10.0**exponent if kind in ("row", "both") else 1
            a = a.astype(np.float32)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                result = svd(KINDS["operator"](a), 5) if kind == "operator" else solve(a)
            verdicts.append(bool(result.converged))
            if result.converged:
                expected = np.linalg.svdvals(a.astype(float))[:5]
                np.testing.assert_allclose(result.s, expected, rtol=1e-3)
        assert all(verdicts[: 4 if kind == "column" else 1])

    @pytest.mark.parametrize("dtype", ["f4", pytest.param("c16", marks=pytest.mark.slow)])
    @pytest.mark.usefixtures("x64")
    def test_random_spectra_with_narrow_blocks(self, dtype):
        solve = jax.jit(lambda a, seed: svd(a, 20, seed=seed))
        for seed, spectrum in enumerate(3 * list(SPECTRA.values())):
            rng = np.random.default_rng(seed)
            values = spectrum(np.arange(150), rng)
            a = with_values(rng, 170, 150, values, dtype)
            a = np.eye(170, 150, dtype=dtype) * values.astype(dtype) if seed % 3 == 0 else a
            result = solve(a, seed)
            is_steep = dtype == "f4" and values[19] < 1e-3 * values[0]
            check_svd(dataclasses.replace(result, converged=result.converged | is_steep), a, 20)

    def test_a_scan_carries_the_start_and_survives_a_misleading_one(self):
        values = np.linspace(1, 0.5, D, dtype=np.float32)
        stack = np.stack(
            [np.eye(N, D, dtype=np.float32) * np.roll(values, i) for i in (0, 0, 50, 50)]
        )
        stack[3, 0, 0] = 1.005  # only the search finds it: the start is still made of true vectors

        def step(last, a):
            result = svd(a, RANK, start=last)
            return result, (result.s, result.converged)

        _, (s, converged) = jax.lax.scan(step, svd(jnp.asarray(stack[0]), RANK), stack)
        assert converged.all()
        np.testing.assert_allclose(s, np.linalg.svdvals(stack)[:, :RANK], rtol=1e-3)

    def test_a_nan_or_an_rtol_beyond_the_precision_has_not_converged(self):
        has_converged = jax.jit(lambda a, rtol: svd(a, RANK, rtol=rtol).converged)
        a = power_law(np.float32, shape=(N, 9))
        assert has_converged(a, 1e-3)
        assert not has_converged(a, 1e-10)
        assert not has_converged(a * np.nan, 1e-3)

    def test_sparse_data_a_sketch_and_nan(self, key):
        a = power_law(np.float32)
        solve = jax.jit(lambda a: svd(a, RANK, start=lsketch.count_sketch(key, 20, N)))
        sparse_a = BCOO.fromdense(a)
        check_svd(solve(sparse_a), a, RANK, error_spread=0.1)
        spoiled = solve(sparse_a * np.nan)
        assert np.isnan(spoiled.s).all()
        assert not spoiled.converged

    def test_a_rule_for_the_rank_is_refused(self):
        with pytest.raises(TypeError, match="pass a rank alone"):
            jax.jit(lambda a: svd(a, threshold=1))(power_law())


@pytest.mark.parametrize("by", ["lapack", "gram", "lanczos"])
@pytest.mark.parametrize("wrap", [*KINDS.values(), da.from_array, jnp.asarray])
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_an_entry_that_is_not_finite(by, wrap, entry):
    a = power_law(np.float32, shape=(90, 50))
    a[7, 3] = entry
    with svd_by(by):
        for options in ({"rank": 2}, {"share": 0.5, "center": True}, {"threshold": 0.1}):
            with pytest.raises(ValueError, match="NaN or infinity"):
                svd(wrap(a), **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "pass a rank, a share"),
        ({"rank": D + 1}, ValueError, f"at most {D}"),
        ({"rank": 0.9}, TypeError, "integer"),
        ({"share": 90}, ValueError, "90% is 0.9"),
        ({"share": 0.5, "threshold": 1}, ValueError, "not both"),
        ({"threshold": -1}, ValueError, "not negative"),
        ({"rank": 1, "rtol": 0}, ValueError, "above 0"),
        ({"rank": 1, "seed": 0.5}, TypeError, "integer"),
        ({"rank": 1, "start": np.ones((3, D))}, TypeError, "an earlier result"),
        ({"rank": 1, "start": np.linalg.svd(np.ones((4, 4)))}, ValueError, "of that shape"),
        ({"rank": 1, "start": (np.full((N, 1), np.nan), [1], np.ones((1, D)))}, ValueError, "NaN"),
        ({"rank": 1, "start": lsketch.DenseSketch(np.ones((2, 9)))}, ValueError, "for 9 rows"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        svd(power_law(), **options)


def test_values_beyond_the_range_and_a_complex_product_of_a_real_operator():
    with pytest.raises(ValueError, match="limits of float32"):
        svd(np.full((N, D), 1e38, np.float32), 1)
    lying = aslinearoperator(1j * power_law())
    lying.dtype = np.dtype(float)
    with pytest.raises(TypeError, match="complex dtype"):
        svd(lying, 1)


def test_numpy_and_scipy_input_imports_no_jax():
    program = """
import sys, numpy, scipy.sparse, lsketch
a = scipy.sparse.random_array((3000, 2000), density=0.01, rng=0)
lsketch.svd(a, 3, start=lsketch.svd(a.toarray(), 2, rtol=0.1), center=True)
sys.exit("jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("shape", "route"), [((40, 30), "lapack"), ((20_000, 100), "gram"), ((4000, 3000), "lanczos")]
)
def test_the_route_follows_the_shape(shape, route):
    a = np.broadcast_to(np.float32(1), shape)
    assert routes.choose_route(Dense(a, a.dtype), Goal(5, 1e-3)) == route
