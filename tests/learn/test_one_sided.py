import functools
import io
import sys
import weakref

import jax
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.sparse

from lsketch import DenseSketch, SparseSketch, learn_low_rank, low_rank
from lsketch.learn.options import METHODS
from lsketch.runtime import progress_bar
from tests.reference import dense, mean_excess, rebuild, similar_matrices, truncate

RANK, SIZE = 4, 8
TRAINING, HELD_OUT = np.split(similar_matrices(0, 30), [20])
LEARNED = [method for method in METHODS if method != "random"]


def learn(matrices=TRAINING, seed=0, **options):
    return learn_low_rank(jax.random.key(seed), matrices, **{"rank": RANK, "size": SIZE} | options)


@functools.cache
def error_of(method, **options):
    return mean_excess(learn(method=method, **options), HELD_OUT, RANK)


def test_methods_rank_as_expected_on_held_out_matrices():
    assert error_of("values") < 0.5 * error_of("random")
    assert error_of("inner_product") < 0.5 * error_of("random")
    assert error_of("search") < 0.8 * min(error_of("values"), error_of("inner_product"))
    assert error_of("dense") < error_of("search")


def test_a_second_nonzero_lowers_the_error():
    assert error_of("search", nonzeros=2) < error_of("search")


def test_the_exact_loss_trains_as_well_as_the_bound():
    assert error_of("values", loss="exact") < 1.1 * error_of("values")


@pytest.mark.parametrize("method", METHODS)
def test_kind_shape_and_repeatability(method):
    sketch = learn(method=method)
    assert isinstance(sketch, DenseSketch if method == "dense" else SparseSketch)
    assert (sketch.shape, sketch.dtype) == ((SIZE, 60), np.float32)
    np.testing.assert_array_equal(dense(sketch), dense(learn(method=method)))
    assert not np.array_equal(dense(sketch), dense(learn(method=method, seed=1)))


@pytest.mark.parametrize("method", ["random", "inner_product"])
def test_nonzeros_start_in_distinct_buckets(method):
    sketch = learn(method=method, nonzeros=3, steps=0)
    assert sketch.shape == (SIZE, 60)
    assert (np.diff(sketch.positions, axis=0) > 0).all()


def test_dense_matches_its_definition():
    tops = np.hstack([np.linalg.svd(a)[0][:, :RANK] for a in TRAINING])
    expected = np.linalg.svd(tops)[0][:, :RANK]
    assert (
        scipy.linalg.subspace_angles(dense(learn(method="dense"))[:RANK].T, expected).max() < 0.01
    )


def each(change):
    """Applies `change` to the training and the held-out matrices."""
    return lambda: ([change(a) for a in TRAINING], [change(a) for a in HELD_OUT])


def mixed_in(*extra):
    return lambda: ([*extra, *TRAINING[len(extra) :]], HELD_OUT)


ORDINARY = {
    "uint8": each(lambda a: np.clip(128 + 12 * a, 0, 255).astype(np.uint8)),
    "uint16": each(lambda a: (40_000 + 1000 * a).astype(np.uint16)),
    "float16": each(lambda a: (1000 * a).astype(np.float16)),
    "zero_rows": each(lambda a: a * (np.arange(60) % 3 > 0)[:, None]),
    "huge": each(lambda a: a * np.float32(1e30)),
    "tiny": each(lambda a: a * np.float32(1e-28)),
    "large_mean": each(lambda a: a + np.float32(1000)),
    "a_zero_matrix": mixed_in(np.zeros((60, 30))),
    "constant_matrices": mixed_in(np.full((60, 30), 3.0), np.full((60, 30), -1.0)),
    "other_widths": mixed_in(TRAINING[0][:, :2], np.hstack(TRAINING[:2])),
    "sparse": lambda: ([scipy.sparse.csr_array(a) for a in TRAINING], HELD_OUT),
    "repeated": lambda: ([TRAINING[0]] * 20, TRAINING[:1]),
    "one_matrix": lambda: (TRAINING[:1], TRAINING[:1]),
}


# These differ only until `TrainingSet` has cast and scaled them, which all methods share.
ALIKE_ONCE_READ = ("uint8", "float16", "huge", "tiny")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name in ORDINARY
        for method in (["inner_product"] if name in ALIKE_ONCE_READ else LEARNED)
    ],
)
def test_awkward_data_is_learned_from(name, method):
    training, held_out = ORDINARY[name]()
    learned, random = (
        mean_excess(learn(training, method=m), held_out, RANK) for m in (method, "random")
    )
    assert learned < (0.2 if method in ("search", "dense") else 0.8) * random


EXACTLY_SOLVABLE = {
    "all_zero": 0 * TRAINING,
    "constant": np.ones_like(TRAINING),
    "rank_below_k": np.stack([truncate(a, 2) for a in TRAINING]),
    "fewer_columns_than_size": TRAINING[:, :, :6],
    "fewer_rows_than_size": TRAINING[:, :6],
}


@pytest.mark.slow
@pytest.mark.parametrize("method", LEARNED)
@pytest.mark.parametrize("name", EXACTLY_SOLVABLE)
def test_data_that_the_sketch_can_hold_is_solved_exactly(name, method):
    matrices = EXACTLY_SOLVABLE[name]
    result = low_rank(learn(matrices, method=method), matrices[0], rank=RANK)
    np.testing.assert_allclose(rebuild(result), truncate(matrices[0], RANK), atol=2e-4)


@pytest.mark.parametrize("method", ["values", "inner_product", "search"])
def test_rows_that_training_never_saw_stay_in_the_sketch(method):
    sketch = learn(ORDINARY["zero_rows"]()[0], method=method)
    assert np.abs(sketch.values[0, ::3]).min() > 0.01


def test_matrices_weigh_the_same_at_any_scale():
    scales = (2.0 ** np.arange(-40, 40, 4)).astype(np.float32)[:, None, None]
    np.testing.assert_array_equal(dense(learn(TRAINING * scales)), dense(learn()))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", LEARNED)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sketch_has_the_precision_of_the_data(method, dtype):
    sketch = learn(TRAINING.astype(dtype), method=method)
    assert sketch.dtype == dtype
    assert mean_excess(sketch, HELD_OUT, RANK) < 0.5 * error_of("random")


@pytest.mark.parametrize("method", METHODS)
def test_matrices_are_read_once_and_let_go(method):
    alive = []

    def matrices():
        for a in TRAINING:
            assert sum(ref() is not None for ref in alive) <= 1
            copy = a.copy()
            alive.append(weakref.ref(copy))
            yield copy

    learn(matrices(), method=method)
    assert len(alive) == len(TRAINING)


def test_the_callers_optimiser_is_used():
    frozen = learn(method="values", optimizer=optax.sgd(0.0), steps=3)
    np.testing.assert_array_equal(dense(frozen), dense(learn(method="random")))


def test_the_callback_gives_the_loss_history():
    history = []
    learn(sweeps=3, steps=30, callback=history.append)
    assert [report.stage for report in history] == ["search"] * 3 + ["values"] * 30
    assert history[2].loss < history[0].loss


@pytest.mark.parametrize(
    ("is_terminal", "wanted", "is_drawn"),
    [(True, True, True), (True, False, False), (False, True, False)],
)
def test_progress_bars_are_drawn_only_on_a_terminal(monkeypatch, is_terminal, wanted, is_drawn):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress_bar, "_DELAY_SECONDS", 0)
    learn(progress=wanted)
    assert [stage in screen.getvalue() for stage in ("read", "search", "values")] == [is_drawn] * 3


def test_learning_again_compiles_nothing(count_compilations):
    learn()
    assert count_compilations(lambda: learn(TRAINING[::-1].copy(), seed=1)) == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("matrices", "error", "message"),
    [
        ([], ValueError, "empty"),
        (np.ones((0, 60, 30)), ValueError, "empty"),
        ([TRAINING[0], TRAINING[1] * np.nan], ValueError, "matrix 1 contains NaN or infinity"),
        ([scipy.sparse.csr_array([[np.inf]])], ValueError, "matrix 0 contains NaN or infinity"),
        ([TRAINING[0], TRAINING[1][:50]], ValueError, "matrix 1 has 50 rows, but the first has 60"),
        (TRAINING.astype(complex), TypeError, "complex"),
        (TRAINING[0], ValueError, r"pass \[matrix\]"),
        (TRAINING[None], ValueError, "two axes"),
        (TRAINING[:, :, :3], ValueError, "rank of at most 3"),
        ("frames.npy", TypeError, "sequence of matrices"),
    ],
)
def test_bad_matrices(method, matrices, error, message):
    with pytest.raises(error, match=message):
        learn(matrices, method=method)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": SIZE + 1}, ValueError, "above the sketch's size"),
        ({"size": 0}, ValueError, "size must be at least 1"),
        ({"method": "best"}, ValueError, "use one of 'random'"),
        ({"loss": "l1"}, ValueError, "use one of 'bound'"),
        ({"nonzeros": SIZE + 1}, ValueError, "nonzeros"),
        ({"nonzeros": 2, "method": "dense"}, ValueError, "sparse sketches"),
        ({"steps": -1}, ValueError, "steps must be at least 0"),
        ({"sweeps": 1.5}, TypeError, "sweeps must be an integer"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
    ],
)
def test_bad_options_are_refused_before_any_matrix_is_read(options, error, message):
    with pytest.raises(error, match=message):
        learn((pytest.fail("read") for _ in range(1)), **options)


def test_effort_multiplies_the_sweeps_and_the_steps(key):
    def last_steps(**options):
        reports = []
        learn_low_rank(key, TRAINING, rank=RANK, size=SIZE, callback=reports.append, **options)
        return {report.stage: report.step for report in reports}

    assert last_steps(effort=2) == {stage: 2 * step for stage, step in last_steps().items()}
