"""SciPy's `LinearOperator` and xarray's `DataArray` as input."""

import dask
import dask.array as da
import jax
import numpy as np
import pytest
import xarray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsketch
from lsketch import sketches
from tests.conventions import EAGER, STACK, TRACEABLE
from tests.reference import dense, normal, rebuild, with_spectrum

KEY = jax.random.key(0)
A, B = with_spectrum(0, 120, 12, 0.6 ** np.arange(12)), normal(1, 120)
SKETCH, TALL = lsketch.count_sketch(KEY, 6, 120), lsketch.count_sketch(KEY, 60, 120)
BOTH = sketches.two_sided_sketch(KEY, SKETCH, lsketch.count_sketch(KEY, 6, 12))


def by_vectors(a):
    return LinearOperator(a.shape, lambda x: a @ x, lambda y: a.T @ y, dtype=a.dtype)


def with_no_dtype(a):
    operator = by_vectors(a)
    operator.dtype = None
    return operator


@pytest.mark.parametrize("wrap", [aslinearoperator, by_vectors, with_no_dtype])
def test_products_and_low_rank_match_those_with_the_matrix(wrap):
    mixed = lsketch.stack(sketches.gaussian_sketch(KEY, 2, 120), SKETCH)
    for sketch in (SKETCH, TALL, mixed):
        np.testing.assert_allclose(sketch @ wrap(A), dense(sketch) @ A, atol=1e-6)
    ours, plain = (lsketch.low_rank(SKETCH, a, rank=3, power_iterations=1) for a in (wrap(A), A))
    np.testing.assert_allclose(rebuild(ours), rebuild(plain), atol=1e-5)


@pytest.mark.parametrize("sketch", [TALL, SKETCH], ids=["good", "too small"])
def test_least_squares_matches_lapack(sketch):
    solution = lsketch.least_squares(sketch, by_vectors(A), B)
    best = np.linalg.norm(A @ np.linalg.lstsq(A.astype(float), B)[0] - B)
    assert solution.converged
    assert np.linalg.norm(A @ np.asarray(solution.x) - B) == pytest.approx(best, rel=1e-5)


def test_a_cast_that_destroys_the_answer_is_reported():
    times = np.stack([1.7e9 + 10 * np.arange(120), np.ones(120)], axis=1)
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        lsketch.least_squares(TALL, aslinearoperator(times), 0.01 * np.arange(120) + 0.1 * B)
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        lsketch.low_rank(SKETCH, aslinearoperator(1e7 + A.astype(float)), rank=3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lsketch.low_rank(SKETCH, LinearOperator(A.shape, A.dot), rank=2), "rmatvec"),
        (lambda: lsketch.least_squares(TALL, LinearOperator(A.shape, A.dot), B), "rmatvec"),
        (lambda: lsketch.low_rank(SKETCH, by_vectors(A * np.nan), rank=2), "NaN"),
        (lambda: lsketch.least_squares(TALL, by_vectors(A), B * np.nan), "b contains NaN"),
        (lambda: lsketch.low_rank(SKETCH, by_vectors(A.astype(float) * 1e-50), rank=2), "rescale"),
        (lambda: SKETCH @ by_vectors(A * 1j), "complex"),
        (lambda: SKETCH @ by_vectors(A.T), "transpose a"),
        (lambda: jax.jit(lambda sketch: sketch @ by_vectors(A))(SKETCH), "outside jit"),
        (lambda: lsketch.kmeans(KEY, SKETCH, by_vectors(A), clusters=2), "entries are needed"),
        (lambda: lsketch.frequent_directions(by_vectors(A), size=2), "entries are needed"),
    ],
)
def test_bad_operators(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*TRACEABLE, *EAGER} - {"newton", "svd's gradient"}))
def test_a_data_array_gives_what_its_values_give(name):  # those two hand it to JAX as a pytree
    solve = (TRACEABLE | EAGER)[name]
    np.testing.assert_allclose(solve(xarray.DataArray(STACK[0])), solve(STACK[0]), rtol=1e-5)


def test_a_data_array_of_matrices():
    labelled = xarray.DataArray(STACK, dims=("time", "y", "x"))
    results = [list(lsketch.low_rank_each(KEY, x, rank=2))[-1].s for x in (labelled, STACK)]
    np.testing.assert_array_equal(*results)
    options = {"rank": 2, "size": 8, "method": "cluster"}
    learned = [lsketch.learn_low_rank(KEY, x, **options).values for x in (labelled.chunk(1), STACK)]
    np.testing.assert_array_equal(*learned)


@pytest.mark.parametrize(
    "solve",
    [
        lambda a: SKETCH @ a,
        lambda a: SKETCH @ a[:, 0],
        lambda a: lsketch.low_rank(SKETCH, a, rank=2).s,
        lambda a: lsketch.low_rank_two_sided(BOTH, a, rank=2).s,
        lambda a: lsketch.regress(TALL, a[:, :3], a[:, 3]),
        lambda a: lsketch.frequent_directions(a, size=12)[0],
    ],
)
def test_a_data_array_that_wraps_dask_stays_blockwise(solve):
    heights = []

    def scheduler(graph, keys, **_):
        results = dask.get(graph, keys)
        heights.extend(len(x) for x in jax.tree.leaves(results) if isinstance(x, np.ndarray))
        return results

    with dask.config.set(scheduler=scheduler):
        found = solve(xarray.DataArray(da.from_array(A, (40, 12))))
    np.testing.assert_allclose(found, solve(A), rtol=1e-3, atol=1e-5)
    assert heights == []  # no block came to the caller
