"""Pushed until it breaks: the answer is right, or the result says that it is not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from lsketch import DenseSketch, count_sketch, ihs, l1_ball, least_squares
from lsketch.solvers import fast_regression, newton, preconditioned_descent
from tests.reference import normal, objective, with_spectrum

KEY, N, D = jax.random.key(0), 1200, 6
SOLVERS = {
    "least_squares": least_squares,
    "compiled least_squares": lambda sketch, a, b: least_squares(sketch, jnp.asarray(a), b),
    "descent": preconditioned_descent,
    "ihs": lambda sketch, a, b: ihs(KEY, sketch, a, b),
}


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


def systems(dtype):
    limit = 0.01 / np.finfo(dtype).eps
    for seed, noise in enumerate([1, 1e-3]):
        plain = normal(seed, N, D, dtype=float)
        matrices = {
            f"condition {c:.0e}": with_spectrum(seed, N, D, np.geomspace(1, 1 / c, D), float)
            for c in (1, limit**0.5, limit)
        }
        matrices["column scales"] = plain * np.geomspace(1e-8, 1e8, D)
        matrices["a large mean"] = plain + limit / 10
        matrices["wild entries"] = np.where(np.eye(N, D) > 0, 1e6, plain)
        matrices["deficient rank"] = plain[:, [0, 1, 2, 0, 1, 1]]
        for name, a in matrices.items():
            signal = np.linalg.qr(a)[0][:, :3] @ normal(seed, 3) * N**0.5
            yield name, a.astype(dtype), (signal + noise * normal(9, N)).astype(dtype)


def sketches():
    good = count_sketch(KEY, 60, N)
    yield "good", good
    yield "one wild value", good.replace(values=good.values.at[0, 7].mul(1e5))
    yield "three buckets", good.replace(positions=good.positions % 3)
    yield "zero", good.replace(values=0 * good.values)


def least(a, b):
    a = np.float64(a) / np.linalg.norm(np.float64(a), axis=0)
    return objective(a, b, scipy.linalg.lstsq(a, np.float64(b), cond=2e-15)[0])


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_right_or_not_converged(solver, dtype):
    wrong = []
    for (system, a, b), (kind, sketch) in itertools.product(systems(dtype), sketches()):
        result = SOLVERS[solver](sketch, a, b)
        value, best = objective(a, b, result.x), least(a, b)
        # Rounding x to the dtype costs this much.
        sizes = np.abs(np.float64(a)) @ np.abs(np.float64(result.x))
        rounding = (4 * np.finfo(dtype).eps * np.linalg.norm(sizes)) ** 2
        is_right = value <= 1.002 * best + rounding
        must_be_right = result.converged or "least_squares" in solver or kind == "good"
        is_best_passed = value <= 1.002 * np.min(result.history) + rounding
        if (must_be_right and not is_right) or not is_best_passed:
            wrong.append((system, kind, result.reason, value / best))
    assert wrong == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_polynomial_fit_matches_lapack(solver, dtype):
    t = np.linspace(0, 1, 1000)
    a = np.vander(t, 10 if dtype is np.float32 else 18).astype(dtype)
    b = (np.sin(6 * t) + 0.1 * normal(0, 1000)).astype(dtype)
    result = SOLVERS[solver](count_sketch(KEY, 50 * a.shape[1], 1000), a, b)
    assert objective(a, b, result.x) <= 1.005 * objective(a, b, scipy.linalg.lstsq(a, b)[0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_wild_value_in_the_sketch_is_made_good(solver):
    a, b = normal(0, N, D), normal(0, N, D) @ normal(1, D) + normal(2, N)
    result = SOLVERS[solver](dict(sketches())["one wild value"], a, b)
    assert result.converged or "least_squares" not in solver
    assert not result.converged or objective(a, b, result.x) <= 1.001 * least(a, b)


def lasso_by_faces(a, b, radius):
    """The least objective over every face of the ball, in float64."""
    a, best = np.float64(a), np.inf
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=a.shape[1])):
        if not signs.any():
            continue
        part = (a * signs)[:, signs != 0]
        part = part[:, np.argsort(np.linalg.norm(part, axis=0))]
        others = part[:, 1:] - part[:, :1]
        norms = np.linalg.norm(others, axis=0)
        rest = np.linalg.lstsq(others / norms, b - radius * part[:, 0])[0] / norms
        if (weights := np.r_[radius - rest.sum(), rest]).min() >= 0:
            best = min(best, objective(part, b, weights))
    return best


def test_the_lasso_with_columns_in_other_units():
    g = normal(0, 200, 2)
    result = ihs(KEY, 40, g * np.float32([1, 1e5]), 2 * g[:, 0] + g[:, 1], constraint=l1_ball(1))
    assert result.x[0] == pytest.approx(0.99999, abs=1e-4)


def test_the_lasso_is_right_or_not_converged(dtype):
    outcomes = []
    for seed, spread, share in itertools.product(range(3), [1, 1e2, 1e5, 1e8], [0.01, 0.5]):
        g = normal(seed, 200, 3, dtype=dtype)
        a, b = (
            g * np.geomspace(1, spread, 3, dtype=dtype),
            g @ dtype([2, 1, -1]) + dtype(normal(9, 200)),
        )
        result = ihs(KEY, 40, a, b, constraint=l1_ball(share))
        is_right = objective(a, b, result.x) <= 1.002 * lasso_by_faces(a, b, share)
        outcomes.append((spread, bool(result.converged), is_right))
    assert [x for x in outcomes if (x[1] and not x[2]) or (x[0] <= 100 and not x[1])] == []


def half_squares(x, a, b):
    return ((a @ x - b) ** 2).sum() / 2


def root(x, a, b):
    return a


def test_newton_and_its_inner_solver_are_not_fooled():
    a, b = normal(0, N, D), normal(0, N, D) @ normal(1, D) + normal(2, N)
    for kind, sketch in sketches():
        outer = newton(sketch, half_squares, root, np.zeros(D, np.float32), a, b)
        for result in (outer, fast_regression(sketch, a, a.T @ b)):
            assert result.converged or kind != "good"
            assert not result.converged or objective(a, b, result.x) <= 1.01 * least(a, b), kind


def test_each_reason_and_the_best_point_of_a_diverging_run():
    a, b, good = normal(0, N, D), normal(1, N), count_sketch(KEY, 60, N)
    assert least_squares(good, a, b).reason == "converged"
    assert least_squares(good, a, b, steps=0).reason == "out of steps"
    weak = DenseSketch(0.3 * good.to_dense())
    for result in (
        ihs(KEY, weak, a, b, line_search=False),
        fast_regression(weak, a, a.T @ b, step_size=1),
    ):
        assert result.reason == "diverged"
        assert not result.x.any()
    batch = jax.vmap(least_squares, (None, 0, None))(good, jnp.stack([a, a * np.nan]), b)
    assert batch.reason.tolist() == ["converged", "diverged"]
