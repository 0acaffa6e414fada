"""Each kind of operator against NumPy, with the work cut into pieces as for large data."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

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
