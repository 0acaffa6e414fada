import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from lsketch import DenseSketch, approx_check, count_sketch, regress
from tests.reference import FORMS, dense, finite_differences, normal

N, D = 80, 6
A, B = normal(0, N, D), normal(1, N, 3)


def sketch_of(size=24):
    return count_sketch(jax.random.key(0), size, N)


def expected(sketch, a, b):
    s = dense(sketch)
    return np.linalg.lstsq(s @ a, s @ b, rcond=1e-6)[0]


@pytest.mark.quick
@pytest.mark.parametrize("form", FORMS)
def test_matches_numpy(form):
    x = regress(sketch_of(), FORMS[form](A), FORMS[form](B))
    np.testing.assert_allclose(x, expected(sketch_of(), A, B), atol=1e-5)


ORDINARY = {
    "vector": (24, A, B[:, 0]),
    "wide": (4, A, B),
    "empty_buckets": (200, A, B),
    "repeated_columns": (24, A[:, [0, 1, 2, 0, 1, 0]] * np.float32([1, 1, 1, 1, 2, 8]), B),
    "dependent_column": (24, np.c_[A[:, :5], A[:, 0] + 3 * A[:, 1]], B),
    "zero_column": (24, A * np.float32([1, 0, 1, 1, 0, 1]), B),
    "wide_and_deficient": (4, A[:, [0, 1, 0, 1, 0, 1]], B),
    "zero_a": (24, 0 * A, B),
    "zero_b": (24, A, 0 * B),
    "integers": (24, (128 + 30 * A).astype(np.uint8), (9 * B).astype(np.int16)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_the_answer_has_the_least_norm(name):
    size, a, b = ORDINARY[name]
    x = regress(sketch_of(size), a, b)
    np.testing.assert_allclose(x, expected(sketch_of(size), a, b), atol=2e-5)


@pytest.mark.parametrize("scales", [1e-25, 1e30, 10.0 ** np.arange(-9, 9, 3)], ids=str)
def test_columns_may_be_in_any_units(scales):
    x = regress(sketch_of(), A * scales, B)
    np.testing.assert_allclose(np.asarray(x).T * scales, expected(sketch_of(), A, B).T, atol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [4, 24])
def test_the_gradient_matches_finite_differences(size):
    sketch, a = sketch_of(size), A.astype(float)
    slopes = finite_differences(lambda a: (expected(sketch, a, B) ** 2).sum(), a)
    gradient = jax.grad(lambda a: (regress(sketch, a, B) ** 2).sum())(a)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)


def test_under_vmap_a_nan_spoils_only_its_own_system():
    x = jax.jit(jax.vmap(regress, (None, 0, None)))(sketch_of(), jnp.stack([A, A * np.nan]), B)
    np.testing.assert_allclose(x[0], expected(sketch_of(), A, B), atol=1e-5)
    assert np.isnan(x[1]).all()


@pytest.mark.parametrize(
    "b", [B, B[:, 0], scipy.sparse.csr_array(B)], ids=["matrix", "vector", "csr"]
)
def test_approx_check_guards_it(key, b):
    optimal, blind = DenseSketch(np.linalg.qr(A)[0].T), DenseSketch(np.eye(D, N))
    for sketch, should_win in [(optimal, True), (blind, False)]:
        checked = approx_check(key, regress, sketch, A, b, fallback=sketch_of())
        assert checked.learned_won == should_win
        residual = np.linalg.norm(A @ np.asarray(checked.solution) - b)
        assert min(checked.learned_cost, checked.random_cost) == pytest.approx(residual, rel=1e-4)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (A, B[1:], r"b must have the shape \(80,\)"),
        (A[1:], B[1:], "takes matrices with 80 rows"),
        (A * np.nan, B, "a contains NaN"),
        (0 * A, B * np.inf, "b contains NaN"),
        (A * 1e-30, B * 1e30, "rescale the data"),
    ],
)
def test_bad_input(a, b, message):
    with pytest.raises(ValueError, match=message):
        regress(sketch_of(), a, b)
