import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import lars_path

from lsketch import DenseSketch, count_sketch, ihs, l1_ball, nuclear_ball
from lsketch.sketches import gaussian_sketch
from lsketch.solvers import estimate_distortion
from tests.reference import FORMS, dense, normal, objective, with_spectrum

N, D, SIZE = 150, 6, 40
KEY = jax.random.key(0)


def system(seed=0, condition=30.0, responses=(), dtype=np.float32):
    a = with_spectrum(seed, N, D, np.geomspace(1, 1 / condition, D), dtype)
    return a, a @ normal(seed + 1, D, *responses, dtype=dtype) + normal(
        seed + 2, N, *responses
    ) / 300


A, B = system()
FREE = np.linalg.lstsq(A.astype(float), B)[0]
gaussian = functools.partial(gaussian_sketch, size=SIZE, n=N)


def sketch_of(seed=1, size=SIZE):
    return count_sketch(jax.random.key(seed), size, N)


def assert_solves(result, a, b, best, tolerance):
    assert result.converged
    assert (np.diff(result.history) <= 0).all()
    assert objective(a, b, result.x) == pytest.approx(best, rel=tolerance)
    assert result.history[-1] == pytest.approx(best, rel=tolerance)


def lasso_by_lars(a, b, radius):
    path = lars_path(a * 1e3, b * 1e3, method="lasso")[2]
    return np.array([np.interp(radius, np.abs(path).sum(axis=0), row) for row in path])


def nuclear_by_projected_gradient(a, b, radius):
    gram, pull, x = a.T @ a, a.T @ b, np.zeros((D, b.shape[1]))
    for _ in range(4000):
        u, s, vt = np.linalg.svd(x - (gram @ x - pull), full_matrices=False)  # |a| is one
        shift = max((np.cumsum(s) - radius) / np.arange(1, len(s) + 1))
        x = (u * np.maximum(s - max(shift, 0), 0)) @ vt
    return x


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("condition", [3, 1e3])
@pytest.mark.parametrize("share", [None, 0.1, 0.8, 2])
def test_agrees_with_lars_and_lstsq(seed, condition, share):
    a, b = system(seed, condition, dtype=float)
    x = np.linalg.lstsq(a, b)[0]
    radius = share and share * np.abs(x).sum()
    result = ihs(KEY, sketch_of(seed), a, b, constraint=share and l1_ball(radius), steps=300)
    assert_solves(result, a, b, objective(a, b, lasso_by_lars(a, b, radius) if share else x), 1e-9)
    assert not share or np.abs(result.x).sum() <= radius * (1 + 1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("seed", "share"), [(0, 0.2), (1, 0.5), (2, 0.9)])
def test_the_nuclear_ball_agrees_with_projected_gradient(seed, share):
    a, b = system(seed, 10, (4,), float)
    radius = share * np.linalg.norm(np.linalg.lstsq(a, b)[0], "nuc")
    result = ihs(KEY, SIZE, a, b, constraint=nuclear_ball(radius))
    assert_solves(result, a, b, objective(a, b, nuclear_by_projected_gradient(a, b, radius)), 1e-9)
    assert np.linalg.norm(result.x, "nuc") == pytest.approx(radius, rel=1e-9)


@pytest.mark.usefixtures("x64")
def test_the_callers_own_projection():
    a, b = system(dtype=float)
    result = ihs(KEY, sketch_of(), a, b, constraint=lambda x: jnp.clip(x, 0.1, 0.6))
    best = scipy.optimize.lsq_linear(a, b, (0.1, 0.6), "bvls", tol=1e-14).cost
    assert_solves(result, a, b, best, 1e-9)


@pytest.mark.parametrize("kind", ["sequence", "size", "function"])
def test_every_source_of_sketches(kind):
    source = {"sequence": [sketch_of(), gaussian(KEY)], "size": SIZE, "function": gaussian}[kind]
    assert_solves(ihs(KEY, source, A, B), A, B, objective(A, B, FREE), 1e-4)


@pytest.mark.parametrize("form", ["column_major", "csr_array", "bcoo"])
def test_every_kind_of_matrix(form):
    assert_solves(ihs(KEY, sketch_of(), FORMS[form](A), B), A, B, objective(A, B, FREE), 1e-4)


def test_plain_steps_follow_the_paper_with_a_sketch_for_each():
    sketches, x = [sketch_of(seed) for seed in range(3)], np.zeros(D)
    for sketch in sketches:
        sa = dense(sketch) @ A
        x += np.linalg.solve(sa.T @ sa, A.T @ (B - A @ x))
    np.testing.assert_allclose(ihs(KEY, sketches, A, B, steps=3, line_search=False).x, x, atol=1e-4)


def test_a_sketch_that_diverges_says_so_and_the_line_search_and_the_guard_mend_it():
    weak = DenseSketch(0.3 * dense(sketch_of()))
    plain = ihs(KEY, weak, A, B, line_search=False)
    assert not plain.converged
    assert plain.history[3] > plain.history[0]
    assert_solves(ihs(KEY, weak, A, B), A, B, objective(A, B, FREE), 1e-4)
    guarded = ihs(KEY, weak, A, B, guard=True)
    assert guarded.converged
    assert guarded.fallbacks == guarded.steps
    exact = ihs(KEY, DenseSketch(np.linalg.qr(A)[0].T), A, B, guard=True)
    assert (exact.fallbacks, exact.steps) == (0, 2)


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_the_scale_of_the_sketch_does_not_matter_under_a_constraint(factor):
    sketch, radius = DenseSketch(factor * dense(sketch_of())), np.abs(FREE).sum() / 2
    best = objective(A, B, lasso_by_lars(A.astype(float), B, radius))
    assert_solves(ihs(KEY, sketch, A, B, constraint=l1_ball(radius)), A, B, best, 1e-4)


ORDINARY = {
    "repeated_columns": (A[:, [0, 1, 2, 0, 1, 0]], B),
    "zero_column": (A * np.float32([1, 0, 1, 1, 1, 1]), B),
    "zero_a": (0 * A, B),
    "zero_b": (A, 0 * B),
    "consistent": (A, A.sum(axis=1)),
    "huge": (A * 1e25, B * 1e15),
    "tiny": (A * 1e-25, B * 1e-10),
}


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("name", ORDINARY)
def test_awkward_systems(name, is_constrained):
    a, b = ORDINARY[name]
    x = np.linalg.lstsq(a.astype(float), b)[0]
    ball = l1_ball(1.01 * np.abs(x).sum()) if is_constrained else None
    result = ihs(KEY, sketch_of(), a, b, constraint=ball)
    assert result.converged
    assert objective(a, b, result.x) <= objective(a, b, x) * 1.0001 + 1e-10 * objective(a, b, 0 * x)


@pytest.mark.parametrize("steps", [3, 3000])
@pytest.mark.parametrize("kind", ["too_small", "blind"])
def test_with_a_singular_sketched_hessian_it_is_right_or_says_that_it_is_not(kind, steps):
    a, b = system(condition=5)
    sketch = sketch_of(size=3) if kind == "too_small" else DenseSketch(np.zeros((3, N)))
    result = ihs(KEY, sketch, a, b, steps=steps)
    is_right = objective(a, b, result.x) < 1.0001 * objective(a, b, np.linalg.lstsq(a, b)[0])
    assert result.converged == is_right == (steps > 3)


@pytest.mark.parametrize("ball", [l1_ball, nuclear_ball])
def test_a_radius_of_zero(ball):
    result = ihs(KEY, sketch_of(), A, B, constraint=ball(0))
    assert result.converged
    assert not result.x.any()


def test_under_jit_and_vmap_with_a_traced_radius():
    def solve(a, radius):
        return ihs(KEY, sketch_of(), a, B, constraint=l1_ball(radius))

    result = jax.jit(jax.vmap(solve))(jnp.stack([A, A, A * np.nan, A]), jnp.array([1.0, 2, 1, -1]))
    assert result.converged.tolist() == [True, True, False, False]
    np.testing.assert_allclose(np.abs(result.x).sum(axis=1), [1, 2, np.nan, np.nan], rtol=1e-4)


def test_a_new_radius_compiles_nothing(count_compilations):
    ihs(KEY, sketch_of(), A, B, constraint=l1_ball(1.0))
    assert count_compilations(lambda: ihs(KEY, sketch_of(), A, B, constraint=l1_ball(2.0))) == 0


@pytest.mark.parametrize(("n", "slack"), [(N, 1e-3), (5000, 0.2)])
def test_z1_and_z2_are_estimated(n, slack):
    a, sketch = normal(0, n, 4)[:, [0, 1, 2, 3, 0]], count_sketch(KEY, 30, n)
    eigenvalues = np.linalg.svd(dense(sketch) @ np.linalg.qr(a[:, :4])[0])[1] ** 2
    expected = eigenvalues.min(), np.abs(eigenvalues - 1).max()
    np.testing.assert_allclose(
        estimate_distortion(jax.random.key(1), sketch, a), expected, atol=slack
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: l1_ball(-1), ValueError, "not negative"),
        (lambda: nuclear_ball(np.nan), ValueError, "finite"),
        (lambda: ihs(KEY, sketch_of(), A, B[1:]), ValueError, "b must have the shape"),
        (lambda: ihs(KEY, sketch_of(), A[1:], B[1:]), ValueError, "150 rows"),
        (lambda: ihs(KEY, gaussian, A[1:], B[1:]), ValueError, "150 rows"),
        (lambda: ihs(KEY, sketch_of(), A * np.nan, B), ValueError, "a contains NaN"),
        (lambda: ihs(KEY, sketch_of(), A, B * np.inf), ValueError, "b contains NaN"),
        (lambda: ihs(KEY, [], A, B), ValueError, "empty"),
        (lambda: ihs(KEY, A.T, A, B), TypeError, "DenseSketch"),
        (lambda: ihs(KEY, SIZE, A, B, guard=True), ValueError, "pass a Sketch"),
        (lambda: ihs(KEY, SIZE, A, B, constraint=1.0), TypeError, "l1_ball"),
        (lambda: ihs(KEY, SIZE, A, B, constraint=jnp.sum), ValueError, "keep the shape"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
