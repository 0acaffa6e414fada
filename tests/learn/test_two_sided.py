import functools

import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch import TwoSidedSketch, count_sketch, learn_two_sided, low_rank_two_sided
from lsketch.learn.compression import compress_sides
from lsketch.learn.options import METHODS
from lsketch.learn.two_sided import two_sided_loss
from tests.reference import algorithm_2, assert_orthonormal, dense, normal, rebuild, truncate

N, D, RANK, SIZE = 50, 40, 2, 4
MATRICES = normal(0, N, 3) ** 3 @ normal(1, 30, 3, 3) @ normal(2, 3, D) ** 3 + normal(3, 30, N, D)
TRAINING, HELD_OUT = np.split(MATRICES, [20])


def learn(matrices=TRAINING, **options):
    options = {"rank": RANK, "size": SIZE, "steps": 200} | options
    return learn_two_sided(jax.random.key(0), matrices, **options)


def error(sketches, matrices=HELD_OUT):
    norm = np.linalg.norm
    solve = functools.partial(low_rank_two_sided, sketches, rank=RANK)
    return np.mean([norm(a - rebuild(solve(a))) - norm(a - truncate(a, RANK)) for a in matrices])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
def test_every_method_beats_random(method):
    sketches = learn(method=method)
    assert [part.shape for part in sketches.parts] == [(4, N), (4, D), (20, N), (20, D)]
    assert error(sketches) < 0.5 * error(learn(method="random"))


def test_all_four_sketches_are_trained():
    before, after = learn(method="values", steps=0), learn(method="values")
    for old, new in zip(before.parts, after.parts, strict=True):
        np.testing.assert_array_equal(old.positions, new.positions)
        assert not np.allclose(dense(old), dense(new))


def test_the_loss_is_exact_when_compression_loses_nothing(key):
    a = MATRICES[0, :, :12] / np.linalg.norm(MATRICES[0, :, :12], 2)
    sketches = learn([a], method="random")
    sides = jax.tree.map(lambda leaf: leaf[0], compress_sides(key, [a], SIZE, sides=2))
    expected = ((a - algorithm_2(sketches, a, RANK)) ** 2).sum() - (
        (a - truncate(a, RANK)) ** 2
    ).sum()
    assert two_sided_loss(sketches, sides, rank=RANK) == pytest.approx(expected, rel=1e-3)


ORDINARY = {
    "sparse": (list(map(scipy.sparse.csr_array, TRAINING)), HELD_OUT),
    "large_mean": (TRAINING + 300, HELD_OUT + 300),
    "zero_and_constant": ([0 * TRAINING[0], 1 + 0 * TRAINING[0], *TRAINING[2:]], HELD_OUT),
    "zero_rows": np.split(MATRICES * (np.arange(N) % 3 > 0)[:, None], [20]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_awkward_data_is_learned_from(name):
    training, held_out = ORDINARY[name]
    assert error(learn(training), held_out) < 0.5 * error(
        learn(training, method="random"), held_out
    )


def test_data_of_a_rank_below_k_is_solved_exactly():
    matrices = np.stack([truncate(a, 1) for a in TRAINING])
    assert error(learn(matrices), matrices) < 1e-2


@pytest.mark.parametrize("form", [iter, lambda few: map(scipy.sparse.csr_array, few)])
def test_a_clustered_pair_beats_a_random_one(form):
    pair = learn(form(TRAINING[:4]), method="cluster", size=(12, 10))
    assert pair.is_pair
    for side, shape in zip(pair.parts, [(12, N), (10, D)], strict=False):
        assert side.shape == shape
        assert_orthonormal(dense(side).T)
    keys = jax.random.split(jax.random.key(0))
    random = TwoSidedSketch(count_sketch(keys[0], 12, N), count_sketch(keys[1], 10, D))
    assert error(pair) < 0.5 * error(random)


def test_a_pair_from_many_matrices_with_a_bucket_for_every_column():
    assert error(learn(method="cluster", size=(12, D + 5))) < 1e-2


def test_bad_input():
    with pytest.raises(ValueError, match="takes one size for both sides"):
        learn(size=(4, 5))
    with pytest.raises(ValueError, match="one number, or two"):
        learn(method="cluster", size=(4, 5, 6))
    with pytest.raises(ValueError, match="above the sketch's size 1"):
        learn(method="cluster", size=(12, 1))
    with pytest.raises(ValueError, match="matrix 1 has 39 columns, but the first has 40"):
        learn([TRAINING[0], TRAINING[1, :, 1:]])
    with pytest.raises(ValueError, match="Unknown method"):
        learn(method="best")
