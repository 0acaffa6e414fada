import jax
import numpy as np
import pytest
import scipy.linalg

import lsketch
from lsketch.sketches import RowSample, fast_jl_sketch, sign_sketch, sparse_jl_sketch
from tests.reference import FORMS, algorithm_1, dense, normal, objective, rebuild

KEY, A, B = jax.random.key(0), normal(0, 70, 6), normal(1, 70)
SKETCHES = {
    "signs": lambda key: sign_sketch(key, 30, 70),
    "fast_jl": lambda key: fast_jl_sketch(key, 30, 70),
    "osnap": lambda key: sparse_jl_sketch(key, 30, 70),
    "sample": lambda key: lsketch.sample_rows(key, A, size=30, method="ridge", rank=2),
}


@pytest.mark.parametrize("n", [1, 2, 3, 32, 33, 1100])
def test_the_fast_transform_is_hadamards(n):
    sketch, a = fast_jl_sketch(KEY, 5, n), normal(0, n, 3)
    order = 2 ** int(np.ceil(np.log2(n)))
    matrix = scipy.linalg.hadamard(order)[np.asarray(sketch.rows), :n] * np.asarray(sketch.scales)
    np.testing.assert_array_equal(dense(sketch), matrix)
    np.testing.assert_allclose(sketch @ a, matrix @ a, atol=1e-4)


@pytest.mark.parametrize("name", ["signs", "fast_jl", "osnap"])
def test_squared_norms_are_kept_in_expectation(name):
    s = np.asarray(jax.vmap(lambda key: SKETCHES[name](key).to_dense())(jax.random.split(KEY, 500)))
    np.testing.assert_allclose((s.transpose(0, 2, 1) @ s).mean(axis=0), np.eye(70), atol=0.05)


@pytest.mark.parametrize("name", SKETCHES)
def test_products_with_every_form(name):
    sketch = SKETCHES[name](KEY)
    for form in FORMS.values():
        a = form(A)
        for product in (sketch @ a, jax.jit(lambda sketch, a=a: sketch @ a)(sketch)):
            np.testing.assert_allclose(product, dense(sketch) @ A, atol=1e-4)
    gradient = jax.grad(lambda a: (sketch @ a).sum())(A)
    np.testing.assert_allclose(gradient, dense(sketch).T @ np.ones((30, 6)), atol=1e-4)


@pytest.mark.parametrize("name", ["fast_jl", "sample"])
def test_every_solver_takes_them(name, tmp_path):
    sketch = SKETCHES[name](KEY)
    s, best = dense(sketch), objective(A, B, np.linalg.lstsq(A, B)[0])
    lsketch.save(tmp_path / "s.npz", lsketch.mixed_sketch(KEY, sketch))
    np.testing.assert_array_equal(dense(lsketch.load(tmp_path / "s.npz"))[:30], s)
    factors = lsketch.low_rank(sketch, A, rank=2)
    np.testing.assert_allclose(rebuild(factors), algorithm_1(s, A, 2), atol=1e-3)
    x = np.linalg.lstsq(s @ A, s @ B)[0]
    np.testing.assert_allclose(lsketch.regress(sketch, A, B), x, atol=1e-4)
    for solution in (lsketch.ihs(KEY, sketch, A, B), lsketch.least_squares(sketch, A, B)):
        assert objective(A, B, solution.x) == pytest.approx(best, rel=1e-5)
    assert len(set(lsketch.kmeans(KEY, sketch, A, clusters=3).labels.tolist())) == 3


@pytest.mark.parametrize(
    ("indices", "weights"), [([3], [1]), ([-1], [1]), ([0.5], [1]), ([0, 1], [1])]
)
def test_a_bad_sample_is_refused(indices, weights):
    with pytest.raises(ValueError, match="indices"):
        RowSample(indices, weights, 3)
