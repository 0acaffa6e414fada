"""Small operations on NumPy or JAX arrays, which return arrays of the same kind."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np

from lsketch import kernels
from lsketch.core.matrices import is_column_major

if TYPE_CHECKING:
    import jax
    from jaxtyping import Float, Inexact

    from lsketch.backend.whitening import Basis

    Array: TypeAlias = np.ndarray | jax.Array
    """A NumPy or a JAX array. A NumPy scalar counts as an array with no axes."""
    SomeArray = TypeVar("SomeArray", np.ndarray, jax.Array, Array)
    """An array of one and the same library, wherever it stands in a signature."""
else:  # Naming JAX's type would import JAX.
    Array, SomeArray = Any, TypeVar("SomeArray")

Factors = tuple[Array, Array, Array]
Carry = TypeVar("Carry")

_NUMPY_TYPES = np.ndarray, np.generic


class Backend(Protocol):
    """What `on_numpy` and `on_jax` both have. The first of them explains each name."""

    xp: ModuleType

    def matmul(self, x: SomeArray, y: Any, /) -> SomeArray: ...
    def cond(
        self, is_so: Any, if_so: Callable[[], Carry], if_not: Callable[[], Carry], /
    ) -> Carry: ...
    def rarely(
        self, is_so: Any, if_so: Callable[[], Carry], if_not: Callable[[], Carry], /
    ) -> Carry: ...
    def while_loop(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry, /
    ) -> Carry: ...
    def fori_loop(
        self, first: Any, stop: Any, body: Callable[[Any, Carry], Carry], start: Carry, /
    ) -> Carry: ...
    def stop_gradient(self, x: SomeArray, /) -> SomeArray: ...
    def dynamic_slice(self, x: Array, start: Any, length: int, /) -> Array: ...
    def column_basis(self, x: Array, /) -> Basis: ...
    def product_basis(self, x: Array, /) -> Basis: ...
    def small_basis(self, x: SomeArray, /) -> SomeArray: ...
    def truncated_svd(self, x: Array, rank: int, /) -> Factors: ...
    def guarded_svd(self, x: Array, /) -> Factors: ...
    def guarded_eigh(self, gram: Array, /) -> tuple[Array, Array]: ...
    def cholesky(self, gram: Array, /) -> Array: ...
    def segment_sum(self, values: Array, segments: Array, count: int, /) -> Array: ...
    def top_k(self, x: Array, count: int, /) -> Array: ...
    def nearest_lines(self, lines: Array, centres: Array, /) -> Array: ...


def backend_of(x: Array) -> Backend:
    """The backend for arrays like `x`. JAX's is imported only when one of its arrays is seen."""
    return _load("on_numpy" if isinstance(x, _NUMPY_TYPES) else "on_jax")


@functools.cache
def _load(name: str) -> Any:
    return importlib.import_module(f"lsketch.backend.{name}")


def matmul(x: SomeArray, y: Array) -> SomeArray:
    """`x @ y` at full precision: an accelerator's default drops most of the mantissa."""
    return backend_of(y if isinstance(x, np.ndarray) else x).matmul(x, y)


def adjoint(x: Inexact[SomeArray, "*batch n m"]) -> Inexact[SomeArray, "*batch m n"]:
    """The conjugate transpose, which for real numbers is the transpose."""
    return x.conj().mT


def abs2(x: SomeArray) -> SomeArray:
    """The squared magnitude of each entry."""
    return (x.conj() * x).real


def largest(x: SomeArray) -> Float[SomeArray, ""]:
    """The largest magnitude of an entry."""
    return backend_of(x).xp.abs(x).max()


def reciprocal(x: SomeArray, *, cutoff: Array | float = 0.0) -> SomeArray:
    """`1 / x` where `|x| > cutoff` and zero elsewhere: the pseudo-inverse of a diagonal."""
    xp = backend_of(x).xp
    is_large = xp.abs(x) > cutoff
    return xp.where(is_large, 1 / xp.where(is_large, x, 1), 0)


def ratio(x: Float[SomeArray, ""], y: Float[SomeArray, ""]) -> Float[SomeArray, ""]:
    """`x / y` for two scalars, where 0 / 0 gives zero. y must be zero only if x is."""
    return x / (y + (y == 0).astype(y.dtype))


def epsilon(x: Array) -> float:
    """The gap between one and the next number, in the precision of `x`."""
    return float(np.finfo(x.dtype).eps)


def noise_level(s: Float[SomeArray, " r"]) -> Float[SomeArray, ""]:
    """The singular value below which a direction is rounding error, given all values, sorted.

    The cutoff of NumPy's `matrix_rank` grows with the matrix, and in float32 would drop a small
    signal on a large mean. Keeping a direction of noise does far less harm than that.
    """
    return 2 * epsilon(s) * s[0]


def frobenius_norm(x: SomeArray) -> Float[SomeArray, ""]:
    """The 2-norm of all entries, even at scales whose squares would overflow or underflow."""
    backend = backend_of(x)
    scale = backend.stop_gradient(backend.xp.maximum(largest(x), np.finfo(x.dtype).tiny))
    return scale * backend.xp.sqrt(abs2(x / scale).sum())


def column_norms(x: Inexact[SomeArray, "n m"]) -> Float[SomeArray, " m"]:
    """The 2-norm of each column, computed in units of the largest entry."""
    xp = backend_of(x).xp
    sizes = xp.abs(x)
    scale = xp.maximum(sizes.max(initial=0), np.finfo(x.dtype).tiny)
    return scale * xp.sqrt(matmul(xp.ones(len(x), sizes.dtype), (sizes / scale) ** 2))


def squared_distance(x: tuple[Any, Any], y: tuple[Any, Any]) -> float:
    """`|X - Y|_F ** 2` for two NumPy matrices as pairs of factors. X's right one is orthonormal.

    Subtracting before squaring keeps a small distance accurate.
    """
    (own, vt), (left, right) = x, y
    along = right @ adjoint(vt)
    within, beyond = own - left @ along, right - along @ vt
    outside = np.vdot(adjoint(left) @ left, beyond @ adjoint(beyond))
    return float(abs(np.vdot(within, within) + outside))


def top(
    factors: tuple[SomeArray, SomeArray, SomeArray], rank: int
) -> tuple[SomeArray, SomeArray, SomeArray]:
    """The first `rank` triplets of `(u, s, vt)`."""
    u, s, vt = factors
    return u[..., :rank], s[..., :rank], vt[..., :rank, :]


def with_fixed_signs(
    factors: tuple[SomeArray, SomeArray, SomeArray], *, for_jax: bool = False
) -> tuple[SomeArray, SomeArray, SomeArray]:
    """Makes the largest entry of each row of `vt` real and positive, as scikit-learn does.

    Set `for_jax` if NumPy factors may go on to JAX. That needs a row-major copy, which a kernel
    makes in the same pass.
    """
    u: Any
    vt: Any
    u, s, vt = factors
    if for_jax and kernels.reads(u) and kernels.reads(vt) and is_column_major(u):
        u, vt = kernels.with_fixed_signs(u, vt)
        return u, s, vt
    xp = backend_of(vt).xp
    is_numpy = xp is np
    if is_numpy and is_column_major(vt):
        vt = np.ascontiguousarray(vt)  # NumPy is slow to search long rows that are not contiguous.
    if vt.dtype.kind != "c":
        is_positive = vt.max(axis=-1, keepdims=True) >= -vt.min(axis=-1, keepdims=True)
        if is_numpy and is_positive.all():
            return u, s, vt
        signs = 2 * is_positive.astype(vt.dtype) - 1
        return u * signs.mT, s, vt * signs
    peaks = xp.take_along_axis(vt, xp.abs(vt).argmax(axis=-1, keepdims=True), axis=-1)
    phases = peaks / abs(peaks).astype(vt.dtype)
    # The product leaves some rounding in the largest entry's imaginary part.
    rotated = xp.where(vt == peaks, abs(peaks).astype(vt.dtype), vt * phases.conj())
    return u * phases.mT, s, rotated
