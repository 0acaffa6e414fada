import jax
import numpy as np
import optax
import pytest
import xarray
from flax import nnx

import lsketch
from lsketch.nn import SketchLayer
from tests.reference import dense, rebuild, similar_matrices, truncate

pytestmark = pytest.mark.quick

STACK = similar_matrices(0, 12, height=40, width=20)
SKETCH = lsketch.count_sketch(jax.random.key(0), 4, 40)


def test_it_multiplies_a_batch_and_only_its_values_are_parameters():
    layer = SketchLayer(SKETCH)
    batch = STACK.reshape(3, 4, 40, 20)
    np.testing.assert_allclose(
        layer(xarray.DataArray(batch)), dense(SKETCH) @ batch, rtol=1e-4, atol=1e-4
    )
    assert [x.shape for x in jax.tree.leaves(nnx.state(layer, nnx.Param))] == [(1, 40)]


def test_training_through_low_rank_gives_a_better_sketch_that_saves(tmp_path):
    layer = SketchLayer(SKETCH)
    optimizer = nnx.Optimizer(layer, optax.adam(0.05), wrt=nnx.Param)

    def loss(layer):
        return -jax.vmap(lambda a: lsketch.low_rank(layer.sketch, a, rank=3).s ** 2)(
            STACK[:8]
        ).sum()

    @nnx.jit
    def step(layer, optimizer):
        optimizer.update(layer, nnx.grad(loss)(layer))

    for _ in range(60):
        step(layer, optimizer)
    lsketch.save(tmp_path / "sketch.npz", layer.sketch)
    trained = lsketch.load(tmp_path / "sketch.npz")
    np.testing.assert_array_equal(trained.positions, SKETCH.positions)
    best = sum(np.linalg.norm(a - truncate(a, 3)) for a in STACK[8:])
    before, after = (
        sum(np.linalg.norm(a - rebuild(lsketch.low_rank(sketch, a, rank=3))) for a in STACK[8:])
        for sketch in (SKETCH, trained)
    )
    assert after - best < (before - best) / 2


def test_it_refuses_a_dense_sketch():
    with pytest.raises(TypeError, match="takes a SparseSketch"):
        SketchLayer(lsketch.DenseSketch(np.eye(3)))
