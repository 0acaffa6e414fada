import functools

import jax
import numpy as np
import pytest

from lsketch import DenseSketch, SparseSketch, count_sketch
from lsketch.learn import bound_loss, compress, exact_loss
from tests import reference
from tests.reference import dense, finite_differences, normal, with_spectrum

N, D, SIZE, RANK = 24, 12, 5, 3
LOSSES = [(bound_loss, reference.bound_loss), (exact_loss, reference.exact_loss)]


def compressed(a):
    """The matrix at a top singular value of one, and its compressed form, which loses nothing."""
    data = compress(jax.random.key(0), [a], size=SIZE)
    a = a.astype(float)
    return a / (np.linalg.norm(a, 2) or 1), jax.tree.map(lambda x: x[0], data)


def some_sketch(buckets=SIZE, dtype=np.float32):
    return SparseSketch(np.arange(N)[None] % buckets, normal(1, 1, N, dtype=dtype), SIZE)


@functools.partial(jax.jit, static_argnums=0)
def value_and_gradient(loss, sketch, matrix):
    return jax.value_and_grad(lambda v: loss(sketch.replace(values=v), matrix, rank=RANK))(
        sketch.values
    )


def by_numpy(loss, sketch, a):
    def at(values):
        return loss(values * (np.asarray(sketch.positions) == np.arange(SIZE)[:, None]), a, RANK)

    values = np.asarray(sketch.values, float)
    return at(values), finite_differences(at, values, 1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("loss", "expected"), LOSSES)
@pytest.mark.parametrize(
    ("spectrum", "buckets"),
    [
        (0.8 ** np.arange(D), SIZE),
        (0.8 ** np.arange(D), SIZE - 1),  # an empty bucket
        (0.8 ** np.arange(D), RANK - 1),  # too few buckets for the rank
        ([2, 2, 2, 1, 1, 1, 1, 1], SIZE),  # repeated, and zero
    ],
)
def test_value_and_gradient_match_numpy(loss, expected, spectrum, buckets):
    a, matrix = compressed(with_spectrum(0, N, D, spectrum, np.float64))
    sketch = some_sketch(buckets, np.float64)
    value, gradient = value_and_gradient(loss, sketch, matrix)
    expected_value, expected_gradient = by_numpy(expected, sketch, a)
    assert value == pytest.approx(expected_value, rel=1e-9)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-7)


@pytest.mark.parametrize(("loss", "expected"), LOSSES)
def test_a_large_mean_costs_no_accuracy_in_float32(loss, expected):
    a, matrix = compressed(with_spectrum(0, N, D, 0.8 ** np.arange(D)) + np.float32(500))
    value, gradient = value_and_gradient(loss, some_sketch(), matrix)
    expected_value, expected_gradient = by_numpy(expected, some_sketch(), a)
    assert value == pytest.approx(expected_value, rel=0.02)
    assert np.linalg.norm(gradient - expected_gradient) < 0.03 * np.linalg.norm(expected_gradient)


@pytest.mark.parametrize("loss", [bound_loss, exact_loss])
@pytest.mark.parametrize("spectrum", [[0], [1], [1, 1], [1] * SIZE])
def test_matrices_that_the_sketch_captures_give_zero_and_a_finite_gradient(loss, spectrum):
    _, matrix = compressed(with_spectrum(0, N, D, spectrum))
    value, gradient = value_and_gradient(loss, some_sketch(), matrix)
    assert value == pytest.approx(0, abs=1e-5)
    np.testing.assert_allclose(gradient, 0, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_is_an_upper_bound(seed):
    _, matrix = compressed(normal(seed, N, D))
    sketch = count_sketch(jax.random.key(seed), SIZE, N)
    exact, bound = (value_and_gradient(f, sketch, matrix)[0] for f in (exact_loss, bound_loss))
    assert 0 < exact <= bound


@pytest.mark.parametrize(("loss", "expected"), LOSSES)
def test_any_sketch_will_do(loss, expected):
    a, matrix = compressed(normal(0, N, D))
    sketch = DenseSketch(normal(1, SIZE, N))
    assert loss(sketch, matrix, rank=RANK) == pytest.approx(expected(dense(sketch), a, RANK), 1e-4)
