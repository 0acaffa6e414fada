"""The direct solvers on awkward matrices, against float64 NumPy, in both precisions."""

import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import stream
from lsketch.sketches import two_sided_sketch
from tests.reference import dense, normal, objective, rebuild, truncate

KEY, N, D = jax.random.key(0), 100, 12
SKETCH = lsketch.count_sketch(KEY, 40, N)  # it keeps the whole row space
WHOLE = lsketch.SparseSketch(np.arange(D)[None], np.ones((1, D), np.float32), D)


def with_condition(x, condition):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    return u * np.geomspace(1, 1 / condition, len(s)) @ vt


# Each makes an awkward matrix from a Gaussian one and the precision's eps.
MATRICES = {
    "ill conditioned": lambda x, eps: with_condition(x, 0.01 / eps),
    "steep": lambda x, eps: with_condition(x, eps**-2),
    "column scales": lambda x, _: x * np.geomspace(1e-8, 1e8, x.shape[1]),
    "row scales": lambda x, _: x * np.geomspace(1e-8, 1e8, len(x))[:, None],
    "a large mean": lambda x, eps: x + 1e-3 / eps,
    "a wild entry": lambda x, _: np.where(np.eye(*x.shape, x.shape[1] - 1) > 0, 1e8, x),
    "deficient rank": lambda x, _: x[:, np.arange(x.shape[1]) % 2],
}


@pytest.fixture(
    params=[(name, dtype) for dtype in ("float32", "float64") for name in MATRICES], ids=str
)
def awkward(request):
    """A function from a seed and a width to a matrix of each kind and precision."""
    name, dtype = request.param

    def make(seed, width):
        plain = normal(seed, N, width, dtype=float)
        return MATRICES[name](plain, float(np.finfo(dtype).eps)).astype(dtype, order="C")

    with jax.enable_x64(dtype == "float64"):
        yield make


@pytest.fixture
def a(awkward):
    return awkward(0, D)


def rounding(a):
    return 30 * np.finfo(a.dtype).eps * np.linalg.norm(np.float64(a))


@pytest.mark.usefixtures("either_backend")
def test_low_rank_is_the_best_if_the_sketch_keeps_the_row_space(a):
    results = [lsketch.low_rank(SKETCH, a, rank=3, power_iterations=count) for count in (0, 2)]
    results.append(next(lsketch.low_rank_each(KEY, [a], rank=3)))  # exact, at this width
    for factors in results:
        best = np.linalg.norm(a - truncate(a, 3))
        assert np.linalg.norm(a - rebuild(factors)) <= 1.001 * best + rounding(a)


# Beside a large mean the error is near the rounding of float64, and the estimate is cautious.
@pytest.mark.filterwarnings("ignore:Matrix . misses")
def test_low_rank_each_meets_the_tolerance_on_every_route(awkward, route):
    matrices = [awkward(seed, 80) for seed in (0, 0, 0, 1, 2, 3)]
    results = lsketch.low_rank_each(KEY, matrices, rank=3, tolerance=0.001)
    for a, factors in zip(matrices, results, strict=True):
        best = np.linalg.norm(a - truncate(a, 3))
        assert np.linalg.norm(a - rebuild(factors)) <= np.hypot(1.003 * best, rounding(a))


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


@pytest.mark.quick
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
