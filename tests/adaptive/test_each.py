"""`low_rank_each` against NumPy's SVD. The fixture `route` runs a test on each route."""

import gc
import itertools
import threading
import time

import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import adaptive
from lsketch.adaptive import chains
from tests.adaptive import sequences
from tests.adaptive.sequences import unstacked
from tests.reference import FORMS, normal, rebuild, truncate, with_spectrum
from tests.routes import on_routes

N, D, RANK = 150, 100, 4


def excesses(matrices, results, rank=RANK):
    return sequences.excesses(matrices, results, rank)


def scene(seed, count, speed=0.02):
    """Smooth waves that drift, and a little noise."""
    rng = np.random.default_rng(seed)
    y, x = np.linspace(0, 1, N)[:, None], np.linspace(0, 1, D)[:, None]
    order, phases = np.arange(1, 13), rng.uniform(0, 6, (2, 12))
    return [
        np.float32(
            (np.sin(2 * order * y + phases[0] + speed * t) * 0.7**order)
            @ np.sin(3 * order * x + phases[1] - speed * t).T
            + 0.002 * rng.normal(size=(N, D))
        )
        for t in range(count)
    ]


def alive(strength, count=1):
    """New directions in rows and columns that were zero: no vector so far can see them."""
    frames = scene(0, 16)
    for index, a in enumerate(frames):
        a[100:], a[:, 70:] = 0, 0
        if index >= 10:
            weakest = np.linalg.svd(a, compute_uv=False)[RANK - 1]
            a[100:, 70:] = with_spectrum(1, 50, 30, [strength * weakest] * count)
    return frames


def in_noise(signal_rank):
    left = 0.3 * normal(0, N, signal_rank)
    return [left @ normal(i + 1, signal_rank, D) + normal(100 + i, N, D) for i in range(12)]


def with_a_new_object(strength):
    frames = scene(0, 16)
    weakest = np.linalg.svd(frames[10], compute_uv=False)[RANK - 1]
    return frames[:10] + [a + with_spectrum(2, N, D, [strength * weakest]) for a in frames[10:]]


SEQUENCES = {
    "smooth": lambda: scene(0, 30),
    "black first": lambda: [np.zeros((N, D), np.float32)] * 3 + scene(0, 8),
    "constant first": lambda: [np.full((N, D), 16, np.float32), *scene(0, 8)],
    "black between": lambda: [*scene(0, 6), *[np.zeros((N, D), np.float32)] * 6, *alive(3)[10:]],
    "cuts": lambda: scene(0, 7) + scene(1, 1) + scene(2, 9),
    "fades": lambda: [a * abs(i - 10) / 10 for i, a in enumerate(scene(0, 21))],
    "frozen": lambda: scene(0, 1) * 12,
    "rows come alive": lambda: alive(1.3),
    "many rows come alive": lambda: alive(30, count=12),
    "a faint new object": lambda: with_a_new_object(1.2),
    "a clear new object": lambda: with_a_new_object(2),
    "rank below k": lambda: [normal(0, N, 2) @ normal(i, 2, D) for i in range(8)],
    "rank k": lambda: [normal(0, N, RANK) @ normal(i, RANK, D) for i in range(8)],
    "rising rank": lambda: [normal(0, N, 30)[:, :i] @ normal(1, 30, D)[:i] for i in range(12)],
    "a large mean": lambda: [1e3 + a for a in scene(0, 10)],
    "a steep spectrum": lambda: [with_spectrum(i, N, D, 0.05 ** np.arange(9)) for i in range(6)],
    "a flat spectrum": lambda: [with_spectrum(i, N, D, np.ones(D)) for i in range(6)],
    "a weak signal in noise": lambda: in_noise(2),
    "a wide signal in noise": lambda: in_noise(10),
    "huge": lambda: [1e30 * a for a in scene(0, 8)],
    "tiny": lambda: [1e-25 * a for a in scene(0, 8)],
    "wild scales": lambda: [a * 1e6 ** (i % 3) for i, a in enumerate(scene(0, 12))],
}


@pytest.mark.quick
@pytest.mark.parametrize("tolerance", [0.005, 0.0005])
@pytest.mark.parametrize("name", SEQUENCES)
def test_ordinary_input_meets_the_tolerance(key, route, name, tolerance):
    matrices = SEQUENCES[name]()
    results = lsketch.low_rank_each(key, iter(matrices), rank=RANK, tolerance=tolerance)
    values = excesses(matrices, list(results))
    assert values.mean() <= tolerance
    assert values.max() <= 3 * tolerance
    assert len(results.estimates) == len(matrices)
    assert max(results.estimates) <= tolerance


@on_routes("sketch")
def test_a_sketch_serves_similar_matrices_and_is_learned_again_after_a_cut(key, route):
    order = np.random.default_rng(0).permutation(N)
    shuffled = [a[order] for a in scene(1, 30)]
    results = lsketch.low_rank_each(key, scene(0, 30) + shuffled, rank=RANK, tolerance=0.001)
    list(itertools.islice(results, 30))
    before = results.learned
    assert results.refined <= 5
    list(results)
    assert before < results.learned <= results.refined <= 12


@on_routes("previous")
def test_the_vectors_of_a_similar_matrix_spare_the_iterations(key, route):
    results = lsketch.low_rank_each(key, scene(0, 30), rank=RANK, tolerance=0.001)
    list(results)
    assert results.refined <= 5


@on_routes("sketch")
def test_learning_stops_where_no_sketch_helps(key, route):
    results = lsketch.low_rank_each(key, (normal(i, N, D) for i in range(150)), rank=RANK)
    list(results)
    assert results.refined == 150
    assert 0 < results.learned <= 25


@on_routes("previous", "sketch")
def test_the_estimates_follow_the_true_excess(key, route):
    matrices = in_noise(10)
    results = lsketch.low_rank_each(key, matrices, rank=RANK, tolerance=0.02)
    assert 1 / 2 < excesses(matrices, list(results)).mean() / np.mean(results.estimates) < 2


def test_results_do_not_depend_on_timing_or_on_a_reused_buffer(key, route, monkeypatch):
    matrices = scene(0, 20) + scene(1, 20)
    expected = list(lsketch.low_rank_each(key, matrices, rank=RANK))
    solve, buffer = chains._Chain.solve, np.empty((N, D), np.float32)

    def slowly(self, batch):
        time.sleep(0.02 * (batch.start % 3))
        return solve(self, batch)

    def refill():
        for a in matrices:
            buffer[:] = a
            yield buffer

    monkeypatch.setattr(chains._Chain, "solve", slowly)
    found = list(lsketch.low_rank_each(key, refill(), rank=RANK))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("ending", ["drop", "close", "with", "error"])
def test_it_is_lazy_and_leaves_no_thread(key, route, ending):
    before, read, a = set(threading.enumerate()), [], scene(0, 1)[0]

    def endless():
        for index in itertools.count():
            read.append(index)
            yield a * np.nan if ending == "error" and index == 3 else a

    gc.disable()  # dropping it must be enough
    try:
        results = lsketch.low_rank_each(key, endless(), rank=RANK)
        assert read == []
        next(results), next(results), next(results)
        assert len(read) <= 10
        if ending == "close":
            results.close()
        elif ending == "with":
            with results as entered:
                next(entered)
        elif ending == "error":
            with pytest.raises(ValueError, match="Matrix 3 contains NaN"):
                next(results)
        else:
            del results
        assert set(threading.enumerate()) <= before
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda a: np.where(a == a.max(), np.nan, a), "contains NaN"),
        (lambda a: np.where(a == a.min(), np.inf, a), "contains NaN or infinity"),
        (lambda a: 1e300 * np.float64(a), "has a largest entry"),
        (lambda a: 1e-300 * np.float64(a), "has a largest entry"),
        (lambda a: a[0], "must be a non-empty matrix"),
        (lambda a: np.ma.masked_greater(a, 0), "has masked entries"),
    ],
)
def test_a_bad_matrix_is_refused_by_its_index_after_those_before_it(key, route, spoil, cause):
    for place in (0, 13):
        matrices, found = scene(0, 20), []
        matrices[place] = spoil(matrices[place])
        with pytest.raises(ValueError, match=f"Matrix {place} {cause}"):
            found.extend(lsketch.low_rank_each(key, matrices, rank=RANK))
        assert len(found) == place


def test_an_empty_sequence_and_bad_arguments(key):
    a = scene(0, 1)[0]
    assert list(lsketch.low_rank_each(key, [], rank=RANK)) == []
    with pytest.raises(ValueError, match="Matrix 1 is 100 x 150, but the first is 150 x 100"):
        list(lsketch.low_rank_each(key, [a, a.T], rank=RANK))
    with pytest.raises(ValueError, match="at most 100"):
        next(lsketch.low_rank_each(key, [a], rank=101))
    with pytest.raises(ValueError, match="above zero"):
        lsketch.low_rank_each(key, [a], rank=RANK, tolerance=0)
    with pytest.raises(ValueError, match=r"pass \[matrix\]"):
        lsketch.low_rank_each(key, a, rank=RANK)
    with pytest.raises(TypeError, match="random key"):
        lsketch.low_rank_each(0, [a], rank=RANK)


@on_routes("previous", "sketch")
def test_a_tolerance_out_of_reach_is_reported(key, route):
    a = with_spectrum(0, N, D, 1 - 1e-3 * np.arange(D))
    with pytest.warns(RuntimeWarning, match="Matrix 0 misses the tolerance"):
        list(lsketch.low_rank_each(key, [a, a], rank=RANK, tolerance=1e-10))


@on_routes("sketch")
def test_frames_of_bytes_are_sketched_along_their_scan_lines(key, route):
    # 101 rows make the last tile overlap the one before.
    wide = [np.uint8(128 + 50 * np.tile(a[:101], 30)) for a in scene(0, 14)]
    frames = [a.T for a in wide]
    assert adaptive.init(key, frames[0], rank=RANK).plan[1:4] == (101, 3000, True)
    results = lsketch.low_rank_each(key, frames, rank=RANK)
    assert excesses(frames, list(results)).max() <= 0.01
    assert results.refined <= 4
    assert results.learned > 0
    _, (factors, _) = jax.lax.scan(
        adaptive.update, adaptive.init(key, wide[0], rank=RANK), np.array(wide)
    )
    assert excesses(wide, unstacked(factors)).max() <= 0.01


def test_every_kind_of_matrix_in_one_sequence(key, route):
    matrices = [a * (np.abs(a) > 0.2) for a in scene(0, len(FORMS))]
    given = [form(a) for form, a in zip(FORMS.values(), matrices, strict=True)]
    assert excesses(matrices, list(lsketch.low_rank_each(key, given, rank=RANK))).max() <= 0.01


@on_routes("gram", "previous")
def test_sparse_matrices_with_repeated_entries_and_none(key, route):
    rng = np.random.default_rng(0)
    matrices = [
        scipy.sparse.coo_array((rng.normal(size=count), rng.integers(0, 60, (2, count))), (N, D))
        for count in (900, 0, 3, 900, 700)
    ]
    assert excesses(matrices, list(lsketch.low_rank_each(key, matrices, rank=RANK))).max() <= 0.01


@pytest.mark.parametrize(
    ("shape", "rank"), [((1, 1), 1), ((200, 6), 6), ((9, 30), 2), ((40, 45), 4)]
)
def test_matrices_too_small_to_sketch(key, shape, rank):
    matrices = normal(0, 5, *shape)
    results = lsketch.low_rank_each(key, matrices, rank=rank)
    assert excesses(matrices, list(results), rank).max() <= 0.01
    assert results.learned == 0


def test_float64_reaches_the_threads(key, route, x64):
    matrices = [1e9 + np.float64(a) for a in scene(0, 8)]
    for a, factors in zip(matrices, lsketch.low_rank_each(key, matrices, rank=RANK), strict=True):
        assert np.linalg.norm(a - rebuild(factors)) <= 1.01 * np.linalg.norm(a - truncate(a, RANK))


def test_update_is_the_body_of_a_scan_and_recovers_from_a_nan(key):
    matrices = np.array(scene(0, 8))
    state = adaptive.init(key, matrices[0], rank=RANK)
    matrices[3, 5, 5] = np.nan
    _, (factors, reports) = jax.lax.scan(adaptive.update, state, matrices)
    assert np.isnan(factors.s[3]).all()
    good = [0, 1, 2, 4, 5, 6, 7]
    each = [lsketch.solvers.LowRank(*(x[index] for x in factors)) for index in good]
    assert excesses(matrices[good], each).max() <= 0.01
    errors = [np.linalg.norm(a - rebuild(x)) for a, x in zip(matrices[good], each, strict=True)]
    np.testing.assert_allclose(np.asarray(reports.error)[good], errors, rtol=1e-3)
    assert reports.iterations[-1] == 0
    # A NaN left in the state would silence the signs of a missed direction.
    after_nan, _ = jax.lax.scan(adaptive.update, state, np.roll(matrices, 4, axis=0))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(after_nan))
    with pytest.raises(ValueError, match="contains NaN"):
        adaptive.update(state, matrices[3])
