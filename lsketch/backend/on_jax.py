"""The JAX backend, for code under `jit`, `vmap` and `grad`. `on_numpy.py` explains each name."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lsketch.backend import basis, control, lapack

_BLOCK_ENTRIES = 2**22  # of the scores in `nearest_lines`

xp = jnp
matmul = functools.partial(jnp.matmul, precision="highest")
column_basis = basis.column_basis
truncated_svd = basis.truncated_svd
cond = control.cond
while_loop = control.while_loop
fori_loop = control.fori_loop
stop_gradient = lax.stop_gradient
hold_noise_still = basis.hold_noise_still
dynamic_slice = lax.dynamic_slice_in_dim
guarded_svd = lapack.guarded_svd
cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
small_basis = basis.small_basis
segment_sum = jax.ops.segment_sum


def columns(length: int, count: int, dtype: jnp.dtype) -> Array:
    """An array of `count` columns, to be filled by `put`."""
    return jnp.zeros((length, count), dtype)


def put(whole: Array, start: int, part: Array) -> Array:
    """A copy of `whole` with `part` written from index `start` of the last axis on."""
    return whole.at[..., start : start + part.shape[-1]].set(part)


def guarded_eigh(gram: Float[Array, "m m"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors; those of zero if `gram` is not finite."""
    return jnp.linalg.eigh(lapack.finite_or_zero(gram)[0])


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
