"""Each kernel against NumPy in float64, on every instruction set that runs here."""

import itertools

import numpy as np
import pytest
import scipy.sparse

from lsketch import kernels
from lsketch.runtime.threads import using_cores

pytestmark = pytest.mark.usefixtures("compiled")

# These lie on both sides of a vector's, a panel's and a task's size.
SHAPES = [(1, 1), (1, 70), (67, 1), (3, 5), (16, 64), (65, 257), (129, 63), (600, 131), (40, 1030)]


def layouts(a):
    """The same entries with all kinds of strides. Each view ends where its memory does."""
    spread = np.zeros((2 * len(a) - 1, 3 * a.shape[1] - 2), a.dtype)
    spread[::2, ::3] = a
    yield from (a.copy("C"), a.copy("F"), spread[::2, ::3], spread.copy("F")[::2, ::3])
    yield a[::-1].copy()[::-1]
    yield a[:, ::-1].copy("F")[:, ::-1]
    yield a[::-1, ::-1].copy()[::-1, ::-1]
    yield np.hstack([a, a])[:, a.shape[1] :]


def random_matrix(shape, dtype, seed=0):
    return np.random.default_rng(seed).integers(256, size=shape).astype(dtype)


def assert_close(actual, expected, rtol=3e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * abs(expected).max())


@pytest.fixture
def many_threads(monkeypatch):
    monkeypatch.setattr(kernels, "_WORK_PER_THREAD", 1)
    with using_cores(3):
        yield


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_product_is_right_for_any_shape_and_strides(dtype):
    for shape, width in zip(SHAPES, itertools.cycle([1, 7, 24, 13])):
        a, x = random_matrix(shape, dtype), random_matrix((shape[1], width), np.float32, 1) - 100
        for view, factor in zip(layouts(a), reversed(list(layouts(x))), strict=True):
            assert_close(kernels.times(view, factor), a.astype(float) @ x)
        repeated = np.broadcast_to(a[:1], shape)
        assert_close(kernels.times(repeated, x), repeated.astype(float) @ x)


def largest_byte():
    return 127 if kernels.in_use() == "avx512" else 64


def test_a_product_with_bytes_is_exact():
    random, most = np.random.default_rng(0), largest_byte()
    for shape in SHAPES:
        a, x = random_matrix(shape, np.uint8), random.integers(-most, most + 1, (shape[1], 11))
        x[0] = most  # The scale is then one, so rounding changes nothing.
        for view in layouts(a):
            np.testing.assert_array_equal(kernels.times(view, x, 0), a @ x)


@pytest.mark.parametrize("order", "CF")
def test_sums_beyond_int32_neither_overflow_nor_saturate(order):
    a = np.full((3, 300_001), 255, np.uint8, order)
    x = np.tile(np.array([largest_byte(), -largest_byte()]), (a.shape[1], 1))
    assert (a @ x)[0, 0] > 2**32
    np.testing.assert_allclose(kernels.times(a, x, 0), a @ x, rtol=3e-7)
    np.testing.assert_array_equal(kernels.row_energies(a), [255**2 * 300_001] * 3)


def test_a_second_byte_makes_a_column_a_hundred_times_more_precise():
    a = random_matrix((90, 500), np.uint8)
    x = np.random.default_rng(0).normal(size=(500, 4))
    if kernels.speedup_by_rounding(a) == 1:
        pytest.skip("these kernels do not round")
    errors = np.linalg.norm(kernels.times(a, x, 2) - a @ x, axis=0) / np.linalg.norm(a @ x, axis=0)
    assert (errors[:2] < 1e-3).all()
    assert (errors[2:] > 3e-3).all()
    assert (errors[2:] < 0.1).all()


def test_row_energies_are_exact():
    for shape in [*SHAPES, (2100, 9)]:
        a = random_matrix(shape, np.uint8)
        for view in layouts(a):
            np.testing.assert_array_equal(kernels.row_energies(view), (a.astype(int) ** 2).sum(1))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_sketch_is_right_for_any_shape_and_strides(dtype):
    for n, d in [*SHAPES, (3000, 130)]:
        a = random_matrix((n, d), dtype)
        sketch = scipy.sparse.random_array((5, n), density=0.4, format="csc", rng=0)
        for view in layouts(a):
            assert_close(kernels.sketched(sketch, view), sketch @ a.astype(float))


def test_a_basis_is_orthonormal_and_sorted_and_tells_of_dependent_columns():
    random = np.random.default_rng(0)
    for length, width in (1, 1), (9, 9), (70, 5), (5000, 41):
        columns = random.normal(size=(length, width)) * random.permutation(1.3 ** np.arange(width))
        for view in layouts(columns.astype(np.float32)):
            basis = kernels.sorted_basis(view)
            q = basis.vectors.astype(float)
            assert_close(q.T @ q, np.eye(width), 1e-6 * basis.magnification)
            assert_close(q @ (q.T @ view), view, 1e-5)
            np.testing.assert_allclose(basis.strengths, ((view.T @ q) ** 2).sum(0), rtol=1e-4)
    assert (np.diff(basis.strengths) < 0).all()
    for spoiled in 0, np.nan, np.inf, columns[:, 0]:
        columns[:, 1] = spoiled
        assert not kernels.sorted_basis(columns).magnification < 1e6


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("second_bytes", [None, 0, 1])
def test_the_projection_is_the_svd_within_the_basis_that_it_returns(dtype, second_bytes):
    random = np.random.default_rng(0)
    for (n, d), width in ((1, 1), 1), ((9, 5), 2), ((65, 257), 24), ((4200, 70), 43):
        a = random_matrix((n, d), dtype)
        basis = kernels.sorted_basis(a[:width].T).vectors
        # These probes stay as they are when they are rounded.
        probes = random.choice([-1.0, 1.0], (d, 3))
        for view in layouts(a):
            found = kernels.project(view, basis, probes, width, second_bytes)
            u, s, vt = (x.astype(float) for x in found[:3])
            assert_close(vt @ vt.T, np.eye(width))
            assert_close(u.T @ u, np.eye(width), 2e-5)
            assert_close(u * s, a @ vt.T)
            assert_close(s, np.linalg.svdvals(a @ vt.T))
            sample = (a - (u * s) @ vt) @ probes
            assert abs(found.along - u.T @ sample).max() < 1e-5 * s[0]
            assert abs(found.across - (sample - u @ (u.T @ sample))).max() < 1e-5 * s[0]
            is_rounded = second_bytes is not None and kernels.speedup_by_rounding(a) > 1
            assert_close(vt.T @ (vt @ basis), basis, 0.05 if is_rounded else 1e-5)
            assert is_rounded or not found.costs.any()


def test_the_costs_of_rounding_are_what_an_exact_matrix_loses():
    random = np.random.default_rng(0)
    a = (random.integers(5, size=(300, 12)) @ random.integers(5, size=(12, 400))).astype(np.uint8)
    if kernels.speedup_by_rounding(a) == 1:
        pytest.skip("these kernels do not round")
    basis = kernels.sorted_basis(np.linalg.svd(a)[2][:12].T * np.linalg.svdvals(a)[:12]).vectors
    for second_bytes in 0, 1, 6:
        found = kernels.project(a, basis, None, 12, second_bytes)
        loss = np.linalg.norm(a - (found.u * found.s).astype(float) @ found.vt) ** 2
        assert found.costs.sum() == pytest.approx(loss, rel=0.15)


@pytest.mark.parametrize(
    "values",
    [np.ones(30), np.repeat([3.0, 2, 1], 10), 0.75 ** np.arange(30), 1 + 1e-7 * np.arange(30)],
)
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_the_small_eigenproblem_takes_ties_and_any_scale(values, scale):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 30)))[0] for n in (80, 50))
    for a, basis in ((left * values) @ right.T, right), (np.diag(values), np.eye(30)):
        found = kernels.project((scale * a).astype(np.float32), basis, None, 30, None)
        assert_close(found.s / scale, np.sort(values)[::-1])
        assert_close((found.u * (found.s / scale)) @ found.vt, a, 1e-5)


def test_rough_iterations_span_what_power_iterations_do():
    random = np.random.default_rng(0)
    a, left = random_matrix((70, 131), np.float32), random.normal(size=(70, 5))
    expected = a.T.astype(float) @ left
    for rounds in range(3):
        right = np.linalg.qr(kernels.rough_iterations(a, left, rounds, 1e5).astype(float))[0]
        expected = np.linalg.qr(expected)[0]
        assert_close(right @ (right.T @ expected), expected, 3e-3)
        expected = a.T @ (a @ expected)
    assert kernels.rough_iterations(np.ones_like(a), left, 1, 1e5) is None


def test_signs_make_each_rows_largest_entry_positive():
    for n, d in SHAPES:
        u, vt = random_matrix((n, 19), np.float32) - 128, random_matrix((19, d), np.float32) - 127.2
        signs = np.sign(vt[np.arange(19), abs(vt).argmax(axis=1)])
        for views in zip(layouts(u), layouts(vt), strict=True):
            new_u, new_vt = kernels.with_fixed_signs(*views)
            np.testing.assert_array_equal(new_u, u * signs)
            np.testing.assert_array_equal(new_vt, vt * signs[:, None])


def sparse_products(a, cuts, x):
    y, z, again = (np.empty((n, x.shape[1]), a.dtype) for n in (*a.shape, a.shape[1]))
    kernels.sparse_products(a, np.array(cuts, np.int64), x, y, z, 0.5)
    kernels.sparse_products(a, np.array(cuts, np.int64), None, y, again)
    np.testing.assert_array_equal(again, z)
    return y, z


@pytest.mark.usefixtures("many_threads")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_sparse_products_are_right_for_any_width_and_strips(dtype, index):
    for (n, d), width in zip([*SHAPES, (3, 5000)], itertools.cycle([1, 16, 33, 70, 8, 50])):
        a = scipy.sparse.random_array((n, d), density=0.3, format="csr", dtype=dtype, rng=0)
        a.indices, a.indptr = a.indices.astype(index), a.indptr.astype(index)
        x = random_matrix((d, width), dtype)
        expected = 0.5 * a.toarray().astype(float) @ x
        for view, cuts in zip(layouts(x), itertools.cycle([[0, n], [0, 0, n // 3, n // 2, n]])):
            y, z = sparse_products(a, cuts, view)
            assert_close(y, expected, 30 * np.finfo(dtype).eps)
            assert_close(z, a.toarray().T @ expected, 30 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("many_threads")
@pytest.mark.parametrize("order", "CF")
def test_no_result_depends_on_the_number_of_threads(order):
    a = np.asarray(random_matrix((1500, 700), np.uint8), order=order)
    sparse = scipy.sparse.random_array((700, 1500), density=0.1, format="csr", rng=0)

    def everything():
        sketched = kernels.sketched(sparse[:20].tocsc(), a)
        basis = kernels.sorted_basis(sketched.T).vectors
        found = kernels.project(a, basis, basis[:, :2], 20, 3)
        rough = kernels.rough_iterations(a, found.u, 1, 1e5)
        products = sparse_products(sparse, [0, 10, 300, 301, 500, 700], found.u.astype(float))
        return *found, rough, kernels.times(a, basis), kernels.row_energies(a), *products

    together = everything()
    with using_cores(1):
        for x, y in zip(everything(), together, strict=True):
            np.testing.assert_array_equal(x, y)
