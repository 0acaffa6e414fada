import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsketch import SparseSketch, count_sketch
from lsketch.learn import compress, search_positions
from lsketch.learn.scores import Bound, best_values
from tests.reference import bound_loss, dense, mean_excess, normal, similar_matrices, with_spectrum

N, D, SIZE, RANK = 14, 9, 4, 2
PLACEMENTS = {
    "even": np.arange(N) % SIZE,
    "an_empty_bucket": np.arange(N) % (SIZE - 1),
    "a_row_alone": np.r_[SIZE - 1, np.arange(N - 1) % (SIZE - 1)],
}


def scored(a, positions, values):
    """The gain curves of all rows, and the same gain by brute force."""
    data = compress(jax.random.key(0), [a], size=SIZE)
    sketch = SparseSketch(positions[None], values[None], SIZE)
    fit = Bound(RANK).fit(sketch @ data.rows[0], jnp.diag(data.spectrum[0, :RANK]))
    curves = Bound(RANK).curves(fit, data.rows[0], sketch.positions[0], sketch.values[0])
    a, matrix = a.astype(float) / np.linalg.norm(a, 2), dense(sketch)

    def brute_force(row, bucket, value):
        moved = matrix.copy()
        moved[:, row] = value * (np.arange(SIZE) == bucket)
        return bound_loss(matrix, a, RANK) - bound_loss(moved, a, RANK)

    return curves, np.vectorize(brute_force)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("placement", "seed"), list(itertools.product(PLACEMENTS, range(2))))
def test_scores_match_brute_force(placement, seed):
    a, values = normal(seed, N, D, dtype=float), normal(seed + 9, N, dtype=float)
    a[5] = 0
    curves, brute_force = scored(a, PLACEMENTS[placement], values)
    trial = normal(seed + 20, N, SIZE, dtype=float)
    expected = brute_force(*np.indices((N, SIZE)), trial)
    # Emptying a bucket is 0 / 0 without the ridge, and the search never relies on its score.
    rows = slice(1 if placement == "a_row_alone" else 0, None)
    np.testing.assert_allclose(curves.at(trial)[rows], expected[rows], atol=1e-9)


@pytest.mark.parametrize("mean", [0, 300])
def test_scores_hold_in_float32_on_a_steep_spectrum_and_a_large_mean(mean):
    a = with_spectrum(0, N, D, 0.4 ** np.arange(D)) + np.float32(mean) / 10
    curves, brute_force = scored(a, PLACEMENTS["even"], normal(1, N))
    trial = normal(2, N, SIZE)
    expected = brute_force(*np.indices((N, SIZE)), trial)
    np.testing.assert_allclose(curves.at(trial), expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("placement", ["even", "an_empty_bucket"])
def test_the_closed_form_value_beats_a_fine_grid_on_one_matrix(placement):
    curves, _ = scored(
        normal(0, N, D, dtype=float), PLACEMENTS[placement], normal(1, N, dtype=float)
    )
    best = best_values(jax.tree.map(lambda x: x[None], curves), limit=1e6)
    on_grid = jax.vmap(curves.at)(jnp.linspace(-30, 30, 2000)).max(axis=0)
    assert (curves.at(best) >= on_grid - 1e-6).all()


def test_the_loss_never_rises_in_the_last_quarter_when_the_batch_is_the_whole_set(key):
    matrices = similar_matrices(0, 16)
    data, history = compress(key, matrices, size=8), []
    start = count_sketch(key, 8, 60)
    sketch = search_positions(key, start, data, rank=4, sweeps=20, callback=history.append)
    losses = np.array([report.loss for report in history])
    assert [report.step for report in history] == list(range(1, 21))
    assert (np.diff(losses[14:]) <= 1e-3 * losses[15:]).all()  # the weights are equal by then
    assert mean_excess(sketch, matrices, 4) < 0.1 * mean_excess(start, matrices, 4)


def test_moves_that_overshoot_together_are_taken_back(key):
    # Equal rows all want the same move. A run of one sweep weighs all matrices alike.
    data, history = compress(key, similar_matrices(0, 16)[:, np.arange(60) % 12], size=8), []
    sketch = count_sketch(key, 8, 60)
    for run_key in jax.random.split(key, 12):
        sketch = search_positions(run_key, sketch, data, rank=4, sweeps=1, callback=history.append)
    losses = np.array([report.loss for report in history])
    assert (np.diff(losses) <= 0.05 * losses[1:]).all()


@pytest.mark.parametrize("seed", range(3))
def test_heavy_rows_get_buckets_of_their_own(seed):
    key, heavy = jax.random.key(seed), np.arange(0, 60, 10)
    matrices = normal(seed, 20, 60, 30)
    matrices[:, heavy] *= 30
    start = SparseSketch(np.zeros((1, 60), int), np.ones((1, 60)), 8)  # the worst there is
    sketch = search_positions(key, start, compress(key, matrices, size=8), rank=6)
    assert len(set(sketch.positions[0, heavy].tolist())) == len(heavy)
    assert mean_excess(sketch, matrices, 6) < 0.02
