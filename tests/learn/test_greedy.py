import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsketch import count_sketch, learn_low_rank
from lsketch.io import spiked_covariance, zipfian
from lsketch.learn import bound_loss, compress, greedy_low_rank, greedy_placement
from tests import reference
from tests.reference import dense, mean_excess, normal

N, D, SIZE, RANK = 16, 9, 4, 2
LOSS = functools.partial(bound_loss, rank=RANK)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"weights": "grid"}, {"nonzeros": 2}], ids=str)
def test_the_fast_form_picks_what_the_general_form_picks(key, seed, options):
    data = compress(key, normal(seed, 3, N, D, dtype=float), size=SIZE)
    options = options | {"size": SIZE, "order": np.random.default_rng(seed).permutation(N)}
    fast, general = (
        greedy_low_rank(data, rank=RANK, **options),
        greedy_placement(data, LOSS, **options),
    )
    np.testing.assert_array_equal(fast.positions, general.positions)
    np.testing.assert_array_equal(fast.values, general.values)


@pytest.mark.parametrize("seed", range(3))
def test_each_choice_is_the_best_by_brute_force(key, seed):
    matrices = [a / np.linalg.norm(a, 2) for a in normal(seed, 3, N, D)]
    data = compress(key, matrices, size=SIZE)
    final = dense(greedy_low_rank(data, rank=RANK, size=SIZE, order=np.arange(N)))

    def loss(row, column):
        matrix = np.c_[final[:, :row], column, np.zeros((SIZE, N - row - 1))]
        return sum(reference.bound_loss(matrix, a, RANK) for a in matrices)

    for row in range(N):
        best = min(loss(row, column) for column in np.r_[np.eye(SIZE), -np.eye(SIZE)])
        assert loss(row, final[:, row]) <= best + 1e-3


@pytest.mark.usefixtures("x64")
def test_algorithm_3_as_printed_makes_the_best_choices_by_brute_force(key):
    matrices = [a / np.linalg.norm(a, 2) for a in normal(0, 3, N, D, dtype=float)]
    options = {"rank": RANK, "size": SIZE, "method": "greedy", "order": "index", "steps": 0}
    final = dense(learn_low_rank(key, matrices, greedy_loss="exact", **options))

    def objective(row, column):
        matrix = np.c_[final[:, :row], column, np.zeros((SIZE, N - row - 1))]
        return sum(((a - reference.algorithm_1(matrix, a, RANK)) ** 2).sum() for a in matrices)

    for row in range(N):
        best = min(objective(row, column) for column in np.r_[np.eye(SIZE), -np.eye(SIZE)])
        assert objective(row, final[:, row]) <= best + 1e-6
    assert (final != dense(learn_low_rank(key, matrices, **options))).any()


def test_the_general_form_takes_any_loss():
    def imbalance(sketch, sizes):
        return ((sketch @ sizes) ** 2).sum()

    sizes, history = jnp.array([[5.0, 4, 3, 2, 1, 1]]), []
    sketch = greedy_placement(
        sizes, imbalance, size=2, order=np.arange(6), weights=[1], callback=history.append
    )
    assert (sketch @ sizes[0]).tolist() == [8, 8]
    assert history == [("greedy", 6, 6, 128)]


GENERATORS = {
    "spiked": lambda key: spiked_covariance(key, 12, 60, 400, heavy=4, norm=8),
    "zipfian": lambda key: zipfian(key, 12, 60, 64),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", GENERATORS)
def test_theorem_4_5(name, seed):
    key = jax.random.key(seed)
    training, held_out = np.split(np.asarray(GENERATORS[name](key)), [8])
    heavy = np.argsort(-np.linalg.norm(training[0], axis=1))[:4]
    sketch = learn_low_rank(key, training, rank=8, size=8, method="greedy", steps=0)
    positions = np.asarray(sketch.positions[0])
    assert np.bincount(positions)[positions[heavy]].tolist() == [1] * 4
    random = [mean_excess(count_sketch(k, 8, 60), held_out, 8) for k in jax.random.split(key, 5)]
    assert mean_excess(sketch, held_out, 8) < 0.5 * np.mean(random)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": np.zeros(N, int)}, "each row once"),
        ({"order": np.arange(N - 1)}, "15 entries"),
        ({"weights": "all"}, "use one of 'signs'"),
        ({"weights": [0.0]}, "not all of them zero"),
        ({"weights": [np.nan]}, "NaN"),
    ],
)
def test_bad_options(key, options, message):
    data = compress(key, normal(0, 3, N, D), size=SIZE)
    with pytest.raises(ValueError, match=message):
        greedy_low_rank(data, rank=RANK, size=SIZE, **{"order": np.arange(N)} | options)


def test_a_loss_that_is_not_finite_is_reported():
    with pytest.raises(FloatingPointError, match="must be finite"):
        greedy_placement(np.ones((1, 3)), lambda s, x: x.sum() * jnp.nan, size=2, order=[0, 1, 2])
