"""`svd` under `jit`: chooses between Lanczos and a full SVD, and judges the result."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsketch.backend import Array
from lsketch.backend.arrays import adjoint, column_norms, epsilon, matmul, reciprocal
from lsketch.backend.on_jax import mixing_with_reals
from lsketch.core.matrices import double_dtype, is_jax, real_dtype, working_dtype
from lsketch.decomposition.derivative import Solved, differentiable
from lsketch.decomposition.jax_lanczos import lanczos_in_jax, sizes_for
from lsketch.decomposition.result import SVD, assembled
from lsketch.decomposition.starts import short_side_guesses
from lsketch.operators.base import Operator, check_concrete
from lsketch.operators.centered import prepared
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.subspace import lanczos
from lsketch.subspace.goal import Goal
from lsketch.subspace.lanczos import Triplets

# What rounding may leave of a zero singular value, in units of eps: times the top value, and times
# the norm that the matrix would have if all its entries were of the typical size.
_ZERO, _ZERO_BESIDE_TYPICAL = 4, 1000


def svd_in_jax(a: Any, goal: Goal, center: bool, start: Any, seed: Any) -> SVD:
    """`svd` of a traced matrix, or of one on an accelerator. A non-finite one gives NaNs."""
    if not goal.is_fixed:
        raise TypeError(
            "With share or threshold, the result's shape depends on the data: under jit, vmap or "
            "grad, pass a rank alone."
        )
    if isinstance(a, Operator):
        check_concrete(start, seed, goal.rtol)
    a = on_device(a, None if is_jax(a) else working_dtype(a.dtype), for_loops=True)
    with mixing_with_reals(a.dtype):
        return on_any_mesh(_solve)(a, start, seed, goal.rtol, rank=goal.rank, center=center)


@functools.partial(jax.jit, static_argnames=("rank", "center"))
def _solve(given: Operator, start: Any, seed: Any, rtol: Any, *, rank: int, center: bool) -> SVD:
    (n, d), dtype = given.shape, working_dtype(given.dtype)
    a, mean = prepared(given, dtype, center)
    tall = a if n >= d else a.T
    # The solver's iterations are never differentiated.
    still, still_tall, start, rtol = lax.stop_gradient((a, tall, start, rtol))
    goal = Goal(rank, jnp.asarray(rtol, real_dtype(dtype)), length=max(n, d))
    if sizes := sizes_for(rank, min(n, d), start is not None):
        guesses = jnp.asarray(short_side_guesses(still, start, rank, True, jnp))
        found, converged = lanczos_in_jax(still_tall, goal, guesses, sizes, seed)
    else:
        identity = jnp.eye(min(n, d), dtype=dtype)
        count = min(2 * rank + 8, n, d)  # The derivative gains from some more.
        found = lanczos.ritz_triplets(still_tall, identity, still_tall.times(identity), count)
        converged = found.meet(goal)
    u, s, v = differentiable(tall, Solved(found, goal.rtol, converged), rank)

    found = found.top(rank)
    if dtype != double_dtype(dtype):
        found = found._replace(adjoint_u=still_tall.adjoint_times(found.left))
        converged &= _are_resolved(still_tall, found, goal, lax.stop_gradient(given).entries())
    converged &= goal.is_within_reach(found.s)
    unit = jnp.where(found.s[0] > 0, found.s[0], 1)
    energy = tall.residual_energies(u * s.astype(dtype)[None, :], adjoint(v), unit).sum()
    # The root has no derivative at zero.
    error = unit * jnp.where(energy == 0, 0, jnp.sqrt(jnp.where(energy == 0, 1, energy)))
    residuals = found.relative_residuals(goal.floor(found.s))
    return assembled(u, s, v, n < d, mean, error, residuals, converged).with_fixed_signs()


def _are_resolved(a: Operator, found: Triplets, goal: Goal, entries: Any) -> Array:
    """Whether single precision has given each triplet to `rtol`, unless its value is zero.

    A residual e along the vector of a larger value S only turns a vector by `e / S`, and moves its
    value by `e^2 / S`, so it is weighed by that. Rounding of the top value may hide a value that is
    not zero, as beside one huge column. Then it is large beside the rounding of a typical entry.
    """
    u, s, v = found.left, found.s, found.v
    ratios = jnp.minimum(s[None, :] * reciprocal(s)[:, None], 1)
    weights = jnp.where(
        s[:, None] > s[None, :], jnp.maximum(ratios, jnp.sqrt(goal.rtol * ratios)), 1
    )

    def weighed_norms(residuals: Array, basis: Array) -> Array:
        along = matmul(adjoint(basis), residuals)
        outside = residuals - matmul(basis, along)
        outside -= matmul(basis, matmul(adjoint(basis), outside))
        return column_norms(jnp.vstack([outside, weights * along]))

    drift = a.times(v) - u * s.astype(u.dtype)[None, :]
    errors = jnp.maximum(weighed_norms(found.residuals(), v), weighed_norms(drift, u))
    sizes = jnp.abs(entries).astype(s.dtype)
    count = (sizes > 0).sum(dtype=s.dtype)
    typical = jnp.exp(jnp.log(jnp.where(sizes > 0, sizes, 1)).sum() * reciprocal(count))
    scale = jnp.minimum(_ZERO * s[0], _ZERO_BESIDE_TYPICAL * typical * jnp.sqrt(count))
    return ((errors <= goal.rtol * s) | (jnp.maximum(s, errors) <= epsilon(s) * scale)).all()
