import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from experiments.common.peers import l1_by_highs
from lsketch import columns, select_columns
from lsketch.io import spikes_and_ones
from tests.reference import normal

KEY = jax.random.key(0)
A = normal(0, 12, 20) * np.exp(normal(1, 1, 20))
SMALL = {"count": 3, "coreset_size": 8}


def distance(a, picks, p=1):
    a = a.astype(float)
    residual = a - a[:, picks] @ np.linalg.lstsq(a[:, picks], a)[0]
    return (np.linalg.norm(residual, axis=0) ** p).sum()


@pytest.mark.parametrize("p", [1, 1.5])
def test_the_sketch_is_p_stable(p):
    sketch, x = columns.p_stable_sketch(KEY, 2000, 5, p=p), normal(0, 5)
    draws = np.asarray(sketch @ x) * 2000 ** (1 / p) / np.linalg.norm(x, p)
    expected = scipy.stats.levy_stable.rvs(p, 0, size=4000, random_state=0)
    assert scipy.stats.ks_2samp(draws, expected).pvalue > 0.001


@pytest.mark.parametrize("p", [1, 1.5])
def test_lewis_weights_meet_their_definition(p):
    a = A[[0, 1, 2, 3, 3]].astype(float) * (np.arange(20) != 5)
    w = np.asarray(columns.lewis_weights(a, p=p), float)
    assert (w[5], w.sum()) == pytest.approx((0, 4), abs=1e-3)
    a, w = np.delete(a, 5, axis=1), np.delete(w, 5)
    inverse = np.linalg.pinv(a * w ** (1 - 2 / p) @ a.T, rcond=1e-10)
    np.testing.assert_allclose(w ** (2 / p), np.diag(a.T @ inverse @ a), rtol=1e-3)


def brute_force_greedy(count, p, allowed=range(20)):
    picks = []
    for _ in range(count):
        picks.append(min(set(allowed) - set(picks), key=lambda j: distance(A, [*picks, j], p)))
    return picks


@pytest.mark.quick
@pytest.mark.parametrize("p", [1, 1.5])
def test_greedy_is_brute_force(p):
    expected = brute_force_greedy(5, p)
    assert columns.greedy_columns(KEY, A, count=5, p=p).tolist() == expected
    lazy = columns.greedy_columns(KEY, A, count=5, p=p, delta=0.1).tolist()
    assert len(set(lazy)) == 5
    assert distance(A, lazy, p) < 1.5 * distance(A, expected, p)


@pytest.mark.quick
def test_frobenius_greedy_is_algorithm_8():
    offers = [
        brute_force_greedy(min(3, len(own)), 2, own) for own in np.split(np.arange(20), [2, 9])
    ]
    sets = [*offers[1:], brute_force_greedy(3, 2, np.concatenate(offers).tolist())]
    picks = columns.frobenius_greedy(np.split(A, [2, 9], axis=1), count=3).tolist()
    assert picks == min(sets, key=lambda picks: distance(A, picks, 2))


def test_regular_selection_finds_rare_directions():
    a = np.hstack([np.outer(normal(0, 12), np.ones(40)), normal(1, 12, 2)])
    found = [columns.regular_columns(key, a, count=8, size=6) for key in jax.random.split(KEY, 20)]
    assert np.mean([{40, 41} <= set(picks.tolist()) for picks in found]) > 0.8


def test_coresets_are_unbiased_and_keep_the_cost_of_subspaces():
    a, sketch = normal(0, 12, 250) * np.exp(normal(1, 1, 250)), columns.p_stable_sketch(KEY, 4, 12)
    sketched, direction = np.asarray(sketch @ a), normal(2, 4, 1)
    outside = np.eye(4) - direction @ np.linalg.pinv(direction)
    ratios = []
    for first, second, third in jax.random.split(KEY, (100, 3)):
        left = columns.strong_coreset(first, sketch, a[:, :125], size=60)
        right = columns.strong_coreset(second, sketch, a[:, 125:], size=60, start=125)
        coreset = columns.merge_coresets(third, left, right)
        costs = [np.linalg.norm(outside @ x, axis=0).sum() for x in (coreset.sketched, sketched)]
        ratios.append(costs[0] / costs[1])
    assert np.mean(ratios) == pytest.approx(1, abs=0.02)
    assert np.abs(np.array(ratios) - 1).max() < 0.3
    np.testing.assert_array_equal(coreset.columns, a[:, coreset.indices])
    np.testing.assert_allclose(
        coreset.sketched, sketched[:, coreset.indices] * coreset.weights[None], rtol=1e-3, atol=1e-3
    )


def test_the_papers_synthetic_matrix():
    errors = []
    for key in jax.random.split(KEY, 3):
        a = np.asarray(spikes_and_ones(key))
        chosen = columns.run_protocol(key, np.array_split(a, 5, axis=1), count=10)
        errors.append(columns.lp_error(a, chosen.indices))
    assert np.mean(errors) <= 0.06


def test_swaps_come_near_the_best_subset():
    a = (normal(0, 12, 9) ** 3).astype(float)
    errors = {
        pair: l1_by_highs("highs-ds", a[:, pair], a).sum()
        for pair in itertools.combinations(range(9), 2)
    }
    for method in ("greedy", "lazy_greedy", "regular"):
        picks = select_columns(KEY, a, count=2, method=method, coreset_size=9)
        assert errors[tuple(sorted(picks.tolist()))] <= 1.02 * min(errors.values())


def test_the_words_do_not_grow_with_the_columns():
    for width in (20, 200):
        chosen = columns.run_protocol(KEY, np.split(normal(0, 12, 2 * width), 2, axis=1), **SMALL)
        assert chosen.words == 2 * (2 + 8 * (2 + 12 + 24) + 3 * 12)


def test_uneven_partitions_streams_and_sparse_input_find_a_spanning_set():
    a = np.zeros((12, 20), np.int32)
    a[:, 1::2], a[:, 4], a[:, 18] = 5 * normal(0, 12, 1), 5 * normal(1, 12), 5 * normal(2, 12)
    parts = np.split(a, [0, 1, 3], axis=1)
    for chosen in (
        columns.run_protocol(KEY, parts, **SMALL),
        columns.run_protocol(KEY, list(map(scipy.sparse.csc_array, parts)), **SMALL),
        columns.select_from_stream(KEY, iter(parts), **SMALL),
        columns.select_from_stream(KEY, iter(a.T), **SMALL),
    ):
        assert distance(a, chosen.indices.tolist()) < 1e-6
        np.testing.assert_array_equal(chosen.columns, a[:, chosen.indices])


@pytest.mark.parametrize("method", ["greedy", "regular"])
def test_picks_are_distinct_among_zero_and_repeated_columns(method):
    for a in (0 * A, np.ones_like(A), 1e20 * A, 1e-20 * A, A[:, :3]):
        picks = select_columns(KEY, a, method=method, **SMALL).tolist()
        assert len(set(picks) & set(range(a.shape[1]))) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select_columns(KEY, A, count=2, p=2), "below 2"),
        (lambda: select_columns(KEY, A, count=2, p=0.5), "at least 1"),
        (lambda: select_columns(KEY, A, count=21), "only 20 columns"),
        (lambda: select_columns(KEY, A * np.nan, count=2), "NaN"),
        (lambda: select_columns(KEY, A, count=3, coreset_size=2), "at least 3"),
        (lambda: columns.select_from_stream(KEY, [], count=1), "only 0 columns"),
        (lambda: columns.run_protocol(KEY, [A, A[1:]], **SMALL), "one height"),
        (lambda: columns.greedy_columns(KEY, A, count=2, delta=1), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
