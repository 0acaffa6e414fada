import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsketch import SparseSketch
from lsketch.learn import compress_systems, embedding_loss, greedy_placement, regression_loss
from lsketch.learn.greedy import InClosedForm, greedy_sketch
from lsketch.learn.options import LearningOptions
from lsketch.learn.system_scores import SystemLoss
from tests.reference import dense, finite_differences, normal

N, SIZE = 20, 5
SHAPES = {"tall": (3, 2), "wide": (9, 2), "embedding": (3, 0)}
pytestmark = pytest.mark.usefixtures("x64")


def case(kind, seed):
    """A sketch, a compressed system, and its loss in NumPy as a function of a sketch's matrix."""
    d, responses = SHAPES[kind]
    a, b = normal(seed, N, d, dtype=float), normal(seed + 1, N, responses, dtype=float)
    data = compress_systems(jax.random.key(0), [a], [b] if responses else None, size=SIZE)
    sketch = SparseSketch(np.arange(N)[None] % SIZE, normal(seed + 2, 1, N, dtype=float), SIZE)

    def residual(basis):
        return ((basis @ np.linalg.lstsq(basis, b)[0] - b) ** 2).sum()

    def loss(s):
        if not responses:
            whitened = a @ np.linalg.inv(np.linalg.qr(s @ a)[1])
            return ((whitened.T @ whitened - np.eye(d)) ** 2).sum()
        excess = ((a @ np.linalg.lstsq(s @ a, s @ b)[0] - b) ** 2).sum() - residual(a)
        return excess / residual(np.linalg.svd(a, full_matrices=False)[0][:, :SIZE])

    return sketch, jax.tree.map(lambda leaf: leaf[0], data), loss


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", SHAPES)
def test_scores_match_brute_force(kind, seed):
    sketch, system, loss = case(kind, seed)
    objective, trial = SystemLoss(False), normal(seed + 3, N, SIZE, dtype=float)
    fit = objective.fit(sketch @ system.rows, system)
    curves = objective.curves(fit, system.rows, sketch.positions[0], sketch.values[0])
    matrix = dense(sketch)

    def brute_force(row, bucket, value):
        moved = matrix.copy()
        moved[:, row] = value * (np.arange(SIZE) == bucket)
        return loss(matrix) - loss(moved)

    expected = np.vectorize(brute_force)(*np.indices((N, SIZE)), trial)
    np.testing.assert_allclose(curves.at(jnp.asarray(trial)), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", SHAPES)
def test_losses_and_gradients_match_numpy(kind):
    sketch, system, squared = case(kind, 0)
    ours, power = (embedding_loss, 0.5) if kind == "embedding" else (regression_loss, 1)

    def expected(values):
        return squared(dense(sketch.replace(values=values))) ** power

    value, gradient = jax.value_and_grad(lambda v: ours(sketch.replace(values=v), system))(
        sketch.values
    )
    assert value == pytest.approx(expected(sketch.values), rel=1e-5)
    np.testing.assert_allclose(
        gradient, finite_differences(expected, sketch.values), rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("d", [3, 9])
def test_fast_greedy_picks_what_the_general_form_picks(key, d):
    data = compress_systems(
        key, normal(0, 4, N, d, dtype=float), normal(1, 4, N, dtype=float), size=SIZE
    )
    scorer = InClosedForm(SystemLoss(False))
    fast = greedy_sketch(scorer, data, np.arange(N), LearningOptions(size=SIZE))
    general = greedy_placement(data, regression_loss, size=SIZE, order=np.arange(N))
    np.testing.assert_array_equal(dense(fast), dense(general))
