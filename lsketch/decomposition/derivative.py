"""The derivative of a truncated SVD, from products with the matrix alone.

Within the span of the kept vectors, they turn as in a full SVD. Outside it, differentiating
`A v = s u` and `A' u = s v` gives, with P and Q the projections off the kept u and v,

    (I - Q A' P A Q / s^2) dv = Q (dA' u / s + A' P dA v / s^2),    du = P (dA v + A dv) / s.

The matrix on the left is positive definite, since s is above every value that is left out. So
conjugate gradients solve for all dv at once. Everything is linear in dA, and JAX transposes it for
reverse mode.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from lsketch.backend.arrays import abs2, adjoint, column_norms, epsilon, matmul, reciprocal
from lsketch.backend.on_jax import (
    column_weights,
    mixing_with_reals,
    rarely,
    rotations,
    tangent_cutoff,
    tie_cutoff,
    varying_like,
    while_loop,
)
from lsketch.operators.base import Operator
from lsketch.subspace.lanczos import Triplets

_MOST_STEPS = 500
_RITZ_ERROR = 16  # A Ritz value near a tie may be off by this many times `residual ** 2 / s`.


class Solved(NamedTuple):
    """What the solver has found. The derivative holds all of it fixed."""

    found: Triplets
    """The wanted triplets, and some of the next ones."""
    rtol: Float[Array, ""]
    converged: Bool[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable(a: Operator, solved: Solved, rank: int) -> tuple[Array, Array, Array]:
    """The top `rank` triplets `(u, s, v)` that were found, as a function of the tall matrix A."""
    kept = solved.found.top(rank)
    return jnp.asarray(kept.left), jnp.asarray(kept.s), jnp.asarray(kept.v)


@differentiable.defjvp
def _jvp(rank: int, primals: tuple, tangents: tuple) -> tuple:
    (a, solved), (da, _) = primals, tangents
    triplets = differentiable(a, solved, rank)  # This call gives the higher derivatives.
    with mixing_with_reals(a.dtype):
        return triplets, _tangents(a, da, *triplets, solved)


def _tangents(a: Operator, da: Operator, u: Array, s: Array, v: Array, solved: Solved) -> tuple:
    _, (da_v, da_u) = jax.jvp(lambda a: a.both_products(v, u), (a,), (da,))
    a, solved = varying_like((a, solved), s)  # `custom_linear_solve` takes that for granted.
    core = matmul(adjoint(u), da_v)
    turn_u, turn_v = rotations(s, core)
    inverse = reciprocal(s, cutoff=tangent_cutoff(s))[None, :]  # A zero value gets no outside part.

    def back(y: Array) -> Array:
        """`A' P y / s^2`. Dividing twice keeps each step within the range of the dtype."""
        return a.adjoint_times(_outside(u, y) * inverse) * inverse

    def matrix_times(x: Array) -> Array:
        return x - _outside(v, back(a.times(_outside(v, x))))

    def solve(times: Callable, b: Array) -> Array:
        return _conjugate_gradients(times, b, solved)

    def solve_transposed(times: Callable, b: Array) -> Array:
        return solve(lambda x: times(x.conj()).conj(), b.conj()).conj()

    b = _outside(v, da_u * inverse + back(da_v))
    is_real = a.dtype.kind != "c"  # A complex matrix is Hermitian, which JAX has no word for.
    dv = lax.custom_linear_solve(matrix_times, b, solve, solve_transposed, symmetric=is_real)
    dv = _outside(v, dv)
    du = _outside(u, da_v + a.times(dv)) * inverse
    return matmul(u, turn_u) + du, jnp.diagonal(core).real, matmul(v, turn_v) + dv


def _outside(basis: Inexact[Array, "n m"], x: Inexact[Array, "n r"]) -> Inexact[Array, "n r"]:
    return x - matmul(basis, matmul(adjoint(basis), x))


class _Conjugate(NamedTuple):
    """The state of preconditioned conjugate gradients, with a column for each kept triplet."""

    x: Inexact[Array, "d rank"]
    residual: Inexact[Array, "d rank"]
    direction: Inexact[Array, "d rank"]
    energy: Float[Array, "1 rank"]
    """The residual's inner product with its preconditioned form."""
    is_open: Bool[Array, "1 rank"]
    steps: Int[Array, ""]


def _conjugate_gradients(
    times: Callable, b: Inexact[Array, "d rank"], solved: Solved
) -> Inexact[Array, "d rank"]:
    """Solves each column's system to `rtol`, or warns.

    The next Ritz triplets are nearly eigenvectors for the smallest eigenvalues, so they make the
    preconditioner. One that is tied with a kept triplet has the eigenvalue zero, and is left out.
    """
    found, rank = solved.found, b.shape[1]
    values = jnp.asarray(found.s)
    s, next_s, next_v = values[None, :rank], values[rank:, None], found.v[:, rank:]
    inverse = reciprocal(s, cutoff=tangent_cutoff(values))
    errors = _RITZ_ERROR * s * (column_norms(found.top(rank).residuals())[None, :] * inverse) ** 2
    is_tied = (s - next_s <= tie_cutoff(values, s) + errors) & (inverse > 0)
    weights = jnp.where(is_tied, 0, reciprocal(1 - (next_s * inverse) ** 2)) - 1

    def preconditioned(r: Array) -> Array:
        return r + matmul(next_v, weights * matmul(adjoint(next_v), r))

    def inner(x: Array, y: Array) -> Array:
        return (x.conj() * y).real.sum(axis=0, keepdims=True)

    def step(now: _Conjugate) -> _Conjugate:
        product = times(now.direction)
        curvature = inner(now.direction, product)
        # With next to no curvature the system is singular, and the step would be huge.
        is_open = now.is_open & (
            curvature > epsilon(b) ** 0.6 * inner(now.direction, now.direction)
        )
        length = jnp.where(is_open, now.energy * reciprocal(curvature), 0)
        residual = now.residual - length * product
        better = preconditioned(residual)
        energy = inner(residual, better)
        direction = better + energy * reciprocal(now.energy) * now.direction
        x = now.x + length * now.direction
        return _Conjugate(
            x, residual, direction, energy, is_open & (energy > enough), now.steps + 1
        )

    def goes_on(now: _Conjugate) -> Array:
        return now.is_open.any() & (now.steps < _MOST_STEPS)

    scales = column_weights(b)
    b = b * scales
    direction = preconditioned(b)
    energy = inner(b, direction)
    enough = jnp.maximum(solved.rtol, epsilon(b)) ** 2 * inner(b, b)
    start = _Conjugate(jnp.zeros_like(b), b, direction, energy, energy > enough, jnp.int32(0))
    end = while_loop(goes_on, step, start)

    has_tie = (is_tied & (abs2(matmul(adjoint(next_v), b)) > enough)).any()
    is_unsolved = end.energy > enough
    has_failed = is_unsolved.any() | ~solved.converged
    report = functools.partial(jax.debug.callback, _warn, has_tie, has_failed)
    rarely(has_tie | has_failed, report, lambda: None)
    # On a singular system the iterates grow without bound, so the first guess is the safer one.
    is_singular = is_unsolved & (~end.is_open | (end.energy > energy))
    return jnp.where(is_singular, direction, end.x) * reciprocal(scales)


def _warn(has_tie: Any, has_failed: Any) -> None:
    if has_tie:
        text = (
            "The last singular value that svd keeps is tied with the next, so its vectors have no "
            "derivative, and their turning into the next is left out. Choose another rank."
        )
    elif has_failed:
        text = (
            "The derivative of svd has not converged. Check that the matrix is finite, and that "
            "the last kept value is clearly above the next; or raise rtol."
        )
    else:  # Under `vmap`, another member of the batch has failed.
        return
    warnings.warn(text, RuntimeWarning, stacklevel=1)
