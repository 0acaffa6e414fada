"""The JAX backend, for code under `jit`, `vmap` and `grad`. `on_numpy.py` explains each name.

It has three parts: control flow, LAPACK with guards against hangs, and the factorisations of
`whitening.py`. The factorisations have derivatives that stay finite at any rank.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX calls, so that `one_blas_thread` finds it)
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from lsketch.backend import whitening
from lsketch.backend.arrays import Factors, abs2, adjoint, epsilon, reciprocal, top
from lsketch.backend.whitening import Basis, column_weights

_BLOCK_ENTRIES = 2**22  # of the scores in `nearest_lines`
_GRAM_NOISE = 32  # in units of eps times the top eigenvalue
_MOST_PASSES = 12
_NEARLY_ORTHONORMAL = 0.25  # a bound on the squared distance of a Gram matrix from the identity
_NOISE = 64  # a column below this share of the largest is rounding error, in units of eps

xp = jnp
matmul = functools.partial(jnp.matmul, precision="highest")
stop_gradient = lax.stop_gradient
dynamic_slice = lax.dynamic_slice_in_dim
cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
segment_sum = jax.ops.segment_sum


def top_k(x: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The indices of the largest entries."""
    return lax.top_k(x, count)[1]


def nearest_lines(lines: Float[Array, "n r"], centres: Float[Array, "count r"]) -> Int[Array, " n"]:
    """For each row of `lines`, the row of `centres` with the largest absolute inner product."""

    def nearest(line: Array) -> Array:
        scores = jnp.abs(matmul(centres, line))
        # Several times as fast as argmax on a CPU.
        return jnp.where(scores < scores.max(), 0, jnp.arange(len(scores), dtype=jnp.int32)).max()

    if len(lines) * len(centres) <= _BLOCK_ENTRIES:
        return jax.vmap(nearest)(lines)
    return lax.map(nearest, lines, batch_size=max(_BLOCK_ENTRIES // len(centres), 1))


def while_loop(goes_on: Callable, body: Callable, start: Any) -> Any:
    """`lax.while_loop`, made to work inside `shard_map` too, like the next two functions.

    There the type of each value says over which mesh axes it varies. A loop's start must have the
    type of its body's result, and two branches must have one type. A constant, such as zeros,
    varies over no axis, so it is cast to vary like the rest.
    """
    axes = _varying_axes(start, lambda: (body(start), goes_on(start)))
    if axes:
        return lax.while_loop(goes_on, lambda x: _vary(body(x), axes), _vary(start, axes))
    return lax.while_loop(goes_on, body, start)


def fori_loop(first: Any, stop: Any, body: Callable, start: Any) -> Any:
    """`lax.fori_loop`."""
    axes = _varying_axes(start, lambda: body(jax.numpy.asarray(first), start))
    if axes:
        return lax.fori_loop(first, stop, lambda i, x: _vary(body(i, x), axes), _vary(start, axes))
    return lax.fori_loop(first, stop, body, start)


def cond(is_so: Any, if_so: Callable, if_not: Callable, *operands: Any) -> Any:
    """`lax.cond`."""
    axes = _varying_axes(is_so, lambda: (if_so(*operands), if_not(*operands)))
    if not axes:
        return lax.cond(is_so, if_so, if_not, *operands)
    return lax.cond(
        is_so, lambda *x: _vary(if_so(*x), axes), lambda *x: _vary(if_not(*x), axes), *operands
    )


def rarely(is_so: Any, if_so: Callable, if_not: Callable) -> Any:
    """`cond` for a dear `if_so` and a cheap `if_not`, which always runs.

    `vmap` turns a `cond` into a `select`, which computes both branches. Here `if_so` runs only if
    some member of the batch needs it.
    """
    usual = if_not()

    def chosen() -> Any:
        return jax.tree.map(functools.partial(jnp.where, is_so), if_so(), usual)

    return cond(_for_any_member(is_so), chosen, lambda: usual)


@jax.custom_batching.custom_vmap
def _for_any_member(is_so: Bool[Array, ""]) -> Bool[Array, ""]:
    return is_so


_for_any_member.def_vmap(lambda _, __, is_so: (_for_any_member(is_so.any()), False))


def _varying_axes(given: Any, results: Callable) -> frozenset:
    """The mesh axes over which the inputs or results vary. Outside `shard_map` there are none."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = [*map(jax.typeof, jax.tree.leaves(given)), *jax.make_jaxpr(results)().out_avals]
    return frozenset().union(*map(_axes_of, types))


def varying_like(tree: Any, x: Array) -> Any:
    """The arrays of `tree`, cast to vary over the same mesh axes as x inside `shard_map`."""
    axes = _axes_of(jax.typeof(x))
    return _vary(tree, axes) if axes else tree


def _axes_of(aval: Any) -> frozenset:
    return aval.manual_axis_type.varying


def _vary(tree: Any, axes: frozenset) -> Any:
    def vary(leaf: Any) -> Any:
        missing = axes - _axes_of(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def mixing_with_reals(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Lets arrays of a complex `dtype` meet real ones, which strict promotion forbids."""
    return jax.numpy_dtype_promotion("standard") if dtype.kind == "c" else contextlib.nullcontext()


def finite_or_zero(x: Array) -> tuple[Array, Bool[Array, ""]]:
    """Returns `x`, or zeros if any entry is not finite, and whether it was finite.

    LAPACK's iterations can loop forever on a NaN, so their input passes through here.
    """
    is_finite = jnp.isfinite(x).all()
    return jnp.where(is_finite, x, 0), is_finite


def unbatched_on_cpu(function: Callable) -> Callable:
    """Makes `vmap` run `function`, which calls LAPACK, as a loop on the CPU.

    jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool, and waits for it on a thread
    of that pool. On two cores, two such calls that do not depend on each other deadlock.
    """
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def batched(size: int, is_batched: list, *arrays: Any) -> tuple:
        def whole(is_given: bool, x: Array) -> Array:
            return x if is_given else jnp.broadcast_to(x, (size, *x.shape))

        def looped(*stacks: Any) -> Any:
            return lax.map(lambda members: guarded(*members), stacks)

        stacks = jax.tree.map(whole, tuple(is_batched), arrays)
        results = lax.platform_dependent(*stacks, cpu=looped, default=jax.vmap(function))
        return results, jax.tree.map(lambda _: True, results)

    return guarded


@jax.custom_jvp
@unbatched_on_cpu
def guarded_svd(x: Inexact[Array, "n m"]) -> Factors:
    """The thin SVD `(u, s, vt)`, or NaNs if `x` is not finite.

    Singular vectors have no derivative among equal singular values. There it is taken as zero.
    """
    return _lapack_svd(x, None)


@unbatched_on_cpu
def graded_svd(x: Inexact[Array, "n m"]) -> Factors:
    """`guarded_svd` with no derivative, which keeps small values beside a huge row or column.

    LAPACK's default, divide and conquer, is faster but sets those to zero.
    """
    by_qr = functools.partial(_lapack_svd, algorithm=lax.linalg.SvdAlgorithm.QR)
    return lax.platform_dependent(x, cpu=by_qr, default=lambda x: _lapack_svd(x, None))


def _lapack_svd(x: Inexact[Array, "n m"], algorithm: Any) -> Factors:
    x, is_finite = finite_or_zero(x)
    factors = lax.linalg.svd(x, full_matrices=False, algorithm=algorithm)
    u, s, vt = (jnp.where(is_finite, factor, jnp.nan) for factor in factors)
    return u, s, vt


@guarded_svd.defjvp
def _guarded_svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    factors = guarded_svd(*primals)
    return factors, svd_tangents(factors, *tangents)


def svd_tangents(factors: Factors, dx: Inexact[Array, "n m"]) -> Factors:
    """How the thin SVD of a matrix changes when the matrix changes by `dx`."""
    u, s, vt = map(jnp.asarray, factors)
    dx_v, ut_dx = matmul(dx, adjoint(vt)), matmul(adjoint(u), dx)
    core = matmul(adjoint(u), dx_v)
    left, right = rotations(s, core)
    inverse = reciprocal(s, cutoff=tangent_cutoff(s))
    du = matmul(u, left) + (dx_v - matmul(u, core)) * inverse[None, :]
    dvt = matmul(adjoint(right), vt) + (ut_dx - matmul(core, vt)) * inverse[:, None]
    return du, jnp.diagonal(core).real, dvt


def rotations(
    s: Float[Array, " r"], core: Inexact[Array, "r r"]
) -> tuple[Inexact[Array, "r r"], Inexact[Array, "r r"]]:
    """`u' du` and `v' dv`, which turn singular vectors within their span, given `u' dx v`."""
    gaps, sums = s[None, :] - s[:, None], s[None, :] + s[:, None]
    together = (core + adjoint(core)) / 2 * reciprocal(gaps, cutoff=tie_cutoff(s, sums / 2))
    against = (core - adjoint(core)) / 2 * reciprocal(sums, cutoff=tangent_cutoff(s))
    return together + against, together - against


def tangent_cutoff(s: Float[Array, " r"]) -> Float[Array, ""]:
    """The singular value below which a derivative treats a direction as absent.

    A basis may keep a direction of rounding error, but its derivative must not divide by one. In
    double precision the cutoff is higher, to allow for rounding that an iteration has magnified.
    """
    return max(_NOISE * epsilon(s), epsilon(s) ** 0.75) * s[0]


def tie_cutoff(s: Float[Array, " r"], values: Array) -> Array:
    """The gap below which a derivative takes two singular values near `values` for equal.

    Dividing by a gap just above it magnifies rounding to `eps ** 0.4`.
    """
    return tangent_cutoff(s) + epsilon(s) ** 0.6 * values


def guarded_eigh(gram: Inexact[Array, "m m"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors; those of zero if `gram` is not finite."""
    return jnp.linalg.eigh(finite_or_zero(gram)[0])


@jax.custom_jvp
def inverse_square_root(gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """`gram ** -0.5` on the range of a Gram matrix, with a derivative at equal eigenvalues."""
    roots, axes = _square_roots(gram)
    return matmul(axes * reciprocal(roots)[None, :], axes.T)


@inverse_square_root.defjvp
def _inverse_square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, axes = _square_roots(*primals)
    a, b = roots[:, None], roots[None, :]
    # Divided differences of x ** -0.5, which is taken as zero outside the range.
    slopes = jnp.where(a * b > 0, -reciprocal(a * b * (a + b)), reciprocal((a + b) ** 3))
    tangent = matmul(matmul(axes, slopes * matmul(matmul(axes.T, *tangents), axes)), axes.T)
    return matmul(axes * reciprocal(roots)[None, :], axes.T), tangent


@unbatched_on_cpu
def _square_roots(gram: Float[Array, "m m"]) -> tuple[Array, Array]:
    """The roots of the eigenvalues, zero where they are rounding error, and the eigenvectors."""
    gram, is_finite = finite_or_zero(gram)
    squares, axes = jnp.linalg.eigh(gram)
    is_signal = squares > _GRAM_NOISE * jnp.finfo(gram.dtype).eps * squares[-1]
    return jnp.sqrt(jnp.where(is_signal, squares, 0)), jnp.where(is_finite, axes, jnp.nan)


@jax.custom_jvp
@jax.jit
@unbatched_on_cpu
def column_basis(x: Inexact[Array, "n m"]) -> Basis:
    """`whitening.column_basis`."""
    return whitening.column_basis(x)


@column_basis.defjvp
def _column_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    # Any basis of the span will do, so the tangent has no rotation within the span: it is
    # `(I - V V') dx C`, where C holds the coefficients with `V = x C`.
    (x,), (dx,) = primals, tangents
    basis = column_basis(x)
    weights = column_weights(x)
    span = basis.vectors * basis.in_span[None, :]
    u, s, vt = guarded_svd(matmul(adjoint(span), x * weights))
    inverse_s = reciprocal(s, cutoff=tangent_cutoff(s))
    inverse = weights.T * matmul(adjoint(vt) * inverse_s[None, :], adjoint(u))
    # If the columns are dependent, C is not unique. Take the one of least norm.
    null = jnp.where(inverse_s[None, :] == 0, weights.T * adjoint(vt), 0)
    null, sizes, _ = guarded_svd(null * reciprocal(jnp.abs(null).max()))
    null = jnp.where(sizes[None, :] > tangent_cutoff(sizes), null, 0)
    inverse -= matmul(null, matmul(adjoint(null), inverse))
    d_vectors = matmul(dx - matmul(span, matmul(adjoint(span), dx)), inverse)
    return basis, Basis(d_vectors, jnp.zeros_like(basis.in_span))


@jax.custom_jvp
@unbatched_on_cpu
def small_basis(x: Inexact[Array, "n m"]) -> Inexact[Array, "n m"]:
    """The vectors of `column_basis` by LAPACK's QR, which is faster for a few hundred rows."""
    return jnp.linalg.qr(x)[0]


@small_basis.defjvp
def _small_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis, d_basis = _column_basis_jvp(primals, tangents)
    return basis.vectors, d_basis.vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@jax.jit(static_argnums=1)
def truncated_svd(x: Inexact[Array, "n m"], rank: int) -> Factors:
    """`whitening.truncated_svd`."""
    return unbatched_on_cpu(lambda x: whitening.truncated_svd(x, rank))(x)


@truncated_svd.defjvp
def _truncated_svd_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    factors = truncated_svd(x, min(x.shape))
    return top(factors, rank), top(svd_tangents(factors, dx), rank)


@jax.custom_jvp
def product_basis(x: Inexact[Array, "n m"]) -> Basis:
    """`column_basis` of a matrix's product with orthonormal vectors.

    There a small singular value is the matrix's own, and not a matter of the columns' scales. So
    the derivative holds still each direction that is only rounding error, which it would otherwise
    magnify enormously.
    """
    return column_basis(x)


@product_basis.defjvp
def _product_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Basis, Basis]:
    (x,), (dx,) = primals, tangents
    basis = product_basis(x)
    span = basis.vectors * basis.in_span[None, :]
    u, s, vt = guarded_svd(matmul(adjoint(span), x))
    inverse = matmul(adjoint(vt) * reciprocal(s, cutoff=tangent_cutoff(s))[None, :], adjoint(u))
    d_vectors = matmul(dx - matmul(span, matmul(adjoint(span), dx)), inverse)
    return basis, Basis(d_vectors, jnp.zeros_like(basis.in_span))


@unbatched_on_cpu
def orthonormal_to(
    basis: Inexact[Array, "n m"], x: Inexact[Array, "n width"], noise: Inexact[Array, "n width"]
) -> Inexact[Array, "n width"]:
    """Orthonormal columns for the part of x outside a `basis` of orthonormal or zero columns.

    Each pass subtracts the basis, and whitens through the Gram matrix as in `whitening.py`. It also
    adds standard normal `noise` at the level of rounding, which grows into new directions wherever
    x has too few. So unlike `column_basis` it needs no second method, and compiles far sooner.
    """
    eps, identity = epsilon(x), jnp.eye(x.shape[1], dtype=x.dtype)

    def one_pass(state: tuple) -> tuple:
        x, _, number = state
        x = x + eps / len(x) ** 0.5 * noise
        x = x - matmul(basis, matmul(adjoint(basis), x))
        gram = matmul(adjoint(x), x)
        is_last = (number > 0) & ~(abs2(gram - identity).sum() > _NEARLY_ORTHONORMAL)
        weights = reciprocal(jnp.sqrt(gram.diagonal().real))[:, None].astype(x.dtype)
        squares, axes = guarded_eigh(gram * weights * weights.T)
        lengths = jnp.sqrt(jnp.maximum(squares, len(gram) * eps)).astype(x.dtype)
        # Turning back leaves columns that were orthonormal as they were.
        x = matmul(matmul(x, weights * axes / lengths[None, :]), adjoint(axes))
        return x, is_last, number + 1

    def goes_on(state: tuple) -> Array:
        return ~state[1] & (state[2] < _MOST_PASSES)

    start = x * column_weights(x).astype(x.dtype), jnp.bool_(False), jnp.int32(0)
    return while_loop(goes_on, one_pass, start)[0]


@unbatched_on_cpu
def batched_basis(x: Inexact[Array, "n m"]) -> Inexact[Array, "n m"]:
    """`x @ M` with orthonormal columns, for a small x of full rank that is one of a large batch.

    A GPU's QR loops over the batch, while products and small eigenproblems take it at once.
    """
    return lax.platform_dependent(
        x, cpu=lambda x: jnp.linalg.qr(x)[0], default=lambda x: orthonormal_to(x[:, :0], x, 0 * x)
    )
