"""`init` and `update`: the step as a pure function of JAX arrays, for `jit` and `lax.scan`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.host_routes import solve_on_host
from lsketch.adaptive.plan import Plan, check_options, make_plan
from lsketch.adaptive.state import State, first_state
from lsketch.adaptive.step import Report, solve_and_learn
from lsketch.backend.on_jax import mixing_with_reals
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_key, is_traced
from lsketch.core.matrices import Matrix, as_matrix, is_jax, needs_jit, working_dtype
from lsketch.operators import on_host
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device, on_device_for_centering
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import host_matrix
from lsketch.sketches.sparse import SparseSketch, even_sketch
from lsketch.solvers.results import LowRank, as_factors, check_result
from lsketch.subspace.clustering import most_rows

jax.tree_util.register_dataclass(State)


def init(
    key: PRNGKeyArray, like: Matrix, *, rank: int, tolerance: float = 0.005, center: bool = False
) -> State:
    """The state before the first matrix. Under `jit`, the same key gives other random numbers.

    Args:
        key: A JAX random key.
        like: A matrix of the shape, dtype and memory layout of those to come. It is not read.
        rank: The rank of each result.
        tolerance: The relative excess to aim at.
        center: Whether to subtract each matrix's column means.
    """
    check_key(key)
    check_options(rank, tolerance, center)
    a = as_matrix(like, "The first matrix", allow_complex=True)
    plan, dtype = make_plan(a, rank, center, for_numpy=False), working_dtype(a.dtype)
    # Outside `jit`, NumPy's generator spares a compilation.
    draw = (
        functools.partial(jax.random.normal, key)
        if is_traced(key)
        else generator_of(key).standard_normal
    )
    state = first_state(draw, plan, tolerance, dtype)
    if plan.size:  # the state's shapes must not change, so zeros stand in for the first sketch
        positions = np.arange(plan.n, dtype=np.int32) % plan.size
        state = dataclasses.replace(
            state, sketch=_jax_sketch(positions, np.zeros(plan.n, dtype), plan)
        )
    return jax.device_put(state)


@on_any_mesh
def update(state: State, a: Matrix) -> tuple[State, tuple[LowRank, Report]]:
    """Solves one matrix. It is pure, and works under `jit` and as the body of `lax.scan`.

    Outside those, a matrix on the CPU is solved at once in NumPy, and in double precision if its
    error is near the rounding of float32. Compiled code cannot do that, and reports a large excess.
    `jax.grad` raises an error, since the number of iterations depends on the data: for a
    derivative, use `svd` with `start`.

    Args:
        state: From `init`, or from the last call.
        a: A dense or sparse matrix of the shape that `init` was given.

    Returns:
        The next state, and the matrix's factors and report. Under a JAX transformation, a matrix
        that is not finite gives NaNs, and the matrix after it starts afresh.
    """
    a = as_matrix(a, "a", allow_complex=True)
    state.plan.check_fits(a, "a")
    with one_blas_thread(), np.errstate(all="ignore"):
        solver = _update_in_jax if is_traced(state) or needs_jit(a) else _update_in_numpy
        state, arrays, report = solver(state, a)
    check_spectrum(a, arrays[1])
    return state, (as_factors(arrays), report)


def _update_in_numpy(state: State, a: Matrix) -> tuple[State, tuple, Report]:
    sketch = state.sketch
    with jax.ensure_compile_time_eval():  # the caller may be inside jit
        before = jax.tree.map(np.asarray, dataclasses.replace(state, sketch=None))
        before = dataclasses.replace(before, sketch=sketch and host_matrix(sketch))
        after, (arrays, report, _) = solve_on_host(before, on_host(a), "a")
        if report.learned:
            sketch = _jax_sketch(after.sketch.indices, after.sketch.data, state.plan)
        after = dataclasses.replace(after, sketch=sketch, noise=state.noise)
        return jax.device_put(after), *to_jax((arrays, report))


def _update_in_jax(state: State, a: Any) -> tuple[State, tuple, Report]:
    dtype = state.noise.dtype
    if state.plan.center and not is_jax(a):
        operator, origin = on_device_for_centering(a, dtype)
    else:  # JAX's narrow integers are cast inside the step, a tile at a time.
        operator = on_device(a, None if is_jax(a) else dtype, for_loops=True)
        origin = np.zeros((), dtype)
    with mixing_with_reals(dtype):
        state, (u, s, vt, *mean), report = _compiled_step(state, operator)
    check_result(s, (), a)
    return state, (u, s, vt, *(x + origin for x in mean)), report


@jax.jit
def _compiled_step(state: State, a: Operator) -> tuple[State, tuple, Report]:
    state, (arrays, report, rounding) = solve_and_learn(state, a, _jax_sketch)
    results = state, arrays, report._replace(excess=report.excess + rounding)
    return results if state.plan.is_tiny else jax.tree.map(_FORWARD_ONLY.bind, results)


def _refuse_reverse_mode(*_: Any) -> None:
    raise ValueError(
        "adaptive.update iterates until its checks pass, so it has no gradient. For one, use "
        "lsketch.svd(a, rank, start=previous_result)."
    )


# The identity, which explains why it cannot be transposed before JAX reaches the loop behind it.
_FORWARD_ONLY = Primitive("forward_only")
_FORWARD_ONLY.def_impl(lambda x: x)
_FORWARD_ONLY.def_abstract_eval(lambda x: x)
mlir.register_lowering(_FORWARD_ONLY, lambda _, x: [x])
ad.deflinear2(_FORWARD_ONLY, _refuse_reverse_mode)
batching.defvectorized(_FORWARD_ONLY)


def _jax_sketch(positions: Any, values: Any, plan: Plan) -> SparseSketch:
    return even_sketch(positions, values, plan.size, most_rows(plan.n, plan.size))
