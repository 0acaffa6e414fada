import jax
import numpy as np
import pytest
import scipy.stats

from lsketch.sketches import count_sketch, gaussian_sketch
from lsketch.sketches.leverage import ridge_leverage_scores
from tests.reference import normal, truncate

pytestmark = pytest.mark.quick


def test_count_sketch_draws_buckets_and_signs_uniformly(key):
    sketch = count_sketch(key, 7, 14_000)
    assert sketch.positions.dtype == np.int32
    assert set(np.unique(sketch.values)) == {-1, 1}
    cells = np.bincount(np.ravel(2 * sketch.positions + (sketch.values > 0)), minlength=14)
    assert scipy.stats.chisquare(cells).pvalue > 1e-3


@pytest.mark.parametrize("draw", [count_sketch, gaussian_sketch])
def test_squared_norms_are_kept_in_expectation(key, draw):
    x = normal(0, 50) + 1
    norms = jax.vmap(lambda k: ((draw(k, 8, 50) @ x) ** 2).sum())(jax.random.split(key, 4000))
    # The variance of one draw is at most 2 / size, relative; allow four standard errors.
    assert norms.mean() / (x**2).sum() == pytest.approx(1, abs=4 * np.sqrt(2 / 8 / 4000))


@pytest.mark.parametrize("draw", [count_sketch, gaussian_sketch])
def test_bad_input(key, draw):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        draw(0, 4, 10)
    with pytest.raises(ValueError, match="size must be at least 1"):
        draw(key, 0, 10)
    with pytest.raises(TypeError, match="n must be an integer"):
        draw(key, 4, 10.0)


def test_ridge_leverage_scores_match_their_definition():
    a = normal(0, 30, 8).astype(float) * np.geomspace(1, 0.01, 8)
    ridge = ((a - truncate(a, 3)) ** 2).sum() / 3
    expected = np.diag(a @ np.linalg.solve(a.T @ a + ridge * np.eye(8), a.T))
    np.testing.assert_allclose(ridge_leverage_scores(a, 3), expected, rtol=1e-4)
