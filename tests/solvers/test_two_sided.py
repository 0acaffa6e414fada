import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from lsketch import DenseSketch, TwoSidedSketch, count_sketch, low_rank_two_sided
from lsketch.sketches import two_sided_sketch
from tests.reference import (
    FORMS,
    algorithm_2,
    assert_orthonormal,
    dense,
    finite_differences,
    normal,
    rebuild,
    truncate,
    with_spectrum,
)

N, D, RANK, SIZE = 90, 70, 3, 6
A = with_spectrum(0, N, D, 0.8 ** np.arange(D))


def random_sketches(seed=0, size=SIZE, n=N, d=D, dtype=np.float32):
    left, right, inner = jax.random.split(jax.random.key(seed), 3)
    outer = count_sketch(left, size, n, dtype=dtype), count_sketch(right, size, d, dtype=dtype)
    return two_sided_sketch(inner, *outer)


def solve(a, sketches=None, rank=RANK):
    return low_rank_two_sided(sketches or random_sketches(), a, rank=rank)


@pytest.mark.parametrize("form", FORMS)
def test_follows_the_formula(form):
    result = solve(FORMS[form](A))
    np.testing.assert_allclose(rebuild(result), algorithm_2(random_sketches(), A, RANK), atol=2e-6)
    assert_orthonormal(result.u)
    assert_orthonormal(result.vt.T)


def test_with_identities_inside_it_finds_the_best_core():
    sketches = random_sketches(size=18)
    columns = np.linalg.qr(A @ dense(sketches.right).T)[0]
    rows = np.linalg.qr((dense(sketches.left) @ A).T)[0]
    best = columns @ truncate(columns.T @ A @ rows, RANK) @ rows.T
    np.testing.assert_allclose(rebuild(solve(A, sketches)), best, atol=1e-5)


def test_the_matrix_enters_no_dense_product():
    program = jax.jit(lambda s, a: solve(a, s)).lower(random_sketches(), A).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert not any(f"<{N}x{D}x" in line or f"<{D}x{N}x" in line for line in products)


@pytest.mark.parametrize(
    "a",
    [0 * A, np.ones_like(A), truncate(A, 2), (truncate(A, 1) > 0).astype(np.uint8)],
    ids=["zero", "constant", "rank_below_k", "uint8"],
)
def test_a_matrix_of_low_rank_is_recovered(a):
    result = solve(a)
    np.testing.assert_allclose(rebuild(result), a, atol=2e-5)
    assert_orthonormal(result.u)
    assert_orthonormal(result.vt.T)


@pytest.mark.parametrize("scale", [1e-25, 1e30])
def test_scale(scale):
    np.testing.assert_allclose(rebuild(solve(A * scale)) / scale, rebuild(solve(A)), atol=1e-5)


def test_a_large_mean_costs_no_accuracy():
    a = A + np.float32(10)
    expected = np.linalg.norm(a - algorithm_2(random_sketches(), a, RANK))
    assert np.linalg.norm(a - rebuild(solve(a))) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_collide_inside_do_not_blow_up(seed):
    sketches, a = random_sketches(seed), np.zeros_like(A)
    rows = np.flatnonzero(sketches.inner_left.positions[0] == sketches.inner_left.positions[0, 0])
    a[rows] = normal(seed, len(rows), D)
    assert np.linalg.norm(a - rebuild(solve(a, sketches))) < 2 * np.linalg.norm(a)


def test_a_size_above_the_shape():
    sketches = two_sided_sketch(jax.random.key(0), *(DenseSketch(normal(n, 9, n)) for n in (7, 5)))
    np.testing.assert_allclose(
        rebuild(solve(A[:7, :5], sketches)), truncate(A[:7, :5], 3), atol=1e-6
    )


def test_under_vmap_a_nan_spoils_only_its_own_matrix():
    sketches = random_sketches()
    result = jax.jit(jax.vmap(lambda a: solve(a, sketches)))(jnp.stack([A, A * np.nan]))
    np.testing.assert_allclose(result.s[0], solve(A).s, rtol=1e-5)
    assert np.isnan(result.s[1]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [3, 4])  # at 4 the inner sketches are identities
def test_the_gradient_matches_finite_differences(size):
    sketches, a = (
        random_sketches(size=size, n=19, d=17, dtype=float),
        normal(0, 19, 17, dtype=float),
    )

    def error(a):
        u, s, vt = solve(a, sketches, rank=2)
        return ((a - (u * s[None, :]) @ vt) ** 2).sum()

    expected = finite_differences(lambda a: ((a - algorithm_2(sketches, a, 2)) ** 2).sum(), a)
    np.testing.assert_allclose(jax.grad(error)(a), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: solve(A.T, s), ValueError, "transpose a"),
        (lambda s: solve(A[:, 1:], s), ValueError, "made for that shape"),
        (lambda s: solve(A, s, rank=SIZE + 1), ValueError, "above the sketch's size"),
        (lambda s: solve(A * np.inf, s), ValueError, "NaN or infinity"),
        (lambda s: solve(scipy.sparse.csr_array(A * np.nan), s), ValueError, "NaN or infinity"),
        (lambda s: solve(A, s.left), TypeError, "learn_two_sided"),
        (lambda s: solve(A, TwoSidedSketch(*s.parts[:2], *s.parts[:1:-1])), ValueError, "inner"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(random_sketches())
