"""The engine's routes, its cores and its two backends."""

import functools
import subprocess
import sys
import threading

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info, threadpool_limits

import lsketch
from lsketch import adaptive
from lsketch.adaptive import chains, each, functional
from lsketch.adaptive.plan import make_plan
from lsketch.runtime import threads
from tests.adaptive.sequences import excesses
from tests.reference import similar_matrices
from tests.routes import ROUTES_AND_FORMS, on_routes

STACK = similar_matrices(0, 20, height=150, width=100)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((121, 60), "gram"),
        ((60, 14_400), "gram"),
        ((360, 1920), "previous"),
        ((720, 3840), "sketch"),
        ((200_000, 400), "previous"),
    ],
)
def test_the_route_follows_the_shape(shape, expected):
    plan = make_plan(np.empty(shape, np.float32), 20, False, for_numpy=True)
    assert plan.route == expected
    assert bool(plan.size) == (expected == "sketch")


def test_bytes_get_a_sketch_only_where_their_products_are_slow(any_kernels):
    plan = make_plan(np.empty((720, 3840), np.uint8), 20, False, for_numpy=True)
    assert (plan.size > 0) == (any_kernels in ("numpy", "portable"))


def test_a_tall_matrix_gets_no_sketch_that_would_take_a_minute_to_compile(key):
    assert adaptive.init(key, np.empty((20_000, 64), np.float32), rank=10).sketch is None


@ROUTES_AND_FORMS
def test_the_results_do_not_depend_on_the_cores(key, route, form, monkeypatch):
    monkeypatch.setattr(threads, "_BYTES_PER_PIECE", 2**11)
    solve, names = chains._Chain.solve, set()

    def noting(self, batch):
        names.add(threading.current_thread())
        return solve(self, batch)

    def results(cores):
        names.clear()
        with threads.using_cores(cores):
            return list(lsketch.low_rank_each(key, list(map(form, STACK)), rank=4))

    monkeypatch.setattr(chains._Chain, "solve", noting)
    expected = results(1)
    assert names == {threading.current_thread()}
    for cores in (2, 3, 8):
        jax.tree.map(np.testing.assert_array_equal, results(cores), expected)
        assert len(names) == 1 + (cores if route == "gram" else 2)


def test_cores_beyond_the_chains_share_a_product():
    seen = set()
    meeting = threading.Barrier(4, timeout=60)

    def piece(_):
        seen.add(threading.current_thread())
        meeting.wait()

    with threads.using_cores(8):
        chain = lambda _: threads.over_pieces(piece, 4, 2**30)  # noqa: E731
        list(threads.map_round_robin([chain, abs], [0], ahead=2))
    assert len(seen) == 4


def test_blas_has_one_thread_in_the_chains_and_gets_its_own_back(key, route, monkeypatch):
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    on_host, seen = chains.on_host, set()

    def noting(*arguments):
        seen.update(counts())
        return on_host(*arguments)

    monkeypatch.setattr(chains, "on_host", noting)
    with threadpool_limits(2):
        list(lsketch.low_rank_each(key, STACK[:4], rank=4))
        assert (seen, counts()) == ({1}, {2})


def test_data_on_the_host_compiles_nothing(key, route, count_compilations):
    stack, sketch = STACK[:, :149], lsketch.count_sketch(key, 20, 149)
    sparse = [scipy.sparse.csr_array(a * (a > 0.1)) for a in stack]

    def work():
        for matrices in (stack, sparse, np.uint8(abs(stack))):
            (*_, last) = lsketch.low_rank_each(key, matrices, rank=4, center=True)
            assert all(isinstance(x, jax.Array) for x in (*last, last.mean))
        assert isinstance(
            lsketch.low_rank(sketch, sparse[0], rank=4, power_iterations=1).u, jax.Array
        )
        lsketch.distributed.low_rank_each(key, da.from_array(stack), rank=4).s.compute()

    assert count_compilations(work) == 0


@on_routes("gram", "previous")
@pytest.mark.parametrize("center", [False, True])
def test_operators_are_solved_in_turn_in_the_callers_thread(key, route, center):
    buffer, callers = np.empty((150, 100), np.float32), set()

    def times(a, x):
        callers.add(threading.current_thread())
        return a @ x

    def operators():
        for a in STACK:
            buffer[:] = a
            yield LinearOperator(
                a.shape, *(functools.partial(times, x) for x in (buffer, buffer.T))
            )

    results = list(lsketch.low_rank_each(key, operators(), rank=4, center=center))
    expected = STACK - STACK.mean(axis=1, keepdims=True) if center else STACK
    assert excesses(expected, results, 4).max() <= 0.01
    assert callers == {threading.current_thread()}


@on_routes("gram", "previous")
def test_a_bad_operator_is_named(key, route):
    good, bad = (scipy.sparse.linalg.aslinearoperator(x * STACK[0]) for x in (1, np.nan))
    found = []
    with pytest.raises(ValueError, match="Matrix 2 contains NaN"):
        found.extend(lsketch.low_rank_each(key, [good, good, bad], rank=4))
    assert len(found) == 2
    with pytest.raises(TypeError, match="rmatvec"):
        next(lsketch.low_rank_each(key, [LinearOperator((100, 150), STACK[0].T.dot)], rank=4))


@pytest.mark.parametrize("center", [False, True])
def test_both_backends_take_the_same_steps(key, center):
    eager = compiled = adaptive.init(key, STACK[0], rank=4, center=center)
    for a in STACK[:6]:
        eager, (factors, report) = adaptive.update(eager, a)
        compiled, (expected, expected_report) = jax.jit(adaptive.update)(compiled, a)
        np.testing.assert_allclose(factors.s, expected.s, rtol=1e-3)
        assert report.error == pytest.approx(float(expected_report.error), rel=2e-3)
        types = [list(map(jax.typeof, jax.tree.leaves(state))) for state in (eager, compiled)]
        assert types[0] == types[1]
    assert np.asarray(eager.sketch.values).any()
    np.testing.assert_allclose(eager.sketch @ a, eager.sketch.to_dense() @ a, atol=1e-4)


def test_matrices_on_an_accelerator_go_through_the_compiled_step(key, monkeypatch):
    for module in (each, functional):
        monkeypatch.setattr(module, "needs_jit", lambda a: isinstance(a, jax.Array))
    monkeypatch.delattr(functional, "solve_on_host")
    monkeypatch.delattr(each, "solve_each")
    results = lsketch.low_rank_each(key, map(jax.device_put, STACK[:4]), rank=4)
    assert excesses(STACK[:4], results, 4).max() <= 0.01


def test_an_iterator_that_is_not_used_up_lets_python_end_quietly():
    program = """
import jax, numpy as np, lsketch
stack = np.random.default_rng(0).random((200, 300, 300), np.float32)
results = lsketch.low_rank_each(jax.random.key(0), stack, rank=3)
next(results), next(results), next(results)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_update_has_a_forward_derivative_and_explains_why_it_has_no_gradient(key):
    a = jnp.asarray(similar_matrices(0, 1, height=80, width=40)[0])
    state = adaptive.init(key, a, rank=3)

    def values(a):
        return adaptive.update(state, a)[1][0].s

    s, tangent = jax.jvp(values, (a,), (a,))
    np.testing.assert_allclose(tangent, s, rtol=1e-3)
    with pytest.raises(ValueError, match=r"no gradient.*lsketch\.svd"):
        jax.grad(lambda a: values(a).sum())(a)
