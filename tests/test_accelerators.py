"""Compiled code on JAX's default device: an accelerator if there is one, and otherwise the CPU.

Also, what the programs for accelerators are made of.
"""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsketch
from experiments.common.timing import fresh_process
from lsketch import adaptive, learn
from lsketch.backend import on_jax
from lsketch.learn.losses import fit_target, span_of
from tests.conventions import SKETCH, STACK, TRACEABLE
from tests.decomposition.problems import check_svd, with_values
from tests.reference import algorithm_1, dense, normal, similar_matrices, truncate

RANK = 4
MATRICES = similar_matrices(0, 8, height=300, width=120)


def excess(a, approximation):
    return np.linalg.norm(a - approximation) / np.linalg.norm(a - truncate(a, RANK)) - 1


@pytest.mark.accelerator
class TestOnTheDefaultDevice:
    def test_a_batch_of_svds_and_their_gradients(self):
        def loss(a):
            result = lsketch.svd(a, RANK, rtol=1e-4)
            return (result.u @ (result.u.T @ a) * a).sum(), result

        with jax.default_matmul_precision("highest"):
            gradients, results = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(MATRICES)
        for index, a in enumerate(MATRICES):
            check_svd(jax.tree.map(lambda x, i=index: x[i], results), a, RANK, rtol=1e-4)
            best = truncate(a, RANK)  # The loss is its squared norm.
            np.testing.assert_allclose(gradients[index], 2 * best, atol=1e-3 * abs(best).max())

    def test_a_batch_of_sketched_solves(self, key):
        sketch = lsketch.count_sketch(key, 12, 300)
        solve = jax.jit(jax.vmap(lambda a: tuple(lsketch.low_rank(sketch, a, rank=RANK))))
        for a, u, s, vt in zip(MATRICES, *jax.device_get(solve(MATRICES)), strict=True):
            expected = algorithm_1(dense(sketch), a, RANK)
            np.testing.assert_allclose(u * s @ vt, expected, atol=1e-4 * abs(a).max())

    def test_a_whole_sequence_in_one_jit(self, key):
        @jax.jit
        def solve(key, stack, tolerance):
            state = adaptive.init(key, stack[0], rank=RANK, tolerance=tolerance)
            return tuple(jax.lax.scan(adaptive.update, state, stack)[1][0])

        for a, u, s, vt in zip(MATRICES, *jax.device_get(solve(key, MATRICES, 1e-3)), strict=True):
            assert excess(a, u * s @ vt) < 3e-3

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["search", "greedy"])
    def test_learning_beats_chance(self, key, method):
        learned = lsketch.learn_low_rank(key, MATRICES[:6], rank=RANK, size=8, method=method)
        a = MATRICES[-1]
        ours, chance = (
            excess(a, algorithm_1(dense(x), a, RANK))
            for x in (learned, lsketch.count_sketch(key, 8, 300))
        )
        assert ours < chance / 2


def test_a_rare_branch_runs_only_if_some_member_of_a_batch_needs_it():
    calls = []

    def repaired(x):
        def repair():
            jax.debug.callback(lambda: calls.append(1))
            return -x

        return on_jax.rarely(x < 0, repair, lambda: x)

    batched = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(repaired))))
    for x, is_needed in ([[1.0, 2.0]], False), ([[1.0, -2.0]], True):
        values, slopes = jax.block_until_ready(batched(np.float32(x)))
        np.testing.assert_array_equal([values, slopes], [np.abs(x), np.sign(x)])
        jax.effects_barrier()
        assert bool(calls) == is_needed


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def unconditional_operations(jaxpr):
    """The equations that lie under no `cond`, in a program for an accelerator."""
    for equation in jaxpr.eqns:
        if equation.primitive.name != "cond":
            yield equation
            inner = jax.extend.core.jaxprs_in_params(equation.params)
        elif equation.params.get("branches_platforms"):
            inner = [equation.params["branches"][-1].jaxpr]
        else:
            inner = []
        for each in inner:
            yield from unconditional_operations(each)


@pytest.mark.parametrize("name", ["svd", "low_rank", "update"])
def test_vmap_leaves_the_fallbacks_under_their_conditions(name):
    program = jax.make_jaxpr(jax.vmap(TRACEABLE[name]))(STACK).jaxpr
    shapes = [
        x.invars[0].aval.shape
        for x in unconditional_operations(program)
        if x.primitive.name == "svd"
    ]
    assert shapes
    # Only small, square matrices are factored, and the whole batch at once.
    assert all(len(shape) == 3 and shape[1] == shape[2] for shape in shapes)


def test_the_training_step_has_no_batched_qr():
    def loss(sketch):
        data = learn.Compressed(jnp.asarray(STACK), jnp.asarray(STACK[:, 0]))
        return jax.vmap(lambda x: learn.bound_loss(sketch, x, rank=2))(data).sum()

    calls = set(re.findall(r"@(cu\w+)", lowered(jax.grad(loss, allow_int=True), SKETCH)))
    assert calls == {"cusolver_syevd_ffi"}


@pytest.mark.parametrize("name", ["full", "steep", "empty and equal buckets", "zero"])
def test_an_accelerators_fit_agrees_with_numpys(name, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    values = 10.0 ** -np.linspace(0, 4 * (name == "steep"), 12)
    buckets = with_values(np.random.default_rng(0), 12, 30, values, np.float32) * (name != "zero")
    if name.startswith("empty"):
        buckets[3], buckets[5] = 0, buckets[4]
    target = normal(1, 4, 30)
    jax.clear_caches()
    span = span_of(jnp.asarray(buckets))
    jax.clear_caches()
    np.testing.assert_allclose(span.basis @ span.basis.T, np.eye(12), atol=1e-5)
    fitted = target @ np.linalg.pinv(buckets.astype(float), 1e-6) @ buckets
    slack = 0.1 if name.startswith("empty") else 1e-3  # Rounding adds a direction, as in a QR.
    assert float(fit_target(span, target).loss) == pytest.approx(
        ((target - fitted) ** 2).sum(), rel=slack
    )


def test_a_timing_worker_leaves_the_devices_memory_to_the_others():
    with fresh_process() as worker:
        assert worker.submit(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").result() == "false"
