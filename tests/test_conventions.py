"""JAX's strict settings and meshes."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lsketch
from lsketch import stream
from lsketch.backend import on_jax
from lsketch.runtime import compiling
from lsketch.stream.interface import METHODS
from tests.conventions import EAGER, KEY, STACK, STATE, TRACEABLE

FEW = {"sweeps": 1, "steps": 2}
SYSTEMS = STACK[:, :, :3], STACK[:, :, 3]


def low_rank_by(method):
    return lambda _: lsketch.learn_low_rank(
        KEY, STACK, rank=2, size=4, method=method, **FEW
    ).to_dense()


def streamed_by(method):
    def run(a):
        one, other = (
            stream.init(jax.random.key(seed), method, size=4, width=40) for seed in (0, 1)
        )
        return stream.read(stream.merge(stream.update(one, a), stream.update(other, a)))

    return run


OTHERS = {
    **{x: low_rank_by(x) for x in ("search", "greedy", "inner_product", "dense", "cluster")},
    **{x: streamed_by(x) for x in METHODS},
    "learn_two_sided": lambda _: (
        lsketch.learn_two_sided(KEY, STACK, rank=2, size=4, **FEW).left.values
    ),
    "learn_regression": lambda _: lsketch.learn_regression(KEY, *SYSTEMS, size=9, steps=2).values,
    "wide regression": lambda _: (
        lsketch.learn_regression(KEY, STACK, SYSTEMS[1], size=9, **FEW).values
    ),
    "learn_embedding": lambda _: lsketch.learn_embedding(KEY, SYSTEMS[0], size=9, steps=2).values,
    "regular columns": lambda a: lsketch.select_columns(KEY, a, count=2, method="regular"),
    "lazy columns": lambda a: lsketch.select_columns(KEY, a, count=2, method="lazy_greedy", p=1.5),
    "top_leverage": lambda a: (
        lsketch.sample_rows(KEY, a, size=5, method="top_leverage", rank=2).weights
    ),
    "mixed": lambda a: lsketch.sample_rows(KEY, a, size=5, method="mixed", rank=2).to_dense(),
}


def test_the_matrices_are_large_enough_for_a_sketch_and_for_lanczos():
    assert STATE.schedule.has_sketch
    # The exact route of `svd` draws no random vectors.
    assert "random_bits" in str(jax.make_jaxpr(TRACEABLE["svd"])(STACK[0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TRACEABLE, *EAGER, *OTHERS])
def test_strict_dtype_promotion(name):
    with jax.numpy_dtype_promotion("strict"):
        result = np.asarray((TRACEABLE | EAGER | OTHERS)[name](STACK[0]))
        if name in TRACEABLE:  # given a NumPy array, some solvers never enter JAX
            jax.eval_shape(TRACEABLE[name], STACK[0])
    assert np.isfinite(result).all()
    assert result.any()


@pytest.mark.slow
def test_explicit_axes_and_shard_map():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    done = subprocess.run(
        [sys.executable, "-m", "tests.conventions", *TRACEABLE, *EAGER, "learning"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_an_unknown_compiler_option_costs_only_itself():
    options = ("xla_no_such_option", True), ("xla_backend_optimization_level", 1)
    assert compiling.known_options(options) == {"xla_backend_optimization_level": 1}
    assert len(compiling.known_options(compiling.QUICK_OPTIONS)) >= 2


def test_the_guard_against_the_deadlock_follows_the_platform():
    batched = jax.jit(jax.vmap(on_jax.unbatched_on_cpu(lambda a: jax.numpy.linalg.qr(a)[0])))
    texts = {
        x: jax.export.export(batched, platforms=[x])(STACK).mlir_module() for x in ("cpu", "cuda")
    }
    assert "stablehlo.while" in texts["cpu"]
    assert "stablehlo.while" not in texts["cuda"]
