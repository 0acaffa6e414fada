import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from sklearn.linear_model import LogisticRegression

from lsketch import DenseSketch, count_sketch, ihs, least_squares
from lsketch.solvers import fast_regression, newton, preconditioned_descent, preconditioner
from tests.reference import FORMS, assert_orthonormal, dense, normal, objective, with_spectrum

N, D = 400, 8
A, B = with_spectrum(0, N, D, np.geomspace(1, 0.01, D)), normal(1, N, 2)


def sketch_of(size=100):
    return count_sketch(jax.random.key(0), size, N)


def compiled(sketch, a, b, **options):
    """`least_squares` in JAX. It solves a NumPy array in NumPy."""
    return least_squares(sketch, jnp.asarray(a), b, **options)


on_both_backends = pytest.mark.parametrize("solve", [least_squares, compiled])


@pytest.mark.parametrize("size", [100, 2100])  # above 2,000 rows, the SVD is not LAPACK's
def test_the_preconditioner_makes_the_sketched_matrix_orthonormal(size):
    r = np.asarray(preconditioner(sketch_of(size), A))
    assert_orthonormal(dense(sketch_of(size)) @ A @ r, 1e-4)
    assert np.linalg.cond(A @ r) < 2


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [least_squares, compiled, preconditioned_descent])
@pytest.mark.parametrize("condition", [1, 1e6, 1e9])
@pytest.mark.parametrize("noise", [1, 1e-5])
def test_agrees_with_lapack(solver, condition, noise):
    a = with_spectrum(0, N, D, np.geomspace(1, 1 / condition, D), float)
    b = a @ normal(1, D, 2) + noise * B
    result, x = solver(sketch_of(), a, b), np.linalg.lstsq(a, b)[0]
    assert result.converged
    assert result.steps < 40
    assert objective(a, b, result.x) == pytest.approx(objective(a, b, x), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_matrix(form):
    x = least_squares(sketch_of(), FORMS[form](A), FORMS[form](B), tolerance=1e-6).x
    np.testing.assert_allclose(x, np.linalg.lstsq(A.astype(float), B)[0], atol=2e-2)


ORDINARY = {
    "repeated_columns": (100, A[:, [0, 1, 2, 3, 0, 1, 2, 0]], B),
    "zero_column": (100, A * (np.arange(D) > 0), B),
    "zero_a": (100, 0 * A, B),
    "one_zero_response": (100, A, B * np.float32([0, 1])),
    "consistent": (100, A, A[:, :2]),
    "huge": (100, A * 1e30, B * 1e10),
    "singular_hessian": (3, A, B),
}


@on_both_backends
@pytest.mark.parametrize("name", ORDINARY)
def test_awkward_systems(solve, name):
    size, a, b = ORDINARY[name]
    result, x = solve(sketch_of(size), a, b), np.linalg.lstsq(a.astype(float), b)[0]
    assert result.converged
    assert objective(a, b, result.x) <= objective(a, b, x) * 1.00001 + 1e-10


@pytest.mark.usefixtures("x64")
@on_both_backends
@pytest.mark.parametrize(("condition", "error"), [(1e2, 1e-13), (1e7, 1e-8)])
def test_x_is_as_accurate_as_lapacks(solve, condition, error):
    a = with_spectrum(0, N, D, np.geomspace(1, 1 / condition, D), float)
    b = B.astype(float)
    result, x = solve(sketch_of(), a, b), scipy.linalg.lstsq(a, b)[0]
    assert result.converged
    assert result.fallbacks == 0
    assert np.linalg.norm(result.x - x) < error * np.linalg.norm(x)
    assert (np.diff(result.history) <= 1e-14 * result.history[0]).all()
    assert result.history[-1] == pytest.approx(objective(a, b, x), rel=1e-9)


@pytest.mark.usefixtures("x64")
@on_both_backends
def test_a_tolerance_saves_steps_and_is_met(solve):
    a, b = A.astype(float), B.astype(float)
    rough, x = solve(sketch_of(), a, b, tolerance=1e-3), scipy.linalg.lstsq(a, b)[0]
    assert rough.converged
    assert rough.steps < solve(sketch_of(), a, b).steps
    errors = np.linalg.norm(a @ (rough.x - x), axis=0) / np.linalg.norm(a @ x - b, axis=0)
    assert 1e-8 < errors.max() < 1e-3


WITHOUT_X64 = {
    "least_squares": least_squares,
    "descent": preconditioned_descent,
    "ihs": lambda sketch, a, b: ihs(jax.random.key(0), sketch, a, b),
    "fast_regression": lambda sketch, a, b: fast_regression(sketch, a, a.T @ b),
}
SPECTRA = {
    "benign": (np.geomspace(1, 0.01, D), True),
    "dependent": ([1, 0.5, 0.1], True),
    "condition 1e7": (np.geomspace(1, 1e-7, D), False),
    "condition 1e12": (np.geomspace(1, 1e-12, D), False),
    "one direction that float32 loses": ([1] * (D - 1) + [1e-10], False),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("solver", WITHOUT_X64)
def test_a_solution_that_float32_loses_has_not_converged(solver, name):
    spectrum, survives = SPECTRA[name]
    a = with_spectrum(0, N, D, spectrum, float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = WITHOUT_X64[solver](sketch_of(), a, a @ normal(1, D))
    assert result.converged == survives


@pytest.mark.parametrize("solver", ["least_squares", "descent", "ihs"])
def test_a_right_side_whose_signal_float32_loses_has_not_converged(solver):
    a = np.column_stack([np.ones(N), normal(0, N, D - 1)])
    with pytest.warns(RuntimeWarning):
        result = WITHOUT_X64[solver](sketch_of(), a, 1e9 + a @ normal(1, D))
    assert not result.converged


@on_both_backends
@pytest.mark.parametrize("noise", [0, 1e-3, 1])
def test_in_float32_x_is_right_or_has_not_converged(solve, noise):
    verdicts = []
    for condition in 10.0 ** np.arange(10):
        a = with_spectrum(0, N, D, np.geomspace(1, 1 / condition, D))
        b = a @ normal(1, D, 2) + noise * B
        result, x = solve(sketch_of(), a, b), scipy.linalg.lstsq(a.astype(float), b)[0]
        assert not result.converged or np.linalg.norm(result.x - x) < 0.02 * np.linalg.norm(x)
        verdicts.append(result.reason)
    assert verdicts[:4] == 4 * ["converged"]
    assert verdicts[7:] == 3 * ["stalled"]


@on_both_backends
def test_a_solve_that_is_cut_off_says_so(solve):
    assert not solve(sketch_of(12), A, B[:, 0], steps=2).converged


def test_under_vmap_a_nan_spoils_only_its_own_system():
    result = jax.vmap(least_squares, (None, 0, None))(sketch_of(), jnp.stack([A, A * np.nan]), B)
    assert result.converged.tolist() == [True, False]
    assert np.isnan(result.x[1]).all()
    with pytest.raises(ValueError, match="a contains NaN"):
        least_squares(sketch_of(), A * np.nan, B)


def test_fixed_steps_follow_the_paper():
    r, y = np.asarray(preconditioner(sketch_of(), A), float), A.T @ B[:, 0]
    hessian, first, second = (A @ r).T @ (A @ r), np.zeros(D), np.zeros(D)
    for _ in range(3):
        first -= 0.2 * (hessian @ first - r.T @ y)
        second -= 0.2 * hessian @ (hessian @ second - r.T @ y)
    options = {"steps": 3, "step_size": 0.2}
    descent = preconditioned_descent(sketch_of(), A, B[:, 0], **options)
    np.testing.assert_allclose(descent.x, r @ first, atol=1e-2)
    np.testing.assert_allclose(
        fast_regression(sketch_of(), A, y, **options).x, r @ second, atol=1e-2
    )


@pytest.mark.usefixtures("x64")
def test_fast_regression_solves_the_normal_equations():
    a, y = A.astype(float), normal(2, D, dtype=float)
    result = fast_regression(sketch_of(), a, y)
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.solve(a.T @ a, y), rtol=1e-5)
    assert not fast_regression(DenseSketch(dense(sketch_of()) / 3), a, y, step_size=1).converged


@pytest.mark.usefixtures("x64")
def test_newton_agrees_with_scikit_learn_on_logistic_regression_from_far_away():
    a = 30 * A.astype(float)
    signs = np.sign(a @ normal(2, D) + B[:, 0])

    def loss(x, a, signs):
        return jnp.logaddexp(0, -signs * (a @ x)).sum()

    def root(x, a, signs):
        return jnp.sqrt(jax.nn.sigmoid(a @ x) * jax.nn.sigmoid(-a @ x))[:, None] * a

    result = newton(sketch_of(), loss, root, np.full(D, 3.0), a, signs)
    model = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    assert result.converged
    assert result.history[-1] == pytest.approx(
        float(loss(model.fit(a, signs).coef_[0], a, signs)), rel=1e-9
    )
    with pytest.raises(ValueError, match="NaN"):
        newton(sketch_of(), loss, root, np.zeros(D), a * np.nan, signs)


def half_squares(x, a, b):
    return ((a @ x - b) ** 2).sum() / 2


def constant_root(x, a, b):
    return a


@pytest.mark.usefixtures("x64")
def test_newton_takes_each_rounds_sketch_and_then_keeps_the_last():
    a, b = A.astype(float), B[:, 0].astype(float)
    basis = np.linalg.qr(a)[0].T
    # Sketches that overstate A give short steps, which the halving leaves alone.
    rounds = [DenseSketch(np.vstack([basis, normal(size, size, N) / 4])) for size in (1, 2, 3)]
    x = np.zeros(D)
    for sketch in [*rounds, rounds[-1]]:
        r = np.linalg.inv(np.linalg.qr(dense(sketch) @ a)[1])
        x = x + r @ r.T @ a.T @ a @ r @ r.T @ a.T @ (b - a @ x) / 2
    options = {"steps": 4, "inner_steps": 1, "step_size": 0.5}
    result = newton(rounds, half_squares, constant_root, np.zeros(D), a, b, **options)
    np.testing.assert_allclose(result.x, x, rtol=1e-8)


def test_newton_refuses_a_bad_list_of_sketches():
    problem = half_squares, constant_root, np.zeros(D, np.float32), A, B[:, 0]
    with pytest.raises(ValueError, match="list of sketches is empty"):
        newton([], *problem)
    with pytest.raises(TypeError, match="Expected a Sketch"):
        newton([sketch_of(), A], *problem)
    with pytest.raises(ValueError, match="takes matrices with 9 rows"):
        newton([sketch_of(), count_sketch(jax.random.key(0), 8, 9)], *problem)
