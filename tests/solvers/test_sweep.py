"""The direct solvers on awkward matrices, against float64 NumPy, in both precisions."""

import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import stream
from lsketch.sketches import two_sided_sketch
from tests.reference import dense, normal, objective, rebuild, truncate, with_spectrum

KEY, N, D = jax.random.key(0), 100, 12
SKETCH = lsketch.count_sketch(KEY, 40, N)  # it keeps the whole row space
WHOLE = lsketch.SparseSketch(np.arange(D)[None], np.ones((1, D), np.float32), D)
PLAIN = normal(0, N, D, dtype=float)
MATRICES = {
    "ill conditioned": lambda eps: with_spectrum(0, N, D, np.geomspace(1, 100 * eps, D), float),
    "steep": lambda eps: with_spectrum(0, N, D, np.geomspace(1, eps**2, D), float),
    "column scales": lambda _: PLAIN * np.geomspace(1e-8, 1e8, D),
    "row scales": lambda _: PLAIN * np.geomspace(1e-8, 1e8, N)[:, None],
    "a large mean": lambda eps: PLAIN + 1e-3 / eps,
    "a wild entry": lambda _: np.where(np.eye(N, D, D - 1) > 0, 1e8, PLAIN),
    "deficient rank": lambda _: PLAIN[:, np.arange(D) % 2],
}


@pytest.fixture(
    params=[(name, dtype) for dtype in ("float32", "float64") for name in MATRICES], ids=str
)
def a(request):
    name, dtype = request.param
    with jax.enable_x64(dtype == "float64"):
        yield MATRICES[name](float(np.finfo(dtype).eps)).astype(dtype)


def rounding(a):
    return 30 * np.finfo(a.dtype).eps * np.linalg.norm(np.float64(a))


def test_low_rank_is_the_best(a):
    results = [lsketch.low_rank(SKETCH, a, rank=3, power_iterations=count) for count in (0, 2)]
    results.append(next(lsketch.low_rank_each(KEY, [a], rank=3)))
    for factors in results:
        best = np.linalg.norm(a - truncate(a, 3))
        assert np.linalg.norm(a - rebuild(factors)) <= 1.001 * best + rounding(a)


def test_two_sided_is_near_the_best(a):
    factors = lsketch.low_rank_two_sided(two_sided_sketch(KEY, SKETCH, WHOLE), a, rank=3)
    best = np.linalg.norm(a - truncate(a, 3))
    assert np.linalg.norm(a - rebuild(factors)) <= 1.5 * best + rounding(a)


def test_regress_solves_the_sketched_system(a):
    b = (np.float64(a) @ (1 / np.abs(a).max(axis=0)) + normal(1, N) / 100).astype(a.dtype)
    x = np.float64(lsketch.regress(SKETCH, a, b))
    left, right = dense(SKETCH) @ a, dense(SKETCH) @ b
    scaled = left / np.abs(left).max(axis=0)
    best = np.linalg.lstsq(scaled, right, rcond=30 * np.finfo(a.dtype).eps)[0]
    blur = rounding(np.abs(a) * np.abs(x).astype(a.dtype)) ** 2
    assert objective(left, right, x) <= 1.01 * objective(scaled, right, best) + blur


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_kmeans_reports_the_cost_of_its_labels(a, form):
    result = lsketch.kmeans(KEY, SKETCH, form(a), clusters=3)
    groups = (np.float64(a[np.asarray(result.labels) == label]) for label in range(3))
    cost = sum(len(x) * x.var(axis=0).sum() for x in groups)
    np.testing.assert_allclose(result.cost**0.5, cost**0.5, rtol=1e-3, atol=rounding(a))


def test_a_stream_keeps_its_bound(a):
    state = stream.update(stream.init(None, "lazy_fd", size=4, width=D, dtype=a.dtype), a)
    rows, b = np.longdouble(a), np.longdouble(stream.read(state))
    assert np.linalg.norm(np.float64(rows.T @ rows - b.T @ b), 2) <= stream.error_bound(state)
