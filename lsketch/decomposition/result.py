"""The result of `svd`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, Self

from numpy.typing import DTypeLike

from lsketch.backend import Array, SomeArray, backend_of
from lsketch.backend.arrays import adjoint, with_fixed_signs
from lsketch.core.matrices import real_dtype

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

Progress = Callable[[], object] | None
"""What a loop over SVDs calls after each step, if anything."""


@dataclasses.dataclass(frozen=True, eq=False)
class SVD(Generic[SomeArray]):
    """A truncated SVD of an (n, d) matrix, which is about `(u * s) @ vt + mean`.

    It unpacks into `u, s, vt`, and is a pytree for JAX.

    Attributes:
        u: Orthonormal columns, of shape (n, rank).
        s: The singular values, in descending order.
        vt: Orthonormal rows, of shape (rank, d). The largest entry of each is real and positive.
        mean: The column means that were subtracted, of shape (d,); zeros without `center`.
        error: The Frobenius norm of the matrix minus this approximation. It is a random estimate
            for a `LinearOperator`, and for a sparse or Dask matrix that the factors nearly equal.
        residuals: For each triplet, the larger of `|A v - s u|` and `|A' u - s v|`, over s. If s is
            below the rounding error of the largest value, that error is the divisor instead.
        converged: Whether each residual is within `rtol` or that rounding, and no larger value
            was missed.
    """

    u: Inexact[SomeArray, "n rank"]
    s: Float[SomeArray, " rank"]
    vt: Inexact[SomeArray, "rank d"]
    mean: Inexact[SomeArray, " d"]
    error: Float[SomeArray, ""]
    residuals: Float[SomeArray, " rank"]
    converged: Any

    def astype(self, dtype: DTypeLike) -> Self:
        """A copy with vectors of `dtype`, and the other numbers in the same precision."""
        real = real_dtype(dtype)
        arrays = {
            name: getattr(self, name).astype(dtype, copy=False) for name in ("u", "vt", "mean")
        }
        arrays |= {name: getattr(self, name).astype(real) for name in ("s", "error", "residuals")}
        return dataclasses.replace(self, **arrays)

    def with_fixed_signs(self) -> Self:
        """A copy in which the largest entry of each row of `vt` is real and positive."""
        u, _, vt = with_fixed_signs((self.u, self.s, self.vt))
        return dataclasses.replace(self, u=u, vt=vt)

    def __iter__(self) -> Iterator[SomeArray]:
        return iter((self.u, self.s, self.vt))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


def assembled(
    u: Array, s: Array, v: Array, is_wide: bool, mean: Array | None, *diagnostics: Any
) -> SVD:
    """The `SVD` of A from triplets, which are those of its transpose if A `is_wide`.

    The `diagnostics` are the last three fields.
    """
    u, vt = (v.conj(), u.T) if is_wide else (u, adjoint(v))
    mean = backend_of(s).xp.zeros(vt.shape[1], vt.dtype) if mean is None else mean
    return SVD(u, s, vt, mean, *diagnostics)


@functools.cache
def register_with_jax() -> None:
    """Makes `SVD` a pytree. This waits until the user has imported JAX."""
    import jax

    jax.tree_util.register_dataclass(SVD)
