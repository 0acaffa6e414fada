import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from lsketch import (
    DenseSketch,
    approx_check,
    count_sketch,
    learn_low_rank,
    low_rank,
    low_rank_two_sided,
    mixed_sketch,
    regress,
)
from lsketch.sketches import two_sided_sketch
from tests.reference import FORMS, algorithm_1, dense, normal, rebuild, similar_matrices

N, D, RANK, SIZE = 300, 200, 4, 8
MATRICES = similar_matrices(0, 9, N, D)


@functools.cache
def learned():
    return learn_low_rank(jax.random.key(0), MATRICES[:8], rank=RANK, size=SIZE, sweeps=6, steps=0)


@functools.cache
def blind_spot():
    return scipy.linalg.null_space(dense(learned()))


def defeating(seed, strength=1.0):
    """A matrix whose signal the learned sketch maps to zero, on one that it does well on."""
    signal = blind_spot() @ normal(seed, N - SIZE, RANK) @ normal(seed + 1, RANK, D)
    return (MATRICES[8] + strength * signal).astype(np.float32)


def cost(a, solution):
    return np.linalg.norm(a - rebuild(solution))


@pytest.mark.parametrize("seed", range(20))
def test_a_mixed_sketch_is_never_worse_than_either_part(seed):
    a, mixed = defeating(seed, 3.0 ** (seed % 4 - 1)), mixed_sketch(jax.random.key(seed), learned())
    np.testing.assert_array_equal(dense(mixed)[:SIZE], dense(learned()))
    own, random = (np.linalg.norm(a - algorithm_1(s, a, RANK)) for s in np.split(dense(mixed), 2))
    assert cost(a, low_rank(mixed, a, rank=RANK)) <= min(own, random) * (1 + 1e-5)
    assert seed % 4 < 3 or own > 2 * random


def test_mixing_a_dense_sketch_and_choosing_the_size(key):
    assert mixed_sketch(key, DenseSketch(normal(0, 3, N)), size=5).shape == (8, N)


def test_approx_check_is_within_a_tenth_of_the_better_sketch():
    probes = 128  # with as many probes as rows and columns, the costs would be exact
    # The strengths pass through the point where the two sketches are equally good.
    close, wins = 0, 0
    for seed, strength in enumerate(np.geomspace(0.02, 5, 100)):
        a, (key, other) = defeating(seed, strength), jax.random.split(jax.random.key(seed))
        random = count_sketch(other, SIZE, N)
        checked = approx_check(
            key, low_rank, learned(), a, rank=RANK, fallback=random, probes=probes
        )
        costs = [np.linalg.norm(a - algorithm_1(dense(s), a, RANK)) for s in (random, learned())]
        assert cost(a, checked.solution) == pytest.approx(costs[int(checked.learned_won)], rel=1e-3)
        close += cost(a, checked.solution) <= 1.1 * min(costs)
        wins += bool(checked.learned_won)
    assert close >= 95
    assert 10 < wins < 90


@pytest.mark.parametrize("form", ["numpy", "column_major", "jax", "csr_array", "bcoo"])
def test_approx_check_reports_the_winner_and_the_costs(key, form):
    for a, should_win in [(MATRICES[8], True), (defeating(0, 5), False)]:
        checked = approx_check(key, low_rank, learned(), FORMS[form](a), rank=RANK, probes=150)
        assert checked.learned_won == should_win
        estimate = min(checked.learned_cost, checked.random_cost)
        assert estimate == pytest.approx(cost(a, checked.solution), rel=0.15)


def test_approx_check_under_jit_and_vmap_never_forms_the_residual(key):
    sketch = learned()
    check = jax.jit(lambda a: approx_check(key, low_rank, sketch, a, rank=RANK, probes=64))
    batch = jnp.stack([MATRICES[8], defeating(0, 5), 1e25 * MATRICES[8]])
    assert jax.vmap(check)(batch).learned_won.tolist() == [True, False, True]
    lines = check.lower(batch[0]).as_text().splitlines()
    assert not any("dot_general" in line and f"-> tensor<{N}x{D}x" in line for line in lines)


def test_approx_check_with_an_objective_of_ones_own(key):
    def row_basis(sketch, a):
        return {"basis": jnp.linalg.qr((sketch @ a).T)[0]}

    def residual(solution, a):
        return a @ solution["basis"], solution["basis"].T, a

    a = defeating(0, 5)
    checked = approx_check(key, row_basis, learned(), a, residual=residual)
    basis = checked.solution["basis"]
    assert not checked.learned_won
    assert checked.random_cost == pytest.approx(np.linalg.norm(a - a @ basis @ basis.T), rel=1e-3)
    with pytest.raises(TypeError, match="pass residual="):
        approx_check(key, row_basis, learned(), a)
    with pytest.raises(ValueError, match="not defined for the shapes"):
        approx_check(key, row_basis, learned(), a, residual=lambda _, a: (a, a, a))


def test_a_solution_with_a_nan_never_wins(key):
    good = DenseSketch(normal(0, SIZE, N))
    bad = jax.tree.map(lambda x: x * np.nan, good)

    @jax.jit  # outside jit, the solver would refuse the sketch
    def learned_won(sketch, rival):
        a = MATRICES[8]
        return approx_check(key, regress, sketch, a[:, :2], a[:, 2], fallback=rival).learned_won

    assert learned_won(good, bad)
    assert not learned_won(bad, good)


def test_both_guards_rescue_a_two_sided_sketch(key):
    sketches, a = two_sided_sketch(key, learned(), count_sketch(key, SIZE, D)), defeating(0, 5)
    unguarded = cost(a, low_rank_two_sided(sketches, a, rank=RANK))
    mixed = mixed_sketch(key, sketches)
    assert [part.shape[0] for part in mixed.parts] == [16, 16, 80, 80]
    assert cost(a, low_rank_two_sided(mixed, a, rank=RANK)) < 0.3 * unguarded
    checked = approx_check(key, low_rank_two_sided, sketches, a, rank=RANK)
    assert cost(a, checked.solution) < 0.3 * unguarded


def test_bad_input(key):
    with pytest.raises(TypeError, match="the order is"):
        approx_check(key, learned(), MATRICES[8], rank=RANK)
    with pytest.raises(ValueError, match="NaN"):
        approx_check(key, low_rank, learned(), MATRICES[8] * np.nan, rank=RANK)
    with pytest.raises(TypeError, match="Expected a Sketch"):
        mixed_sketch(key, dense(learned()))
