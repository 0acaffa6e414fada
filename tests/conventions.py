"""Every solver as a function of one matrix, and a program that runs them on two devices."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import lsketch
from lsketch import adaptive, columns, solvers
from lsketch.sketches import two_sided_sketch
from tests.reference import similar_matrices

KEY, STACK = jax.random.key(0), similar_matrices(0, 2, height=80, width=40)
SKETCH, TALL = lsketch.count_sketch(KEY, 8, 80), lsketch.count_sketch(KEY, 40, 80)
BOTH = two_sided_sketch(KEY, SKETCH, lsketch.count_sketch(KEY, 8, 40))
PAIR = lsketch.TwoSidedSketch(BOTH.left, BOTH.right)
# At rank 2 these matrices would be too small for a sketch. The first matrix only learns it.
STATE, _ = adaptive.update(adaptive.init(KEY, STACK[1], rank=3), STACK[1])


def half_squares(x, a, b):
    return ((jnp.einsum("ij,j->i", a, x) - b) ** 2).sum() / 2


def root(x, a, b):
    return a


TRACEABLE = {
    "product": lambda a: SKETCH @ a,
    "low_rank": lambda a: lsketch.low_rank(SKETCH, a, rank=2, power_iterations=2).s,
    "estimate": lambda a: (
        solvers.low_rank_with_estimate(KEY, TALL, a, rank=2, oversample=1)[1].error
    ),
    "update": lambda a: adaptive.update(STATE, a)[1][0].s,
    "svd": lambda a: lsketch.svd(a, 2).s,
    "svd's gradient": jax.jit(jax.grad(lambda a: (lsketch.svd(a, 2, center=True).vt ** 3).sum())),
    "two_sided": lambda a: lsketch.low_rank_two_sided(BOTH, a, rank=2).s,
    "pair": lambda a: lsketch.low_rank_two_sided(PAIR, a, rank=2).s,
    "approx_check": lambda a: lsketch.approx_check(KEY, lsketch.low_rank, SKETCH, a, rank=2)[0].s,
    "kmeans": lambda a: lsketch.kmeans(KEY, SKETCH, a, clusters=3).cost,
    "regress": lambda a: lsketch.regress(TALL, a[:, :3], a[:, 3]),
    "least_squares": lambda a: lsketch.least_squares(TALL, a[:, :3], a[:, 3]).x,
    "descent": lambda a: solvers.preconditioned_descent(TALL, a[:, :3], a[:, 3]).x,
    "ihs": lambda a: (
        lsketch.ihs(KEY, TALL, a[:, :3], a[:, 3], constraint=lsketch.l1_ball(0.5), guard=True).x
    ),
    "fast_regression": lambda a: solvers.fast_regression(TALL, a[:, :3], np.ones(3, np.float32)).x,
    "newton": lambda a: (
        solvers.newton([TALL] * 2, half_squares, root, np.zeros(3, np.float32), a[:, :3], a[:, 3]).x
    ),
    "frequent_directions": lambda a: lsketch.frequent_directions(a, size=4)[0],
    "lp_regression": lambda a: columns.lp_regression(a[:, :3], a[:, 3]),
}
EAGER = {
    "select_columns": lambda a: lsketch.select_columns(KEY, a, count=2),
    "sample_rows": lambda a: lsketch.sample_rows(KEY, a, size=5).weights,
    "by leverage": lambda a: lsketch.sample_rows(KEY, a, size=5, method="ridge", rank=2).weights,
    "low_rank_each": lambda a: list(lsketch.low_rank_each(KEY, [a] * 3, rank=2))[-1].s,
    "certify": lambda a: lsketch.certify(TALL, a, rank=2)[0],
}


def check(found, expected, *about):
    np.testing.assert_allclose(found, expected, rtol=2e-2, atol=2e-3, err_msg=str(about))


def on_explicit_axes(name):
    mesh, solve = jax.make_mesh((2,), ("x",)), (TRACEABLE | EAGER)[name]
    split, expected = NamedSharding(mesh, P("x")), np.array([solve(a) for a in STACK])
    one, stack = jax.device_put(STACK[0], split), jax.device_put(STACK, split)
    check(solve(one), expected[0], name, "eager")
    with jax.set_mesh(mesh):
        check(solve(one), expected[0], name, "inside set_mesh")
    if name in TRACEABLE:
        check(jax.jit(jax.vmap(solve))(stack), expected, name, "vmap")
        each = jax.shard_map(
            lambda a: solve(a[0])[None], mesh=mesh, in_specs=P("x"), out_specs=P("x")
        )
        check(jax.jit(each)(stack), expected, name, "shard_map")


def learning_inside_set_mesh():
    mesh, results = jax.make_mesh((2,), ("x",)), []
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            options = {"rank": 2, "size": 4, "sweeps": 1, "steps": 2, "mesh": mesh}
            sketch = lsketch.learn_low_rank(jax.random.key(0), STACK, **options)
            results.append(lsketch.low_rank(sketch, STACK[0], rank=2).s)
    check(*results, "learning")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        learning_inside_set_mesh() if name == "learning" else on_explicit_axes(name)
