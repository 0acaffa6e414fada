"""What the engine may ask of a matrix, whatever its kind."""

from __future__ import annotations

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, matmul
from lsketch.core.checks import is_traced

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_SAMPLED_COLUMNS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Operator(abc.ABC):
    """A matrix A of shape (n, d), known through its products with thin, dense factors.

    A kind must write `times`, and to be centred `centered`. The other methods follow from `times`
    and `source.T`, and a kind
    overrides them where it knows a faster or more accurate way. All kinds but `OnDevice` take and
    return NumPy arrays. None checks its arguments.

    Attributes:
        source: What the products come from.
        dtype: The type of the products, once `astype` or `centered` has set it.
    """

    source: Any
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.source.shape

    @property
    def T(self) -> Self:
        """The transpose, which shares the entries."""
        return dataclasses.replace(self, source=self.source.T)

    def astype(self, dtype: DTypeLike) -> Operator:
        """The same matrix, with products of a float type."""
        return dataclasses.replace(self, dtype=np.dtype(dtype))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, Inexact[Array, " d"]]:
        """`astype` for the matrix without its column means, and those means.

        A large mean is taken out before the cast, which would round away the rest.
        """
        raise NotImplementedError

    def prepared(self, dtype: DTypeLike, center: bool) -> tuple:
        """A tuple of the operator from `astype`, or with `center` the pair from `centered`."""
        if not center:
            return (self.astype(dtype),)
        centered, mean = self.centered(dtype)
        return centered, mean.astype(dtype)

    @abc.abstractmethod
    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""

    def adjoint_times(self, y: Inexact[Array, "n m"]) -> Inexact[Array, "d m"]:
        """`A' y`, where the prime is the conjugate transpose."""
        return self.T.times(y.conj()).conj()

    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        """`S A`. On the host, S is a NumPy or SciPy CSC matrix; on a device, a `Sketch`."""
        dense = sketch if isinstance(sketch, np.ndarray) else sketch.toarray()
        return self.T.times(dense.T.astype(self.dtype)).T

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision, for a matrix on the host with few columns.

        Unless it must be `precise`, a kind may multiply in its own dtype, if that is faster.
        """
        wide = self.astype(np.promote_types(self.dtype, np.float64))
        entries = wide.times(np.eye(self.shape[1], dtype=wide.dtype))
        return adjoint(entries) @ entries

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"] | None:
        """The squared norm of each row of `A / unit`, or None if the entries are not at hand."""
        return None

    def residual_energies(
        self, left: Inexact[Array, "n r"], right: Inexact[Array, "r d"], unit: Float[Array, ""]
    ) -> Float[Array, " n"]:
        """The same for `A - left @ right`, with no cancellation: here from a random sample."""
        normal = np.random.default_rng(0).standard_normal((self.shape[1], _SAMPLED_COLUMNS))
        probes = backend_of(left).xp.asarray(normal, self.dtype)
        return abs2((self.times(probes) - matmul(left, matmul(right, probes))) / unit).mean(axis=1)

    def check_concrete(self, factor: Any) -> None:
        """Refuses a traced factor, which NumPy cannot read."""
        if is_traced(factor):
            raise TypeError(
                "A Dask array or a LinearOperator is multiplied from Python: call this outside "
                "jit, vmap and grad."
            )
