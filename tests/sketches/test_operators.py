import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from lsketch import DenseSketch, Sketch, SparseSketch, count_sketch, stack
from lsketch.core.matrices import aligned_empty
from lsketch.sketches import RowSample
from lsketch.sketches.sparse import _suits_scipy
from tests.reference import FORMS, dense, normal

N = 70


def sparse_case(seed, nonzeros=1, size=4, n=N, skew=1):
    """A sparse sketch, and its matrix built entry by entry."""
    rng = np.random.default_rng(seed)
    positions = (size * rng.random((nonzeros, n)) ** skew).astype(int)
    values = normal(seed, nonzeros, n)
    matrix = np.zeros((size, n))
    for layer, column in np.ndindex(nonzeros, n):
        matrix[positions[layer, column], column] += values[layer, column]
    return SparseSketch(positions, values, size), matrix


@pytest.fixture(params=["one_nonzero", "three_nonzeros", "dense", "mixed"])
def case(request):
    sketch, matrix = sparse_case(0, 3 if request.param == "three_nonzeros" else 1)
    extra = normal(1, 3, N)
    if request.param == "dense":
        return DenseSketch(extra), extra
    if request.param == "mixed":
        return stack(sketch, DenseSketch(extra)), np.vstack([matrix, extra])
    return sketch, matrix


@pytest.mark.parametrize("form", FORMS)
def test_product_with_every_form_of_matrix(case, form):
    sketch, matrix = case
    a = normal(2, N, 5) * (normal(3, N, 5) > 0)
    operand = FORMS[form](a)
    for product in (sketch @ operand, jax.jit(lambda s: s @ operand)(sketch)):
        assert isinstance(product, jax.Array)
        np.testing.assert_allclose(product, matrix @ a, atol=2e-5)


def test_shape_and_dense_form(case):
    sketch, matrix = case
    assert isinstance(sketch, Sketch)
    assert sketch.shape == matrix.shape
    np.testing.assert_allclose(sketch.to_dense(), matrix, atol=1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(sketch)) @ np.eye(N), matrix, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, list, scipy.sparse.coo_array])
def test_product_with_a_vector(case, form):
    sketch, matrix = case
    np.testing.assert_allclose(sketch @ form(normal(2, N)), matrix @ normal(2, N), atol=2e-5)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.int64, np.float16, jnp.bfloat16])
@pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
def test_narrow_types_are_summed_in_float32(dtype, form):
    sketch = SparseSketch(np.zeros((1, 600), int), np.ones((1, 600)), 1)
    a = np.full((600, 2), 250).astype(dtype)
    product = sketch @ form(a)
    assert product.dtype == np.float32
    np.testing.assert_array_equal(product, np.full((1, 2), 600 * float(a[0, 0])))


@pytest.mark.usefixtures("x64")
def test_float64_is_kept_and_float32_is_the_default(key):
    sketch, a = count_sketch(key, 4, N), normal(0, N, 3, dtype=float)
    assert sketch.dtype == (sketch @ a.astype(np.float32)).dtype == np.float32
    for form in FORMS.values():
        np.testing.assert_allclose(sketch @ form(a), dense(sketch) @ a, atol=1e-13, rtol=0)


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_and_any_spread_over_buckets(seed):
    rng = np.random.default_rng(seed)
    n, size = int(rng.choice([1, 17, 500])), int(rng.choice([1, 3, 40]))
    sketch, matrix = sparse_case(seed, 1 + seed % 2, size, n, skew=rng.choice([1, 8, 1000]))
    a = normal(seed, n, 3)
    np.testing.assert_allclose(sketch @ a, matrix @ a, atol=2e-4)
    np.testing.assert_allclose(sketch.to_scipy().toarray(), matrix, atol=1e-6)


def test_work_does_not_grow_with_uneven_buckets():
    sketch, _ = sparse_case(0, size=40, n=4000, skew=1000)
    assert sketch._pieces.rows.size <= 1.25 * 4000


def test_a_nan_reaches_only_its_own_bucket():
    sketch, matrix = sparse_case(0)
    for row in (0, N - 1):
        a = np.ones((N, 1))
        a[row] = np.nan
        np.testing.assert_array_equal(np.isnan(sketch @ a)[:, 0], matrix[:, row] != 0)


@pytest.mark.parametrize("form", [lambda a: a, BCOO.from_scipy_sparse])
def test_sparse_input_is_never_made_dense(key, form):
    n = 300_000  # 360 GB if dense
    sketch = count_sketch(key, 3, n)
    product = sketch @ form(scipy.sparse.eye_array(n, format="coo", dtype=np.float32))
    np.testing.assert_array_equal(product, sketch.to_dense())


def test_vmap_over_matrices_and_over_sketches(case):
    sketch, matrix = case
    batch = normal(2, 3, N, 5)
    np.testing.assert_allclose(jax.vmap(lambda a: sketch @ a)(batch), matrix @ batch, atol=2e-5)
    sparse_batch = BCOO.fromdense(jnp.asarray(batch), n_batch=1)
    np.testing.assert_allclose(
        jax.vmap(lambda a: sketch @ a)(sparse_batch), matrix @ batch, atol=2e-5
    )
    sketches = jax.vmap(lambda k: count_sketch(k, 4, N))(jax.random.split(jax.random.key(0), 3))
    products = jax.vmap(lambda s, a: s @ a)(sketches, batch)
    np.testing.assert_allclose(
        products, jax.vmap(SparseSketch.to_dense)(sketches) @ batch, atol=2e-5
    )


@pytest.mark.parametrize("form", ["jax", "column_major", "csr_array", "bcoo"])
def test_gradient_in_the_values(form):
    sketch, _ = sparse_case(0, nonzeros=2)
    a, weights = normal(1, N, 5), normal(2, 4, 5)
    operand = FORMS[form](a)
    gradient = jax.grad(lambda s: ((s @ operand) * weights).sum(), allow_int=True)(sketch)
    expected = (weights @ a.T)[np.asarray(sketch.positions), np.arange(N)]
    np.testing.assert_allclose(gradient.values, expected, atol=1e-5)


def test_gradient_in_the_matrix(case):
    sketch, matrix = case
    weights = normal(2, len(matrix), 5)
    gradient = jax.grad(lambda a: ((sketch @ a) * weights).sum())(normal(1, N, 5))
    np.testing.assert_allclose(gradient, matrix.T @ weights, atol=1e-5)


@pytest.mark.parametrize("replace", [SparseSketch.replace, dataclasses.replace])
def test_replaced_fields_take_effect(replace):
    (first, _), (second, matrix) = sparse_case(0), sparse_case(1)
    changed = replace(replace(first, positions=second.positions), values=second.values)
    np.testing.assert_allclose(changed @ np.eye(N), matrix, atol=1e-6)


def test_a_new_sketch_of_the_same_shape_is_not_compiled_again(count_compilations):
    a = jnp.ones((N, 11))
    (first, _), (second, _) = sparse_case(0), sparse_case(1, skew=8)
    assert count_compilations(lambda: first @ a) > 0
    assert count_compilations(lambda: second @ a) == 0


def test_some_columns_of_each_kind_of_sketch():
    sample = RowSample(np.array([3, 20, 69]), np.float32([1, 2, 3]), N)
    sketch = stack(sparse_case(0)[0], sample, DenseSketch(normal(1, 3, N)))
    np.testing.assert_array_equal(dense(sketch.columns(10, 40)), dense(sketch)[:, 10:40])


def test_stack_keeps_the_kind():
    (top, top_matrix), (bottom, bottom_matrix) = sparse_case(0), sparse_case(1, 2, size=6)
    both = stack(top, bottom)
    assert isinstance(both, SparseSketch)
    assert both.positions.shape == (3, N)
    np.testing.assert_allclose(both @ np.eye(N), np.vstack([top_matrix, bottom_matrix]), atol=1e-6)
    assert isinstance(stack(DenseSketch(top_matrix), DenseSketch(bottom_matrix)), DenseSketch)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s @ np.ones((N + 1, 2)), ValueError, "70 rows, but a has 71"),
        (lambda s: s @ jnp.ones((2, N)), ValueError, "transpose"),
        (lambda s: s @ np.ones((2, N, 2)), ValueError, "vmap"),
        (lambda s: s @ np.ones((N, 2), complex), TypeError, "complex"),
        (lambda s: s @ np.full((N, 2), "1"), TypeError, "real numbers"),
        (lambda s: s @ np.ma.masked_equal(np.eye(N), 1), ValueError, "masked"),
        (lambda s: s.replace(size=2), ValueError, "from 0 to size - 1"),
        (lambda s: s.replace(positions=s.positions - 1), ValueError, "from 0 to size - 1"),
        (lambda s: s.replace(positions=s.values), TypeError, "integers"),
        (lambda s: s.replace(values=s.values[0]), ValueError, r"\(1, n\)"),
        (lambda s: s.replace(values=s.values * np.nan), ValueError, "NaN"),
        (lambda s: DenseSketch(np.ones(N)) @ np.ones(N), ValueError, "one matrix"),
        (lambda s: DenseSketch(jnp.ones((1, N), "complex64")) @ np.ones(N), TypeError, "complex"),
        (lambda s: stack(), ValueError, "at least one"),
        (lambda s: stack(s, DenseSketch(np.ones((2, 3)))), ValueError, "same number of rows"),
        (lambda s: stack([s, s]), TypeError, "Expected a Sketch"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(sparse_case(0)[0])


def test_a_numpy_buffer_may_be_reused_at_once(key):
    sketch = count_sketch(key, 8, 8000)
    a = aligned_empty((8000, 64), np.float32)
    assert not _suits_scipy(a)  # only XLA reads the buffer after the call has returned
    for _ in range(3):
        a[...] = 1
        product = sketch @ a
        a[...] = 0
        np.testing.assert_array_equal(product[:, -1], sketch.to_dense().sum(axis=1))
