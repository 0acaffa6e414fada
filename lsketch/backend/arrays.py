"""Small operations on NumPy or JAX arrays, which return arrays of the same kind."""

from __future__ import annotations

import functools
import importlib
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lsketch import kernels
from lsketch.core.memory import is_column_major

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

Array: TypeAlias = Any
"""A NumPy or a JAX array."""

Factors = tuple[Array, Array, Array]

_NUMPY_TYPES = np.ndarray, np.generic


def backend_of(x: Array) -> Any:
    """The backend for arrays like `x`. JAX's is imported only when one of its arrays is seen."""
    return _load("on_numpy" if isinstance(x, _NUMPY_TYPES) else "on_jax")


@functools.cache
def _load(name: str) -> Any:
    return importlib.import_module(f"lsketch.backend.{name}")


def matmul(x: Array, y: Array) -> Array:
    """`x @ y` at full precision: an accelerator's default drops most of the mantissa."""
    return backend_of(y if isinstance(x, np.ndarray) else x).matmul(x, y)


def adjoint(x: Inexact[Array, "*batch n m"]) -> Inexact[Array, "*batch m n"]:
    """The conjugate transpose, which for real numbers is the transpose."""
    return x.conj().mT


def abs2(x: Array) -> Array:
    """The squared magnitude of each entry."""
    return (x.conj() * x).real


def reciprocal(x: Array, *, cutoff: Array | float = 0.0) -> Array:
    """`1 / x` where `|x| > cutoff` and zero elsewhere: the pseudo-inverse of a diagonal."""
    where = backend_of(x).xp.where
    is_large = abs(x) > cutoff
    return where(is_large, 1 / where(is_large, x, 1), 0)


def ratio(x: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, ""]:
    """`x / y` for two scalars, where 0 / 0 gives zero. y must be zero only if x is."""
    return x / (y + (y == 0).astype(y.dtype))


def epsilon(x: Array) -> float:
    """The gap between one and the next number, in the precision of `x`."""
    return float(np.finfo(x.dtype).eps)


def noise_level(s: Float[Array, " r"]) -> Float[Array, ""]:
    """The singular value below which a direction is rounding error, given all values, sorted.

    The cutoff of NumPy's `matrix_rank` grows with the matrix, and in float32 would drop a small
    signal on a large mean. Keeping a direction of noise does far less harm than that.
    """
    return 2 * epsilon(s) * s[0]


def frobenius_norm(x: Array) -> Float[Array, ""]:
    """The 2-norm of all entries, even at scales whose squares would overflow or underflow."""
    backend = backend_of(x)
    scale = backend.stop_gradient(backend.xp.maximum(abs(x).max(), np.finfo(x.dtype).tiny))
    return scale * backend.xp.sqrt(abs2(x / scale).sum())


def column_norms(x: Inexact[Array, "n m"]) -> Float[Array, " m"]:
    """The 2-norm of each column, computed in units of the largest entry."""
    xp = backend_of(x).xp
    sizes = abs(x)
    scale = xp.maximum(sizes.max(initial=0), np.finfo(x.dtype).tiny)
    return scale * xp.sqrt(matmul(xp.ones(len(x), sizes.dtype), (sizes / scale) ** 2))


def top(factors: Factors, rank: int) -> Factors:
    """The first `rank` triplets of `(u, s, vt)`."""
    u, s, vt = factors
    return u[..., :rank], s[..., :rank], vt[..., :rank, :]


def with_fixed_signs(factors: Factors, *, for_jax: bool = False) -> Factors:
    """Makes the largest entry of each row of `vt` real and positive, as scikit-learn does.

    Set `for_jax` if NumPy factors may go on to JAX. That needs a row-major copy, which a kernel
    makes in the same pass.
    """
    u, s, vt = factors
    if for_jax and kernels.reads(u) and kernels.reads(vt) and is_column_major(u):
        u, vt = kernels.with_fixed_signs(u, vt)
        return u, s, vt
    xp = backend_of(vt).xp
    if isinstance(vt, np.ndarray) and is_column_major(vt):
        vt = np.ascontiguousarray(vt)  # NumPy is slow to search long rows that are not contiguous.
    if vt.dtype.kind != "c":
        is_positive = vt.max(axis=-1, keepdims=True) >= -vt.min(axis=-1, keepdims=True)
        if isinstance(u, np.ndarray) and is_positive.all():
            return u, s, vt
        signs = 2 * is_positive.astype(vt.dtype) - 1
        return u * signs.mT, s, vt * signs
    largest = xp.take_along_axis(vt, abs(vt).argmax(axis=-1, keepdims=True), axis=-1)
    phases = largest / abs(largest).astype(vt.dtype)
    # The product leaves some rounding in the largest entry's imaginary part.
    rotated = xp.where(vt == largest, abs(largest).astype(vt.dtype), vt * phases.conj())
    return u * phases.mT, s, rotated
