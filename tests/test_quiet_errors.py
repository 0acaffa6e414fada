"""Inputs on which an answer could be wrong with no sign of it."""

import warnings

import dask.array as da
import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.utils.extmath import svd_flip

import lsketch
from lsketch import columns, stream
from lsketch.cli import main
from lsketch.core.matrices import aligned_copy
from lsketch.io.sketch_file import LearnedFor, save_learned
from lsketch.sketches import RowSample, two_sided_sketch
from tests.reference import FORMS, normal, similar_matrices, truncate, with_spectrum

KEY = jax.random.key(0)
SKETCH = lsketch.count_sketch(KEY, 40, 100)
BOTH = two_sided_sketch(KEY, SKETCH, lsketch.count_sketch(KEY, 12, 12))
FITS = {
    "least_squares": lambda a, b: lsketch.least_squares(SKETCH, a, b).x,
    "ihs": lambda a, b: lsketch.ihs(KEY, SKETCH, a, b).x,
    "regress": lambda a, b: lsketch.regress(SKETCH, a, b),
    "lp_regression": columns.lp_regression,
}
SUMMARIES = {
    "low_rank": lambda a: lsketch.low_rank(SKETCH, a, rank=3),
    "two_sided": lambda a: lsketch.low_rank_two_sided(BOTH, a, rank=3),
    "each": lambda a: next(lsketch.low_rank_each(KEY, [a], rank=3)),
    "kmeans": lambda a: lsketch.kmeans(KEY, SKETCH, a, clusters=3),
    "frequent_directions": lambda a: lsketch.frequent_directions(a, size=4),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_that_float32_destroys_warns(name):
    i, noise = np.arange(100.0), 0.1 * normal(0, 100)
    times, plain = (np.c_[start + 10 * i, np.ones(100)] for start in (1.7e9, 0))
    for a, b in ((times, 0.1 * i + noise), (plain, 1e9 + 0.1 * i + noise)):
        with pytest.warns(RuntimeWarning, match="rounded to float32.*jax_enable_x64"):
            FITS[name](a, b)
    for b in (0.1 * i + noise, 0.1 * i, 0 * i):  # no false alarm
        np.testing.assert_allclose(plain @ np.asarray(FITS[name](plain, b)), b, atol=0.5)
    with jax.enable_x64(True):
        assert np.std(times @ np.asarray(FITS[name](times, 0.1 * i + noise)) - 0.1 * i) < 0.05


def test_a_fit_of_many_columns_that_float32_destroys_warns():
    """Above 64 columns, only a large mean sets off the check."""
    i, others = np.arange(100.0), normal(0, 100, 68, dtype=float)
    b = 0.1 * i + 0.1 * normal(1, 100)
    FITS["regress"](np.c_[10 * i, np.ones(100), others], b)  # no false alarm
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        FITS["regress"](np.c_[1.7e9 + 10 * i, np.ones(100), others], b)


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_signal_that_float32_destroys_warns(name):
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        SUMMARIES[name](1e9 + normal(0, 100, 12, dtype=float))
    with warnings.catch_warnings(action="error"):
        SUMMARIES[name](with_spectrum(0, 100, 12, [2, 1], float))


@pytest.mark.parametrize("wild", [1e3, 1e8, -1e15, 1e30])
@pytest.mark.parametrize("count", [1, 20])
def test_l1_regression_ignores_wild_entries_of_any_size(wild, count):
    t = np.linspace(0, 1, 100, dtype=np.float32)
    basis, noise = np.c_[np.ones_like(t), t], 0.1 * normal(0, 100)
    y = np.c_[1 + 2 * t, 1 + 2 * t + noise, 1e3 + 2 * t]
    y[2 : 5 * count : 5] = wild
    x = np.asarray(columns.lp_regression(basis, y))
    # Only the sign of a far residual matters, so HiGHS gets a moderate one.
    tame = np.clip(np.float64(y[:, 1]), -100, 100)
    dual = scipy.optimize.linprog(-tame, A_eq=basis.T, b_eq=[0, 0], bounds=(-1, 1))
    np.testing.assert_allclose(x[:, [0, 2]], [[1, 1e3], [2, 2]], atol=2e-3)
    is_tame = y[:, 1] != np.float32(wild)
    assert np.abs(tame - basis @ x[:, 1]).sum() + dual.fun < 0.005 * np.abs(noise[is_tame]).sum()


def test_a_wild_entry_pulls_as_it_should_above_p_1():
    y = np.r_[normal(0, 99), 1e8].astype(np.float32)
    pull = lambda x: (np.sign(y - x) * np.abs(np.float64(y) - x) ** 0.1).sum()  # noqa: E731
    x = columns.lp_regression(np.ones((100, 1), np.float32), y, p=1.1)
    np.testing.assert_allclose(x, [scipy.optimize.brentq(pull, -9, 9)], atol=0.03)


@pytest.mark.parametrize("wild", [1e4, 1e8, 1e20])
def test_column_selection_looks_past_a_sentinel(wild):
    groups = np.r_[np.zeros(30, int), np.ones(5, int), np.full(5, 2)]
    a = normal(0, 60, 3)[:, groups] * (1 + normal(1, 40) ** 2) + normal(2, 60, 40) / 100
    a[5, 7] = wild
    for seed in range(3):
        picks = set(lsketch.select_columns(jax.random.key(seed), a, count=4).tolist())
        assert 7 in picks
        assert set(groups[list(picks - {7})]) == {0, 1, 2}


@pytest.mark.parametrize(("iterations", "oversample"), [(1, None), (3, None), (1, 3)])
def test_the_gradient_of_power_iterations_at_a_low_rank(x64, iterations, oversample):
    def loss(a, sketch, weights):
        options = {"power_iterations": iterations, "oversample": oversample}
        u, s, vt = lsketch.low_rank(sketch, a, rank=2, **options)
        return ((u * s[None, :]) @ vt * weights).sum()

    gradient = jax.jit(jax.grad(loss))
    for seed in range(20):
        a = normal(seed, 20, 4, dtype=float) @ normal(seed + 1, 4, 10, dtype=float)
        step, weights = normal(seed + 2, 2, 20, 10, dtype=float)
        slope = (
            (truncate(a + 1e-6 * step, 2) - truncate(a - 1e-6 * step, 2)) * weights
        ).sum() / 2e-6
        found = gradient(a, lsketch.count_sketch(jax.random.key(seed), 6, 20), weights)
        np.testing.assert_allclose((found * step).sum(), slope, rtol=1e-4)


@pytest.mark.parametrize("form", ["csr_array", "bcoo", "numpy"])
def test_the_cost_of_kmeans_beside_a_column_of_years(form):
    rng = np.random.default_rng(0)
    a = np.float32(np.c_[np.eye(11)[rng.integers(11, size=100)], rng.integers(2019, 2022, 100)])
    result = lsketch.kmeans(KEY, SKETCH, FORMS[form](a), clusters=3)
    groups = (np.float64(a[np.asarray(result.labels) == label]) for label in range(3))
    np.testing.assert_allclose(result.cost, sum(len(x) * x.var(axis=0).sum() for x in groups), 1e-3)


@pytest.mark.parametrize("method", ["lazy_fd", "fd", "fast_fd", "isvd", "compensative_fd"])
def test_the_error_bound_of_a_stream_covers_rounding(method, tmp_path):
    count = 20_000 if method in ("lazy_fd", "fast_fd") else 2000
    for seed, mean in enumerate([0, 30, 1e3, 1e5]):
        a, empty = (
            normal(seed, count, 40) + np.float32(mean),
            stream.init(None, method, size=10, width=40),
        )
        state = stream.merge(*(stream.update(empty, half) for half in np.split(a, 2)))
        lsketch.save(tmp_path / "state.npz", state)
        a, b = np.float64(a), np.float64(stream.read(state))
        error = np.linalg.norm(a.T @ a - b.T @ b, 2)
        assert error <= stream.error_bound(lsketch.load(tmp_path / "state.npz"))


def test_a_state_without_its_rounding_still_opens(tmp_path):
    state = stream.update(stream.init(None, "fd", size=4, width=12), normal(0, 30, 12))
    lsketch.save(tmp_path / "new.npz", state)
    with np.load(tmp_path / "new.npz") as file:
        np.savez(tmp_path / "old.npz", **{x: file[x] for x in file.files if x != "rounding"})
    np.testing.assert_array_equal(
        stream.read(lsketch.load(tmp_path / "old.npz")), stream.read(state)
    )


TAKERS = SUMMARIES | {
    "sample_rows": lambda a: lsketch.sample_rows(KEY, a, size=5),
    "by leverage": lambda a: lsketch.sample_rows(KEY, a, size=5, method="ridge", rank=2),
    "least_squares": lambda a: FITS["least_squares"](a, np.ones(100)),
    "regress": lambda a: FITS["regress"](a, np.ones(100)),
    "select_columns": lambda a: lsketch.select_columns(KEY, a, count=2),
    "learning": lambda a: lsketch.learn_low_rank(KEY, [a], rank=2, size=4, method="random"),
    "product": lambda a: SKETCH @ a,
}


@pytest.mark.parametrize("form", [da.from_array, list, lambda a: list(map(list, a))])
@pytest.mark.parametrize("name", TAKERS)
def test_masks_are_refused(name, form):
    with pytest.raises(ValueError, match="masked entries"):
        TAKERS[name](form(np.ma.masked_greater(normal(0, 100, 12), 2)))


def test_a_dask_array_of_unknown_shape():
    a = da.from_array(normal(0, 100, 12))
    a = a[a[:, 0] > 0]
    state = stream.init(None, "fd", size=4, width=12)
    for call in (TAKERS["sample_rows"], lambda a: stream.update(state, a)):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            call(a)


@pytest.mark.parametrize("form", ["numpy", "column_major", "csr_array"])
def test_signs_are_those_of_scikit_learn(form):
    a = with_spectrum(0, 100, 12, [4, 2, 1])
    u, _, vt = np.linalg.svd(a, full_matrices=False)
    u, vt = svd_flip(u[:, :3], vt[:3], u_based_decision=False)
    for name in ("low_rank", "two_sided", "each"):
        factors = SUMMARIES[name](FORMS[form](a))
        np.testing.assert_allclose(factors.vt, vt, atol=1e-3)
        np.testing.assert_allclose(factors.u, u, atol=1e-3)
    b = SUMMARIES["frequent_directions"](FORMS[form](a))
    np.testing.assert_allclose(b[:3], [[4], [2], [1]] * vt, atol=1e-3)


def test_a_sketch_keeps_its_own_copy():
    positions = aligned_copy(np.arange(4000).reshape(1, -1) % 7, np.int32)
    values = aligned_copy(np.ones((1, 4000)), np.float32)
    sketch, sample = (
        lsketch.SparseSketch(positions, values, 7),
        RowSample(positions[0], values[0], 7),
    )
    positions[:], values[:] = 0, 0
    assert (sketch.positions.max(), sample.indices.max(), sketch.values.min()) == (6, 6, 1)


@pytest.mark.parametrize("sketch", [SKETCH, lsketch.DenseSketch(SKETCH.to_dense()), BOTH])
def test_load_then_save_keeps_the_rank_and_the_drift_limit(sketch, tmp_path):
    save_learned(tmp_path / "a.npz", sketch, LearnedFor(3, 0.25))
    lsketch.save(tmp_path / "b.npz", loaded := lsketch.load(tmp_path / "a.npz"))
    lsketch.save(tmp_path / "c.npz", lsketch.mixed_sketch(KEY, loaded))
    with np.load(tmp_path / "b.npz") as same, np.load(tmp_path / "c.npz") as changed:
        assert (same["rank"], same["drift_limit"], "rank" in changed) == (3, 0.25, False)


def test_optimisers_that_are_no_plain_transformation():
    def learn(optimizer):
        history, options = [], {"rank": 4, "size": 8, "method": "values", "steps": 50}
        matrices = similar_matrices(0, 4)
        lsketch.learn_low_rank(
            KEY, matrices, optimizer=optimizer, callback=history.append, **options
        )
        return history[0].loss, history[-1].loss

    first, last = learn(optax.MultiSteps(optax.adam(0.1), 2))
    assert last < first / 2
    with pytest.raises(TypeError, match="optimizer cannot step"):
        learn(optax.lookahead(optax.adam(0.1), 5, 0.5))


def test_the_command_keeps_x64_if_it_is_on(x64, tmp_path):
    np.save(tmp_path / "a.npy", normal(0, 2, 9, 5, dtype=float))
    assert main(["factor", f"{tmp_path}/a.npy", "--rank=2", f"--out={tmp_path}/f.npz"]) == 0
    with np.load(tmp_path / "f.npz") as file:
        assert file["s"].dtype == np.float64
