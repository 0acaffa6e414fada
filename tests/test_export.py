"""The compiled functions lower for accelerators. Nothing is run on one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsketch
from lsketch import columns, learn, sketches
from lsketch.learn.position_search import _sweep
from lsketch.learn.scores import Bound
from tests.conventions import TRACEABLE

KEY, A = jax.random.key(0), np.ones((40, 10), np.float32)
SKETCH = lsketch.count_sketch(KEY, 12, 40)
BOTH = sketches.two_sided_sketch(KEY, SKETCH, lsketch.count_sketch(KEY, 6, 10))
BLOCKS = np.arange(40).reshape(5, 8)
FUNCTIONS = {
    "product": lambda a: SKETCH @ a,
    "fast_jl": lambda a: sketches.fast_jl_sketch(KEY, 8, 40) @ a,
    "low_rank": lambda a: lsketch.low_rank(SKETCH, a, rank=3, power_iterations=1).s,
    "two_sided": lambda a: lsketch.low_rank_two_sided(BOTH, a, rank=3).s,
    "update": lambda a: TRACEABLE["update"](jnp.tile(a, (2, 4))),
    "svd": lambda a: TRACEABLE["svd"](jnp.tile(a, (2, 4))),
    "kmeans": lambda a: lsketch.kmeans(KEY, SKETCH, a, clusters=3).cost,
    "regress": lambda a: lsketch.regress(SKETCH, a, a[:, 0]),
    "least_squares": lambda a: lsketch.least_squares(SKETCH, a, a[:, 0]).x,
    "ihs": lambda a: lsketch.ihs(KEY, SKETCH, a, a[:, 0], constraint=lsketch.l1_ball(1)).x,
    "frequent_directions": lambda a: lsketch.frequent_directions(a, size=4),
    "lp_regression": lambda a: columns.lp_regression(a[:, :3], a),
    "values": jax.grad(lambda a: learn.bound_loss(SKETCH, learn.Compressed(a, a[0]), rank=3)),
    "search": lambda a: _sweep(
        learn.Compressed(a[None], a[:1]),
        SKETCH,
        a[0, 0],
        np.int32([[0]]),
        a[:1, :1],
        BLOCKS,
        Bound(3),
        (),
    )[2],
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_with_no_call_to_the_cpu(name, platform):
    module = jax.export.export(jax.jit(FUNCTIONS[name]), platforms=[platform])(A).mlir_module()
    assert "stablehlo" in module
    assert "@lapack_" not in module
