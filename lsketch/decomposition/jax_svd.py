"""`svd` under `jit`: block Lanczos, with shapes that never change."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp

from lsketch.backend import Array
from lsketch.backend.arrays import adjoint
from lsketch.backend.on_jax import mixing_with_reals
from lsketch.core.matrices import is_jax, real_dtype, working_dtype
from lsketch.decomposition.result import SVD, assembled
from lsketch.decomposition.starts import short_side_guesses
from lsketch.operators.base import Operator, check_concrete
from lsketch.operators.centered import prepared
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.subspace import lanczos
from lsketch.subspace.cycles import MOST_CYCLES, FixedSchedule, block_lanczos
from lsketch.subspace.goal import Goal
from lsketch.subspace.lanczos import Triplets

_LEAST_OVERSAMPLING = 8
_PROBES = 8
_STEPS = 2  # the blocks that a cycle adds, each as wide as the triplets that it keeps


def svd_in_jax(a: Any, goal: Goal, center: bool, start: Any, seed: Any) -> SVD:
    """`svd` of a traced matrix, or of one on an accelerator. A non-finite one gives NaNs."""
    if not goal.is_fixed:
        raise TypeError(
            "With share or threshold, the result's shape depends on the data: under jit or vmap, "
            "pass a rank alone."
        )
    if isinstance(a, Operator):
        check_concrete(start, seed, goal.rtol)
    a = on_device(a, None if is_jax(a) else working_dtype(a.dtype), for_loops=True)
    a = jax.tree.map(_with_no_derivative, a)
    with mixing_with_reals(a.dtype):
        return on_any_mesh(_solve)(a, start, seed, goal.rtol, rank=goal.rank, center=center)


@jax.custom_jvp
def _with_no_derivative(x: Array) -> Array:
    return x


@_with_no_derivative.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError("svd iterates until it converges, and has no derivative: use lsketch.low_rank.")


@functools.partial(jax.jit, static_argnames=("rank", "center"))
def _solve(given: Operator, start: Any, seed: Any, rtol: Any, *, rank: int, center: bool) -> SVD:
    (n, d), dtype = given.shape, working_dtype(given.dtype)
    a, mean = prepared(given, dtype, center)
    tall = a if n >= d else a.T
    goal = Goal(rank, jnp.asarray(rtol, real_dtype(dtype)), length=max(n, d))
    width = rank + max(_LEAST_OVERSAMPLING, rank // 2)
    # If one cycle would span the whole short side, the full SVD is cheaper.
    if min(n, d) <= (_STEPS + 1) * width + _PROBES:
        identity = jnp.eye(min(n, d), dtype=dtype)
        found = lanczos.ritz_triplets(tall, identity, tall.times(identity), rank)
        converged = found.meet(goal)
    else:
        guesses = short_side_guesses(a, start, rank, True, jnp)[:, : width - 1]
        found, converged = _by_lanczos(tall, goal, guesses, width, jax.random.key(seed))
    found = found.top(rank)
    unit = jnp.where(found.s[0] > 0, found.s[0], 1)
    left = found.left * found.s.astype(dtype)[None, :]
    error = unit * jnp.sqrt(tall.residual_energies(left, adjoint(found.v), unit).sum())
    converged &= goal.is_within_reach(found.s)
    return assembled(found, goal.floor(found.s), n < d, mean, error, converged).with_fixed_signs()


def _by_lanczos(
    a: Operator, goal: Goal, guesses: Array, width: int, key: jax.Array
) -> tuple[Triplets, Array]:
    """The Ritz triplets, and whether they have converged with no value missed."""

    def drawer(number: Any) -> lanczos.Draw:
        calls = itertools.count()

        def draw(count: int) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, number), next(calls))
            return jax.random.normal(own, (a.shape[1], count), real_dtype(a.dtype)).astype(a.dtype)

        return draw

    draw = drawer(0)
    block = jnp.concatenate([guesses, draw(width - guesses.shape[1])], axis=1)
    first = lanczos.extended(a, None, block, 1, draw)
    schedule = FixedSchedule(a, goal, drawer, _PROBES, width, _STEPS)
    last = block_lanczos(a, schedule, first, first.adjoint_u, MOST_CYCLES)
    return last.found, last.converged
