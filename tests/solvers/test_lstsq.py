"""`lstsq` against LAPACK and against exact solutions, by every route, pushed until it breaks."""

import subprocess
import sys

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Ridge

import lsketch
from lsketch import lstsq
from lsketch.solvers.regression.lstsq import choose_routes, regression_on_host, solve
from tests.reference import FORMS, normal, with_spectrum

N, D = 3000, 12
KEY, EPS = jax.random.key(0), np.finfo(float).eps
ROUTES = ["gram", "count_sketch", "reference", "lapack"]
A, B = with_spectrum(0, N, D, np.geomspace(1, 0.01, D), float), normal(1, N, dtype=float)
X = scipy.linalg.lstsq(A, B)[0]


def problem_of(a, b, ridge=0.0):
    return regression_on_host(a, b, b.dtype)._replace(damping=ridge**0.5)


def by(route, a, b, ridge=0.0, seed=0):
    """The result of one route alone, or of `lstsq` if that is None."""
    if route is None:
        return lstsq(a, b, ridge=ridge, seed=seed)
    with np.errstate(all="ignore"):
        result = solve(problem_of(a, b, ridge), [route], None, seed)
    return result._replace(x=result.x.reshape(-1, *b.shape[1:]))


def error(x, best):
    unit = np.abs(best).max()
    return np.linalg.norm((x - best) / unit) / np.linalg.norm(best / unit)


def planted(seed, condition, residual, n=N, d=D):
    """A, b and the exact solution. Each row comes twice, with opposite residuals.

    All entries are integers times a power of two, so b is formed with no rounding.
    """
    rng = np.random.default_rng(seed)
    half = with_spectrum(seed, n // 2, d, np.geomspace(1, 1 / condition, d), float)
    half = np.round(half * 2.0**47) / 2.0**47
    x = rng.integers(1, 4, d) * rng.choice([-1.0, 1.0], d)
    noise = np.round(residual * rng.normal(size=n // 2) / n**0.5 * 2.0**47) / 2.0**47
    order = rng.permutation(n)
    return np.r_[half, half][order], np.r_[half @ x + noise, half @ x - noise][order], x


def backward_error(a, b, x):
    """Karlson and Waldén's estimate, from the SVD of A itself."""
    _, s, vt = np.linalg.svd(a, full_matrices=False)
    residual = b - a.astype(np.longdouble) @ x
    weights = np.hypot(s * np.linalg.norm(x), np.linalg.norm(residual))
    return np.linalg.norm(vt @ (a.T @ residual) / weights) / s[0] if residual.any() else 0


@pytest.mark.quick
def test_one_right_side_or_several():
    result = lstsq(A, B)
    assert (result.x.shape, result.converged, result.iterations) == ((D,), True, 1)
    assert error(result.x, X) < 1e-13
    factors = np.array([1e-200, 0, -1, 1e200])
    np.testing.assert_allclose(lstsq(A, np.outer(B, factors)).x, np.outer(X, factors), rtol=1e-11)


@pytest.mark.parametrize("residual", [0, 1e-8, 1e-3, 10])
@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e9, 1e11])
@pytest.mark.parametrize("route", [None, *ROUTES])
def test_as_accurate_as_lapack(route, condition, residual):
    ours, lapacks = [], []
    for seed in range(5):
        a, b, x = planted(seed, condition, residual)
        result, peer = by(route, a, b, seed=seed), scipy.linalg.lstsq(a, b)[0]
        if route == "gram" and condition > 1e6:
            assert (result.converged, result.iterations) == (False, 0)
            return
        assert backward_error(a, b, result.x) < 8 * EPS  # LAPACK's own depends on the BLAS
        norms = [np.linalg.norm(b - a @ each) for each in (result.x, peer)]
        assert norms[0] <= norms[1] + 8 * EPS * (np.linalg.norm(result.x) + residual)
        ours.append(error(result.x, x))
        lapacks.append(error(peer, x))
        assert ours[-1] < 0.02 if result.converged else EPS * condition**2 * residual > 1
    assert np.mean(ours) <= 5 * np.mean(lapacks)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("route", [None, *ROUTES])
def test_where_it_breaks_it_says_so(route, dtype):
    eps = np.finfo(dtype).eps
    for seed, share in enumerate(np.geomspace(1e-4, 1e4, 25)):
        a = with_spectrum(seed, N, D, np.geomspace(1, eps / share, D), float)
        x = normal(seed, D, dtype=float)
        result = by(route, a.astype(dtype), (a @ x).astype(dtype))
        assert not result.converged or error(result.x, x) < 0.02
        assert result.converged or share > 1e-3 or route == "gram"


def with_dependent_columns(name):
    g = normal(0, N, 6, dtype=float)
    dummies = np.eye(5)[np.random.default_rng(0).integers(5, size=N)]
    return {
        "repeated": g[:, [0, 1, 2, 0, 1, 0]] * [1, 1, 1, 1, 2, 8],
        "a sum": np.c_[g, g[:, 0] + 3 * g[:, 1]],
        "zero columns": g * [1, 0, 1, 1, 0, 1],
        "dummies and an intercept": np.c_[dummies, np.ones(N), g],
        "low rank": with_spectrum(0, N, 60, np.geomspace(1, 0.01, 20), float),
    }[name]


@pytest.mark.parametrize(("dtype", "slack"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize("route", [None, *ROUTES[1:]])
@pytest.mark.parametrize(
    "name", ["repeated", "a sum", "zero columns", "dummies and an intercept", "low rank"]
)
def test_dependent_columns_get_the_shortest_solution(name, route, dtype, slack):
    a = with_dependent_columns(name)
    result = by(route, a.astype(dtype), B.astype(dtype))
    assert result.converged
    assert error(result.x, scipy.linalg.lstsq(a, B, cond=1e-10)[0]) < slack


@pytest.mark.parametrize("route", [None, *ROUTES[1:]])
def test_the_shortest_solution_in_units_that_are_far_apart(route):
    g = normal(0, N, 3, dtype=float)
    x = scipy.linalg.lstsq(g, B)[0]
    result = by(route, g[:, [0, 0, 1, 1, 2]] * [1, 1, 1e-12, 2e-12, 1e-20], B)
    assert result.converged
    shortest = [x[0] / 2, x[0] / 2, 2e11 * x[1], 4e11 * x[1], 1e20 * x[2]]
    np.testing.assert_allclose(result.x, shortest, rtol=1e-11)


@pytest.mark.parametrize("route", [None, *ROUTES])
def test_columns_may_be_in_any_units(route):
    scales = np.geomspace(1e-40, 1e40, D)
    if route != "gram":
        scales[0] = 1e-200  # Its squares underflow, but it is no column of zeros.
    result = by(route, A * scales, B)
    assert result.converged
    assert error(result.x * scales, X) < 1e-13


@pytest.mark.parametrize("form", ["numpy", "csr_array"])
@pytest.mark.parametrize(
    ("dtype", "of_a", "of_b"),
    [
        *((np.float64, *x) for x in [(1e308, 1e307), (1e200, 1), (1e-160, 1), (1e-303, 1e-303)]),
        *((np.float32, *x) for x in [(1e38, 1e37), (1e-30, 1), (1e-34, 1e-34), (1, 1e30)]),
    ],
)
def test_extreme_scales(dtype, of_a, of_b, form):
    result = lstsq(FORMS[form]((A * of_a).astype(dtype)), (B * of_b).astype(dtype))
    assert result.converged
    assert error(result.x * (of_a / of_b), X) < 2000 * np.finfo(dtype).eps


@pytest.mark.parametrize("ridge", [1e-6, 1, 1e40])
@pytest.mark.parametrize("route", [None, *ROUTES])
def test_ridge_agrees_with_scikit_learn(route, ridge):
    a = np.c_[A, A[:, 0], np.zeros(N)]
    result = by(route, a, B, ridge)
    assert result.converged
    assert error(result.x, Ridge(ridge, fit_intercept=False, solver="svd").fit(a, B).coef_) < 1e-10


@pytest.mark.parametrize("ridge", [1e-12, 1e-20, 1e-60])
@pytest.mark.parametrize("rows", [N, 9])
@pytest.mark.parametrize("name", ["repeated", "zero columns", "dummies and an intercept"])
def test_a_tiny_ridge_gives_the_shortest_solution(name, rows, ridge):
    a, b = with_dependent_columns(name)[:rows], B[:rows]
    a[-1] = a[0]
    result = lstsq(a, b, ridge=ridge)
    assert result.converged
    assert error(result.x, scipy.linalg.lstsq(a, b, cond=1e-10)[0]) < 1e-9


@pytest.mark.parametrize("form", ["numpy", "column_major", "csr_array"])
def test_a_curve_fit_whose_sums_drift(form):
    """The residual keeps its sign over many rows, so a plain `A' r` would lose two digits."""
    t = np.linspace(0, 1, 100_000, dtype=np.float32)
    a, b = np.vander(t, 6).astype(np.float32), np.sign(np.sin(9 * t))
    best = scipy.linalg.lstsq(a.astype(float), b.astype(float))[0]
    assert error(lstsq(FORMS[form](a), b).x, best) < 2e-5


@pytest.mark.parametrize("light", [0, 1e-12, 1e-6, 1e-3])
def test_a_few_rows_carry_everything_and_collide(light):
    d, has_failed = 60, []
    for seed in range(4):
        a = light * normal(seed, N, d, dtype=float)
        a[:d] = with_spectrum(seed, d, d, np.geomspace(1, 1e-3, d), float)
        b = a @ normal(seed, d) + light * B
        routes = choose_routes(problem_of(a, b), has_sketch=False)[-2:]
        assert routes == ["count_sketch", "reference"]
        with np.errstate(all="ignore"):
            results = [solve(problem_of(a, b), some, None, seed) for some in (routes[:1], routes)]
        has_failed.append(not results[0].converged)
        assert results[1].converged
        for result in results:
            assert (
                not result.converged or error(result.x[:, 0], scipy.linalg.lstsq(a, b)[0]) < 1e-11
            )
    assert light or all(has_failed)


@pytest.mark.parametrize(
    ("shape", "condition", "responses", "routes"),
    [
        ((N, 40), 1e4, 1, ["gram", "count_sketch", "reference"]),
        ((N, 40), 1e10, 1, ["count_sketch", "reference"]),
        ((N, 40), 1e10, 9, ["lapack"]),
        ((N, 8), 1e10, 1, ["lapack"]),
        ((60, 40), 1e4, 1, ["gram", "lapack"]),
        ((40, 60), 1e4, 1, ["lapack"]),
    ],
)
def test_the_routes_follow_shape_and_conditioning(shape, condition, responses, routes):
    a = with_spectrum(0, *shape, np.geomspace(1, 1 / condition, min(shape)), float)
    problem = problem_of(a, np.ones((len(a), responses)))
    assert choose_routes(problem, has_sketch=False) == routes


@pytest.mark.parametrize("form", ["numpy", "csr_array"])
@pytest.mark.parametrize("route", ROUTES)
def test_a_matrix_that_threads_share(route, form):
    a, b, x = planted(0, 1e3, 1, n=100_000, d=24)
    result = by(route, FORMS[form](a), b)
    assert result.converged
    assert result.iterations <= 2 or route not in ("gram", "lapack")
    assert error(result.x, x) < 1e-12


KINDS = FORMS | {
    "operator": aslinearoperator,
    "by vectors": lambda a: LinearOperator(a.shape, a.dot, a.T.dot, dtype=a.dtype),
    "dask": lambda a: da.from_array(a, (len(a) // 2, -1)),
    "lists": lambda a: a.tolist(),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("condition", [10, 1e9])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix(kind, condition):
    a, b, x = planted(0, condition, 0, d=40)
    result = lstsq(KINDS[kind](a), FORMS.get(kind, np.asarray)(b[:, None]))
    assert result.converged
    assert error(result.x[:, 0], x) < condition * EPS
    assert isinstance(result.x, jax.Array) == (kind in ("jax", "bcoo", "batched_bcoo", "bcsr"))


@pytest.mark.parametrize("route", [None, *ROUTES])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_truly_sparse_matrix(route, dtype):
    a = scipy.sparse.random_array((N, 50), density=0.02, format="csr", rng=0, dtype=dtype)
    result = by(route, a, B.astype(dtype))
    assert result.converged
    assert error(result.x, scipy.linalg.lstsq(a.toarray(), B)[0]) < 50 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("of_a", "of_b", "of_x"),
    [
        (np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float64),
        (np.int64, np.int64, np.float64),
        (np.uint8, np.float16, np.float32),
        (bool, np.float64, np.float64),
        (np.complex64, np.float32, np.complex64),
        (np.float64, np.complex64, np.complex128),
    ],
)
def test_the_precision_is_the_datas(of_a, of_b, of_x):
    rng = np.random.default_rng(0)
    a, b = rng.integers(9, size=(N, D)).astype(of_a), rng.integers(9, size=N).astype(of_b)
    result = lstsq(a, b)
    assert result.converged
    assert result.x.dtype == of_x
    best = scipy.linalg.lstsq(a.astype(complex), b.astype(complex))[0]
    assert error(result.x, best) < 200 * np.finfo(of_x).eps


@pytest.mark.parametrize("form", ["numpy", "column_major", "csr_array"])
@pytest.mark.parametrize("route", ROUTES)
def test_complex_data(route, form):
    a, b = A + 1j * A[::-1, ::-1], B + 1j * B[::-1]
    if route != "gram":
        a = np.c_[a, (2 + 1j) * a[:, 0]]
    result = by(route, FORMS[form](a), b)
    assert result.converged
    assert error(result.x, scipy.linalg.lstsq(a, b, cond=1e-10)[0]) < 1e-13


@pytest.mark.parametrize("ridge", [0, 0.1])
@pytest.mark.parametrize("form", ["numpy", "csr_array"])
@pytest.mark.parametrize(
    ("n", "d", "rank"), [(20, 90, 20), (20, 90, 5), (1, 7, 1), (7, 1, 1), (1, 1, 1), (30, 30, 30)]
)
def test_wide_square_and_tiny_matrices(n, d, rank, form, ridge):
    a, b = with_spectrum(0, n, d, np.geomspace(1, 0.01, rank), float), normal(1, n, 40, dtype=float)
    stacked = np.r_[a, ridge**0.5 * np.eye(d)], np.r_[b, np.zeros((d, 40))]
    result = lstsq(FORMS[form](a), b, ridge=ridge)
    assert result.converged
    assert error(result.x, scipy.linalg.lstsq(*stacked, cond=1e-10)[0]) < 1e-12


@pytest.mark.parametrize("a", [0 * A, 0 * A[:3], scipy.sparse.csr_array(A.shape)])
def test_a_zero_matrix(a):
    result = lstsq(a, B[: a.shape[0]])
    assert result.converged
    assert result.x.tolist() == D * [0]


def test_a_right_side_that_is_orthogonal_to_the_columns():
    result = lstsq(np.r_[A, A], np.r_[B, -B])
    assert result.converged
    assert np.abs(result.x).max() < 1e-11


def test_a_learned_sketch_saves_steps():
    heavy = np.where(np.arange(400) < 20, 1000, 1)[:, None]
    *training, a = heavy * normal(0, 9, 400, 20, dtype=float)
    learned = lsketch.learn_embedding(KEY, training, size=60, method="heavy_rows", steps=0)
    sketches = learned, lsketch.count_sketch(KEY, 60, 400)
    results = [lstsq(a, B[:400], sketch=sketch) for sketch in sketches]
    for result in results:
        assert result.converged
        assert error(result.x, scipy.linalg.lstsq(a, B[:400])[0]) < 1e-12
    assert 1 < results[0].iterations < 0.6 * results[1].iterations


def test_a_poor_sketch_costs_only_steps():
    good = lsketch.count_sketch(KEY, 200, N)
    sketches = [good.replace(values=factor * good.values) for factor in (0, 1e-8, 1e8)]
    sketches += [good.replace(values=good.values.at[0, 7].mul(wild)) for wild in (1e5, 1e12)]
    sketches += [good.replace(positions=good.positions % buckets) for buckets in (3, D)]
    for a in (A, np.c_[A, A[:, 0]]):
        for sketch in sketches:
            result = lstsq(a, B, sketch=sketch)
            assert result.converged
            assert error(result.x, scipy.linalg.lstsq(a, B, cond=1e-10)[0]) < 1e-12


def test_the_seed_decides_the_last_digits():
    a, b, _ = planted(0, 1e9, 1e-6, d=40)
    first, again, other = (lstsq(a, b, seed=seed).x for seed in (0, 0, 1))
    assert (first == again).all()
    assert 0 < error(first, other) < 1e-4


def test_it_does_not_import_jax():
    program = """
import sys, numpy as np, lsketch
a = np.random.default_rng(0).normal(size=(3000, 40))
assert lsketch.lstsq(a, a[:, 0]).converged and "scipy.sparse" not in sys.modules
import scipy.sparse
for each in (a[:, [0, *range(40)]], a[:9], scipy.sparse.csr_array(a)):
    assert lsketch.lstsq(each, np.ones(each.shape[0]), ridge=1e-40).converged
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def spoiled(x, value):
    x = x.copy()
    x[-1, ...].flat[-1] = value
    return x


TALL = normal(0, N, 40, dtype=float)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: lstsq(spoiled(A, np.nan), B), ValueError, "a contains NaN"),
        (lambda: lstsq(spoiled(TALL, np.inf), 0 * B), ValueError, "a contains NaN or infinity"),
        (lambda: lstsq(spoiled(A[:3], np.nan), B[:3]), ValueError, "a contains NaN"),
        (lambda: lstsq(FORMS["csr_array"](spoiled(A, np.nan)), B), ValueError, "a contains NaN"),
        (lambda: lstsq(aslinearoperator(spoiled(A, np.nan)), B), ValueError, "NaN"),
        (lambda: lstsq(A, spoiled(B, np.nan)), ValueError, "b contains NaN"),
        (lambda: lstsq(A * 1e-200, B * 1e200), ValueError, "out of the range of float64"),
        (lambda: lstsq(A * 1e200, B * 1e-200), ValueError, "out of the range of float64"),
        (lambda: lstsq(A, B[1:]), ValueError, r"b must have the shape \(3000,\)"),
        (lambda: lstsq(B, B), ValueError, "two axes"),
        (lambda: lstsq(A, B, ridge=-1), ValueError, "ridge must be finite and not negative"),
        (lambda: lstsq(A, B, seed=KEY), TypeError, "seed must be an integer"),
        (lambda: lstsq(A, B, sketch=A.T), TypeError, "Expected a Sketch"),
        (lambda: lstsq(A, B, sketch=lsketch.count_sketch(KEY, 9, 99)), ValueError, "99 rows"),
        (lambda: lstsq(scipy.sparse.eye_array(10**5), np.ones(10**5)), ValueError, "lsmr"),
        (lambda: lstsq(LinearOperator(A.shape, A.dot), B), TypeError, "rmatvec"),
        (lambda: jax.jit(lstsq)(jnp.asarray(A), B), TypeError, "use lsketch.least_squares"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
