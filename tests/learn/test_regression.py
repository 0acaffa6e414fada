import functools

import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch import count_sketch, learn_embedding, learn_regression, regress
from lsketch.learn import compress_systems, find_heavy_rows, heavy_row_sketch, match_rows
from lsketch.solvers import estimate_distortion
from tests.reference import dense, normal, objective

N, D, SIZE, HEAVY = 80, 3, 14, [7, 30, 55]
LOUDNESS = np.where(np.isin(np.arange(N), HEAVY), 15, 1)[:, None].astype(np.float32)
TABLES = LOUDNESS * (normal(0, N, D + 1) + 0.5 * normal(1, 80, N, D + 1))
A, B = TABLES[:, :, :D], TABLES[:, :, D]
KEY, QUICK = jax.random.key(0), {"steps": 200, "sweeps": 10}


def learn(a=A[:60], b=B[:60], **options):
    return learn_regression(KEY, a, b, **{"size": SIZE} | QUICK | options)


def excess(sketch, a=A[60:], b=B[60:]):
    ratios = [
        objective(*pair, regress(sketch, *pair)) / objective(*pair, np.linalg.lstsq(*pair)[0])
        for pair in zip(a, b, strict=True)
    ]
    return np.mean(ratios) - 1


@functools.cache
def excess_of(method):
    return excess(learn(method=method))


@pytest.mark.parametrize("method", ["values", "greedy", "heavy_rows", "search"])
def test_every_method_beats_a_random_sketch(method):
    assert excess_of(method) < 0.25 * excess_of("random")


@pytest.mark.slow
def test_fewer_buckets_are_used_when_b_is_mostly_noise():
    a, b = normal(0, 30, N, 18), normal(1, 30, N, 6)
    learned, random = (learn(a[:20], b[:20], method=method) for method in ("auto", "random"))
    assert learned.shape == (SIZE, N)
    assert excess(learned, a[20:], b[20:]) < 0.25 * excess(random, a[20:], b[20:])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["values", "greedy", "heavy_rows", "search"])
def test_a_sketch_with_fewer_rows_than_columns(method):
    tables = normal(0, N, 4) ** 3 @ normal(1, 50, 4, 30) + normal(2, 50, N, 30)
    a, b = tables[:, :, :22], tables[:, :, 22:]
    learned, random = (learn(a[:40], b[:40], size=5, method=m) for m in (method, "random"))
    assert excess(learned, a[40:], b[40:]) < 0.6 * excess(random, a[40:], b[40:])


def distortion(sketch, matrices=A[60:]):
    return np.median([estimate_distortion(KEY, sketch, a).z2 for a in matrices])


@pytest.mark.parametrize("method", ["values", "greedy", "heavy_rows", "search"])
def test_learned_embeddings_distort_less(method):
    learned = learn_embedding(KEY, A[:60], size=SIZE, method=method, **QUICK)
    random = [distortion(count_sketch(key, SIZE, N)) for key in jax.random.split(KEY, 5)]
    assert distortion(learned) < 0.7 * np.mean(random)


ORDINARY = {
    "repeated_column": lambda a, b: (a[:, :, [0, 1, 0]], b),
    "zero_column": lambda a, b: (a * np.float32([1, 0, 1]), b),
    "units": lambda a, b: (a * np.float32([1e-6, 1, 1e6]), b * 1e20),
    "zero_systems": lambda a, b: ([0 * a[0], *a[1:]], [b[0], 0 * b[1], *b[2:]]),
    "a_consistent_system": lambda a, b: (a, [a[0].sum(axis=1), *b[1:]]),
    "sparse": lambda a, b: (list(map(scipy.sparse.csr_array, a)), iter(b)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_awkward_systems_are_learned_from(name):
    a, b = ORDINARY[name](A[:60], B[:60])
    # A column that learning never saw is not its concern.
    held_out = ORDINARY[name](A[60:], B[60:]) if name.endswith("column") else (A[60:], B[60:])
    assert excess(learn(a, b), *held_out) < 0.5 * excess(learn(method="random"), *held_out)
    assert distortion(learn_embedding(KEY, a, size=SIZE, **QUICK), held_out[0]) < 0.6


def test_heavy_rows_are_found_and_kept():
    rows = find_heavy_rows(compress_systems(KEY, A, size=SIZE), count=3)
    assert sorted(rows.tolist()) == HEAVY
    matrix = dense(heavy_row_sketch(KEY, rows, size=SIZE, n=N))
    np.testing.assert_array_equal(matrix[:3], np.eye(N)[np.asarray(rows)])
    assert (np.abs(matrix).sum(axis=0) == 1).all()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_heavy_rows_are_matched_in_another_order(form):
    order, mean = np.random.default_rng(0).permutation(N), A.mean(axis=0)
    found = match_rows(KEY, mean[HEAVY], form((mean + 0.1 * A[0])[order]))
    assert order[np.asarray(found)].tolist() == HEAVY
    assert len(set(match_rows(KEY, mean[[7, 7, 7]], mean).tolist())) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learn(A[:5], B[:4]), "b_matrices ends after 4 items"),
        (lambda: learn(A[:4], B[:5], method="random"), "a_matrices ends after 4 items"),
        (lambda: learn(A[:4], B[:4, 1:]), "Right-hand side 0 has the shape"),
        (lambda: learn(A[:4], B[:4] * np.nan), "Right-hand side 0 contains NaN"),
        (lambda: learn([], []), "empty"),
        (lambda: learn(heavy_share=1), "below 1"),
        (lambda: learn(method="dense"), "Unknown method"),
        (lambda: learn_embedding(KEY, A, size=2), "cannot embed 3 columns"),
        (lambda: heavy_row_sketch(KEY, [1, 1], size=5, n=9), "distinct"),
        (lambda: heavy_row_sketch(KEY, [1, 2], size=2, n=9), "raise the size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
