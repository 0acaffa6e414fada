"""Guards around LAPACK, against hangs and against derivatives that are not finite."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX calls, so that `one_blas_thread` finds it)
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import Factors, adjoint, matmul, noise_level, reciprocal

_GRAM_NOISE = 32  # in units of eps times the top eigenvalue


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
    looped = jax.custom_batching.sequential_vmap(function)

    @functools.wraps(function)
    def choose(*arrays: Array) -> object:
        if jax.default_backend() == "cpu":
            return looped(*arrays)
        # Beside an accelerator, an array may still lie on the CPU.
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=function)

    return choose


@jax.custom_jvp
@unbatched_on_cpu
def guarded_svd(x: Float[Array, "n m"]) -> Factors:
    """The thin SVD `(u, s, vt)`, or NaNs if `x` is not finite.

    Singular vectors have no derivative among equal singular values. There it is taken as zero.
    """
    x, is_finite = finite_or_zero(x)
    factors = jnp.linalg.svd(x, full_matrices=False)
    u, s, vt = (jnp.where(is_finite, factor, jnp.nan) for factor in factors)
    return u, s, vt


@guarded_svd.defjvp
def _guarded_svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    factors = guarded_svd(*primals)
    return factors, svd_tangents(factors, *tangents)


def svd_tangents(factors: Factors, dx: Float[Array, "n m"]) -> Factors:
    """How the thin SVD of a matrix changes when the matrix changes by `dx`."""
    u, s, vt = factors
    noise = noise_level(s)
    dx_v, ut_dx = matmul(dx, adjoint(vt)), matmul(adjoint(u), dx)
    core = matmul(adjoint(u), dx_v)
    # Within their spans, u and v rotate alike by `together`, and in opposite senses by `against`.
    together = (core + adjoint(core)) / 2 * reciprocal(s[None, :] - s[:, None], cutoff=noise)
    against = (core - adjoint(core)) / 2 * reciprocal(s[None, :] + s[:, None], cutoff=noise)
    inverse = reciprocal(s, cutoff=noise)
    du = matmul(u, together + against) + (dx_v - matmul(u, core)) * inverse[None, :]
    dvt = matmul(adjoint(together - against), vt) + (ut_dx - matmul(core, vt)) * inverse[:, None]
    return du, jnp.diagonal(core).real, dvt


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
