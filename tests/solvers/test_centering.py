"""`center=True` everywhere, against NumPy's SVD of the matrix centred in float64."""

import pickle

import dask
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import xarray
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import aslinearoperator

import lsketch
from lsketch import adaptive, solvers
from tests.reference import algorithm_1, dense, normal, rebuild, with_spectrum
from tests.routes import ROUTES_AND_FORMS, on_routes

KEY = jax.random.key(0)
N, D, RANK = 160, 70, 3
SKETCH = lsketch.count_sketch(KEY, 12, N)
KINDS = {
    "numpy": np.asarray,
    "column-major": np.asfortranarray,
    "jax": jnp.asarray,
    "csr": scipy.sparse.csr_array,
    "bcoo": BCOO.fromdense,
    "xarray": xarray.DataArray,
    "dask": lambda a: da.from_array(a, (90, 40)),
    "sparse dask": lambda a: da.from_array(a, (90, 40)).map_blocks(scipy.sparse.csr_array),
    "operator": aslinearoperator,
}


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def on_a_mean(mean, dtype=np.float32, seed=0):
    """Entries of about one. Half of the columns have the mean, and half are mostly zero."""
    a = with_spectrum(seed, N, D, 60 * 0.6 ** np.arange(D)).astype(float)
    a[:, 1::2] *= normal(seed, N, D // 2) > 1
    a[:, ::2] += mean * (1 + np.arange(D // 2) / D)
    return a.astype(dtype)


def check(factors, a, tolerance=1e-4):
    a = np.asarray(a, float)
    centered = a - a.mean(axis=0)
    u, s, vt = factors
    true = np.linalg.svd(centered, compute_uv=False)
    np.testing.assert_allclose(s, true[:RANK], rtol=tolerance)
    np.testing.assert_allclose(factors.mean, a.mean(axis=0), rtol=3e-7, atol=1e-5)
    error = np.linalg.norm(centered - rebuild((u, s, vt)))
    assert error <= (1 + tolerance) * np.linalg.norm(true[RANK:])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean", [0.5, 1e4])
@pytest.mark.usefixtures("either_backend")
def test_low_rank_on_every_kind_of_matrix(kind, mean):
    a = on_a_mean(mean)
    check(lsketch.low_rank(SKETCH, KINDS[kind](a), rank=RANK, power_iterations=3, center=True), a)


@pytest.mark.parametrize("kind", ["csr", "bcoo", "dask"])
def test_the_sketch_sees_the_centred_matrix(kind):
    """These kinds subtract the mean in each product. Power iterations would hide its absence."""
    a = on_a_mean(0.5)
    factors = lsketch.low_rank(SKETCH, KINDS[kind](a), rank=RANK, center=True)
    expected = algorithm_1(dense(SKETCH), a - a.mean(axis=0, dtype=float), RANK)
    np.testing.assert_allclose(rebuild(factors), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["numpy", "csr", "dask", "operator"])
@pytest.mark.usefixtures("either_backend")
def test_float64_data_loses_its_mean_before_the_cast(kind):
    a = on_a_mean(1e9, np.float64)
    check(lsketch.low_rank(SKETCH, KINDS[kind](a), rank=RANK, power_iterations=3, center=True), a)


@pytest.mark.parametrize("kind", ["jax", "bcoo"])
def test_under_jit(kind):
    a = on_a_mean(1e4)
    solve = jax.jit(
        lambda a: lsketch.low_rank(SKETCH, a, rank=RANK, power_iterations=3, center=True)
    )
    check(solve(KINDS[kind](a)), a)


@pytest.mark.usefixtures("x64")
def test_vmap_and_grad():
    stack = np.stack([on_a_mean(3, float, seed) for seed in range(2)])

    def ours(a):
        return lsketch.low_rank(SKETCH, a, rank=RANK, center=True)

    def by_hand(a):
        return lsketch.low_rank(SKETCH, a - a.mean(axis=0, keepdims=True), rank=RANK)

    np.testing.assert_allclose(jax.vmap(ours)(stack).mean, stack.mean(axis=1))
    gradients = [jax.grad(lambda a, f=f: f(a).s.sum())(stack[0]) for f in (ours, by_hand)]
    np.testing.assert_allclose(*gradients, atol=1e-10)


def test_a_sparse_matrix_too_large_to_be_dense():
    n = 200_000
    a = scipy.sparse.csr_array((np.ones(n, np.float32), (np.arange(n), np.arange(n) % 2)), (n, n))
    factors = lsketch.low_rank(lsketch.count_sketch(KEY, 3, n), a, rank=1, center=True)
    assert factors.s[0] == pytest.approx((n / 2) ** 0.5, rel=1e-4)
    assert factors.mean[:3].tolist() == [0.5, 0.5, 0]


def test_the_result_keeps_its_mean_through_copies():
    factors = lsketch.low_rank(SKETCH, on_a_mean(5), rank=RANK, center=True)
    assert isinstance(factors, solvers.LowRank)
    for copy in (pickle.loads(pickle.dumps(factors)), factors._replace(), jax.device_get(factors)):
        np.testing.assert_array_equal(copy.mean, factors.mean)


def test_the_estimate_and_the_guard_judge_the_centred_error():
    a = on_a_mean(100)
    factors, estimate = solvers.low_rank_with_estimate(KEY, SKETCH, a, rank=RANK, center=True)
    error = np.linalg.norm(a - a.mean(axis=0) - rebuild(factors))
    checked = lsketch.approx_check(KEY, lsketch.low_rank, SKETCH, a, rank=RANK, center=True)
    assert estimate.error == pytest.approx(error, rel=0.3)
    assert checked.learned_cost == pytest.approx(error, rel=0.01)
    assert checked.solution.mean.shape == (D,)


@ROUTES_AND_FORMS
@pytest.mark.parametrize(
    ("mean", "dtype"), [(1e4, np.float32), (1e9, np.float64), (3e4, np.uint16)]
)
def test_low_rank_each(route, form, mean, dtype):
    stack = [np.abs(on_a_mean(mean, float, seed)).astype(dtype) for seed in range(6)]
    results = lsketch.low_rank_each(KEY, map(form, stack), rank=RANK, tolerance=1e-4, center=True)
    for a, factors in zip(stack, results, strict=True):
        check(factors, a, tolerance=1e-3)


@pytest.mark.parametrize("kind", ["numpy", "column-major", "csr"])
def test_a_tiny_matrix_and_its_reported_error(kind):
    a = on_a_mean(1e4)[:, :8].copy()
    state = adaptive.init(KEY, KINDS[kind](a), rank=RANK, center=True)
    _, (factors, report) = adaptive.update(state, KINDS[kind](a))
    check(factors, a)
    true = np.linalg.svd(a - a.mean(axis=0, dtype=float), compute_uv=False)
    assert report.error == pytest.approx(np.linalg.norm(true[RANK:]), rel=1e-3)


def test_float64_data_loses_its_mean_before_a_compiled_update():
    a = on_a_mean(1e9, np.float64)[:, :8].copy()
    state = adaptive.init(KEY, a, rank=RANK, center=True)
    _, (factors, _) = jax.jit(lambda state: adaptive.update(state, a))(state)
    check(factors, a)


@pytest.mark.parametrize(
    ("kind", "update"),
    [("csr", adaptive.update), ("bcoo", jax.jit(adaptive.update))],
    ids=["csr", "bcoo"],
)
def test_the_reported_error_of_a_sparse_matrix(kind, update):
    a = on_a_mean(1e4)
    sparse = KINDS[kind](a)
    state = adaptive.init(KEY, sparse, rank=RANK, center=True)
    _, (factors, report) = update(state, sparse)
    error = np.linalg.norm(a - a.mean(axis=0, dtype=float) - rebuild(factors))
    assert report.error == pytest.approx(error, rel=1e-3)


@on_routes("gram", "previous")
@pytest.mark.parametrize("kind", ["numpy", "csr"])
def test_equal_rows_leave_nothing(route, kind):
    a = KINDS[kind](np.tile(on_a_mean(1e4)[:1], (N, 1)))
    (each,) = lsketch.low_rank_each(KEY, [a], rank=RANK, tolerance=1e-4, center=True)
    for factors in (each, lsketch.low_rank(SKETCH, a, rank=RANK, power_iterations=3, center=True)):
        assert not factors.s.any()


@pytest.mark.parametrize("kind", ["numpy", "jax", "csr", "dask", "operator"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_entries_that_are_not_finite(kind, bad):
    a = on_a_mean(5)
    a[7, 2] = bad
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="NaN or infinity"):
        lsketch.low_rank(SKETCH, KINDS[kind](a), rank=RANK, power_iterations=3, center=True)


def test_center_must_be_a_flag():
    with pytest.raises(TypeError, match="True or False"):
        lsketch.low_rank(SKETCH, on_a_mean(5), rank=RANK, center="no")
