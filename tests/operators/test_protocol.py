"""Each kind of operator against NumPy, with the work cut into pieces as for large data."""

import dask
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import aslinearoperator

import lsketch
from lsketch import kernels
from lsketch.operators import as_solvable, base, dense, linear, on_host, sparse
from lsketch.operators.centered import Corrected, prepared
from lsketch.operators.on_device import on_device
from lsketch.operators.passes import Passes, RowBlocks
from lsketch.runtime import threads
from tests.decomposition.problems import gaussian
from tests.routes import record_calls

pytestmark = pytest.mark.quick


def of(a):
    return on_host(as_solvable(a, "a", allow_complex=True))


def in_place(a):
    return on_host(a, may_copy=False)


def in_passes(a):
    blocks = np.split(a, [10, 10, 45])
    return Passes(RowBlocks(lambda dtype: (x.astype(dtype) for x in blocks), a.shape), a.dtype)


def corrected(a):
    left, right = a[:, :2], a[:2]
    return Corrected(of(a + left @ right), a.dtype, left, right)


KINDS = {
    "rows": of,
    "columns": lambda a: of(np.asfortranarray(a)),
    "in place": in_place,
    "in place, strided": lambda a: in_place(a.repeat(2, axis=1)[:, ::2]),
    "sparse": lambda a: of(scipy.sparse.csr_array(a)),
    "linear operator": lambda a: of(aslinearoperator(a)),
    "dask": lambda a: of(da.from_array(a, (1500, 40))),
    "passes": in_passes,
    "corrected": corrected,
}


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(threads, "_BYTES_PER_PIECE", 2**14)
    monkeypatch.setattr(dense, "_TILE_ENTRIES", 2**13)
    monkeypatch.setattr(sparse, "_ENTRIES_PER_STRIP", 2**10)
    monkeypatch.setattr(base, "_BLOCK_ENTRIES", 2**16)
    monkeypatch.setattr(linear, "_MOST_ENTRIES", 2**16)
    with dask.config.set(scheduler="sync"), threads.using_cores(3):
        yield


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


def check_products(operator, a, rng):
    n, d = a.shape
    x, y = gaussian(rng, (d, 3), a.dtype), gaussian(rng, (n, 3), a.dtype)
    assert_close(operator.times(x), a @ x)
    assert_close(operator.adjoint_times(y), a.conj().T @ y)
    for size in (5, 70):  # a narrow sketch may be made dense
        sketch = scipy.sparse.random_array((size, n), density=0.1, rng=rng, format="csc")
        assert_close(operator.sketched_by(sketch), sketch @ a)


def check_norms(operator, a, rng):
    """An operator may answer None. It may sample the residual matrix, unless it is dense."""
    if (norm := operator.norm()) is not None:
        assert_close(norm, np.linalg.norm(a))
    if (energies := operator.row_energies(np.float64(2))) is not None:
        assert_close(energies, np.linalg.norm(a / 2, axis=1) ** 2)
    left, right = gaussian(rng, (len(a), 2), a.dtype), gaussian(rng, (2, a.shape[1]), a.dtype)
    found = operator.residual_energies(left, right, np.float64(2))
    expected = np.linalg.norm((a - left @ right) / 2, axis=1) ** 2
    if isinstance(operator, dense.Dense | Passes) or a.shape[1] <= 64:
        assert_close(found, expected)
    else:
        assert found.sum() == pytest.approx(expected.sum(), rel=0.6)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("kind", "mean"),
    [(kind, mean) for kind in KINDS for mean in (None, 0.3, 50)],
)
def test_every_method_agrees_with_numpy(kind, mean, dtype):
    """With a mean the operator is centred. A small mean and a large one leave it differently."""
    rng = np.random.default_rng(0)
    a = gaussian(rng, (2100, 60), dtype) + (mean or 0) * gaussian(rng, 60, dtype)
    a[:, ::2] *= rng.random((2100, 30)) < 0.3
    operator, found_mean = prepared(KINDS[kind](a), dtype, center=mean is not None)
    if mean:
        assert_close(found_mean, a.mean(axis=0))
        a = a - a.mean(axis=0)
    assert_close(operator.gram(), a.conj().T @ a)
    for side, expected in ((operator, a), (operator.T, a.T)):
        check_products(side, expected, rng)
        check_norms(side, expected, rng)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("passes", "corrected")])
def test_centring_leaves_no_trace_of_a_mean_that_float32_cannot_hold(kind):
    a = np.float32(1e6 + gaussian(np.random.default_rng(0), (2100, 60)))
    operator, _ = prepared(KINDS[kind](a), np.float32, center=True)
    entries = operator.times(np.eye(60, dtype=np.float32))
    np.testing.assert_allclose(entries, a - a.mean(axis=0, dtype=float), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_a_pytree(kind):
    rng = np.random.default_rng(0)
    a = 3 + gaussian(rng, (50, 60))
    operator, _ = prepared(KINDS[kind](a), a.dtype, center=True)
    leaves, structure = jax.tree.flatten(operator, is_leaf=lambda x: isinstance(x, RowBlocks))
    assert not any(isinstance(leaf, base.Operator) for leaf in leaves)
    check_products(jax.tree.unflatten(structure, leaves), a - a.mean(axis=0), rng)


IN_JAX = {
    "rows": np.asarray,
    "columns": np.asfortranarray,
    "jax": jnp.asarray,
    "bcoo": lambda a: BCOO.fromdense(jnp.asarray(a), nse=a.size + 3),
    "scipy": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("form", IN_JAX)
@pytest.mark.parametrize("center", [False, True])
def test_an_operator_passes_into_and_out_of_compiled_code(key, form, center):
    rng = np.random.default_rng(0)
    a, x = np.float32(1 + gaussian(rng, (9, 5))), gaussian(rng, (5, 2), np.float32)
    sketch, given = lsketch.count_sketch(key, 4, 9), on_device(IN_JAX[form](a), for_loops=True)
    operator, _ = jax.jit(lambda a: prepared(a, a.dtype, center))(given)
    products = jax.jit(lambda a: (a.times(x), a.adjoint_times(a.times(x)), a.sketched_by(sketch)))
    a = a - center * a.mean(axis=0)
    expected = a @ x, a.T @ a @ x, sketch.to_dense() @ a
    for found, product in zip(products(operator), expected, strict=True):
        np.testing.assert_allclose(found, product, atol=1e-4)


@pytest.mark.parametrize("form", IN_JAX)
def test_the_distance_to_chosen_rows(form):
    rng = np.random.default_rng(0)
    a = np.float32(gaussian(rng, (9, 5)) * (rng.random((9, 5)) < 0.5))
    rows, labels = gaussian(rng, (3, 5), np.float32), rng.integers(3, size=9)
    expected = pytest.approx(((a - rows[labels]) ** 2).sum(), rel=1e-5)
    assert (
        on_device(IN_JAX[form](a)).distance_to_rows(*map(jnp.asarray, (rows, labels))) == expected
    )
    assert of(a).distance_to_rows(rows, labels) == expected


@pytest.mark.parametrize("nonzeros", [1, 3])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_sketch_with_even_columns_is_scattered(nonzeros, dtype, monkeypatch):
    rng, calls = np.random.default_rng(0), record_calls(monkeypatch, sparse, "_scattered")
    a = gaussian(rng, (2100, 60), dtype) * (rng.random((2100, 1)) < 0.8)
    shape = nonzeros, 2100
    sketch = sparse.as_csc(7, rng.integers(7, size=shape), rng.normal(size=shape))
    assert_close(of(scipy.sparse.csr_array(a)).sketched_by(sketch), sketch.toarray() @ a)
    assert calls


def test_a_long_sparse_sum_of_one_sign_keeps_its_digits(any_kernels):
    column = np.full((200_000, 1), 0.7, np.float32)
    operator = of(scipy.sparse.csr_array(column)).astype(np.float32)
    rtol = 1e-6 if any_kernels == "numpy" else 1e-5  # The kernels add runs of rows in float32.
    np.testing.assert_allclose(operator.adjoint_times(np.ones_like(column)), 140_000, rtol=rtol)


def test_tiles_of_bytes_that_overlap_count_each_row_once():
    rng = np.random.default_rng(0)
    a = rng.integers(256, size=(101, 3000), dtype=np.uint8)  # three tiles of 34 rows
    operator, y = on_device(a).astype(np.float32), gaussian(rng, (101, 2), np.float32)
    np.testing.assert_allclose(operator.adjoint_times(y), a.T @ y, atol=0.01)


@pytest.mark.parametrize("kind", ["rows", "sparse"])
def test_matrices_of_this_size_are_shared_among_threads(kind, monkeypatch):
    monkeypatch.setattr(kernels, "_level", 0)  # The kernels have threads of their own.
    jobs = record_calls(monkeypatch, threads.ThreadPoolExecutor, "submit")
    KINDS[kind](np.ones((2100, 60))).times(np.ones((60, 3)))
    assert jobs
