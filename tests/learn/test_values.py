import numpy as np
import optax
import pytest

from lsketch import count_sketch
from lsketch.learn import train_values
from tests.reference import normal

pytestmark = pytest.mark.quick

TARGETS = normal(0, 6, 1, 10)


def distance(sketch, target):
    return ((sketch.values - target) ** 2).sum()


@pytest.mark.parametrize("optimizer", [None, optax.sgd(1.0), optax.lbfgs()])
def test_reaches_a_known_minimum(key, optimizer):
    start = count_sketch(key, 3, 10)
    sketch = train_values(key, start, TARGETS, distance, steps=200, optimizer=optimizer)
    np.testing.assert_allclose(sketch.values, TARGETS.mean(axis=0), atol=2e-3)
    np.testing.assert_array_equal(sketch.positions, start.positions)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_loss_does_not_matter(key, scale):
    sketch = train_values(
        key, count_sketch(key, 3, 10), TARGETS, lambda *x: scale * distance(*x), steps=200
    )
    np.testing.assert_allclose(sketch.values, TARGETS.mean(axis=0), atol=2e-3)


def test_small_batches_see_every_example(key):
    sketch = train_values(key, count_sketch(key, 3, 10), TARGETS, distance, batch_size=2)
    np.testing.assert_allclose(sketch.values, TARGETS.mean(axis=0), atol=0.15)


def test_the_callback_gets_every_step_and_the_unscaled_loss(key):
    start, history = count_sketch(key, 3, 10), []
    train_values(key, start, TARGETS, distance, steps=33, callback=history.append)
    assert [report[:3] for report in history] == [("values", step, 33) for step in range(1, 34)]
    assert history[0].loss == pytest.approx(np.mean([distance(start, t) for t in TARGETS]))


def test_divergence_is_reported(key):
    with pytest.raises(FloatingPointError, match="learning rate"):
        train_values(key, count_sketch(key, 3, 10), TARGETS, distance, optimizer=optax.sgd(1e9))
