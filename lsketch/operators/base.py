"""What the engine may ask of a matrix, whatever its kind."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend import Array, SomeArray, backend_of
from lsketch.backend.arrays import abs2, largest, matmul, reciprocal
from lsketch.core.checks import is_traced
from lsketch.core.matrices import double_dtype, largest_magnitude

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact, Int

    from lsketch.backend.whitening import Basis
    from lsketch.kernels import KernelRitz

STATIC = {"static": True}
"""The metadata of a field that `jit` treats as a constant."""

_SAMPLED_COLUMNS = 16
_FEW_COLUMNS = 64
_BLOCK_ENTRIES = 2**24  # of a product with some columns of the identity


class NormalProduct(NamedTuple):
    """`A' A x`, divided by a size near that of A, since the product itself could overflow."""

    size: Float[Array, ""]
    image: Inexact[Array, "n m"] | None
    """`A x / size`. It may be None if it was not asked for."""
    product: Inexact[Array, "d m"]
    """`A' image`."""


class Centering(NamedTuple):
    """A matrix's column means, as `origin + offset`. `centered.py` says why there are two parts."""

    moved: Operator
    """The matrix minus the origin in every row."""
    origin: Inexact[Array, " d"] | None
    """The part that was taken out of the entries. None if they are out of reach."""
    offset: Inexact[Array, " d"] | None
    """The column means of `moved`. None if they are zero."""


@dataclasses.dataclass(frozen=True, eq=False)
class Operator(abc.ABC):
    """A matrix A of shape (n, d), known through its products with thin, dense factors.

    A new kind of matrix needs only a `source` with a `shape` and a transpose `.T`, and the method
    `times`. All other methods follow from those, and a kind overrides them where it knows a faster
    or more accurate way. A kind with no `source.T` overrides `shape` and `T` instead.
    docs/contributing.md has an example.

    An operator is immutable, and a subclass with more fields is a frozen dataclass too. It is a
    pytree, whose children are its fields but for those marked `STATIC`. The kinds of `on_device.py`
    take and return JAX arrays, and the others NumPy arrays. None checks its arguments.

    Attributes:
        source: What the products are computed from, such as an array.
        dtype: The type that products must have. A solver sets it by `astype`.
    """

    source: Any
    dtype: np.dtype = dataclasses.field(metadata=STATIC)
    block_width: ClassVar[int] = 8
    """Lanczos's block: a product with fewer columns than this takes about as long."""
    search_width: ClassVar[int] = 4
    """How many columns the search for missed values uses. Wider needs fewer products."""
    is_traceable: ClassVar[bool] = False
    """Whether it may be an argument of a compiled function."""

    def __init_subclass__(cls) -> None:
        _UNREGISTERED.append(cls)
        if "jax" in sys.modules:
            register_with_jax()

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.source.shape

    @property
    def T(self) -> Self:
        """The transpose, which shares the entries."""
        return dataclasses.replace(self, source=self.source.T)

    @property
    def product_cost(self) -> float:
        """The time of a product with one column, in units of one entry of a dense matrix."""
        return math.prod(self.shape)

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, in the same unit."""
        return 2 * self.shape[1] * self.product_cost

    @property
    def cancelled_norm(self) -> float:
        """The norm of a term that each product subtracts, whose rounding error remains."""
        return 0.0

    @property
    def can_widen(self) -> bool:
        """Whether `astype` to double precision makes the products that precise."""
        return True

    def entries(self) -> Any:
        """An array of the stored numbers; None if they are out of reach, and checked already."""
        return None

    def astype(self, dtype: DTypeLike) -> Operator:
        """The same matrix, with products of a float type."""
        return dataclasses.replace(self, dtype=np.dtype(dtype))

    def centering(self, dtype: DTypeLike) -> Centering:
        """The column means, and the matrix without as much of them as its entries can lose."""
        return Centering(self.astype(dtype), None, self.column_means(dtype))

    def column_means(self, dtype: DTypeLike) -> Inexact[np.ndarray, " d"]:
        """The column means of a matrix on the host, in the double precision of `dtype`."""
        n, wide = self.shape[0], double_dtype(dtype)  # in float32, a long sum of one sign drifts
        return self.astype(wide).T.times(np.full((n, 1), 1 / n, wide))[:, 0]

    @abc.abstractmethod
    def times(self, x: Inexact[SomeArray, "d m"]) -> Inexact[SomeArray, "n m"]:
        """`A x`."""

    def adjoint_times(self, y: Inexact[SomeArray, "n m"]) -> Inexact[SomeArray, "d m"]:
        """`A' y`, where the prime is the conjugate transpose."""
        return self.T.times(y.conj()).conj()

    def both_products(
        self, x: Inexact[Array, "d m"], y: Inexact[Array, "n m"]
    ) -> tuple[Inexact[Array, "n m"], Inexact[Array, "d m"]]:
        """`A x` and `A' y`."""
        return self.times(x), self.adjoint_times(y)

    def normal_times(self, x: Inexact[Array, "d m"], keeps_image: bool) -> NormalProduct:
        """`A' A x`, for columns of about unit length."""
        image = self.times(x)
        size = largest(image)
        image *= reciprocal(size).astype(x.dtype)
        return NormalProduct(size, image, self.adjoint_times(image))

    def sketched_by(self, sketch: Any) -> Inexact[Any, "size d"]:
        """`S A`. On the host, S is a NumPy or SciPy CSC matrix; on a device, a `Sketch`."""
        dense = sketch if isinstance(sketch, np.ndarray) else sketch.toarray()
        return self.T.times(dense.T.astype(self.dtype)).T

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision, for a matrix on the host with few columns.

        Unless it must be `precise`, a kind may multiply in its own dtype, if that is faster.
        """
        wide = self.astype(np.promote_types(self.dtype, np.float64))
        # In units of its largest entry, no block overflows inside a user's operator.
        blocks = ((x, abs(x).max() or 1) for x in wide.column_blocks())
        return np.hstack([unit * wide.adjoint_times(x / unit) for x, unit in blocks])

    def for_gram(self) -> Operator:
        """The same matrix, in the form whose `gram` and products lose the fewest digits."""
        return self

    def rounded_energy(self, gram: Inexact[np.ndarray, "d d"]) -> float:
        """The squared norm of the entries as they are multiplied, given the result of `gram`."""
        return float(gram.trace().real)

    def column_blocks(self) -> Iterator[Inexact[np.ndarray, "n some"]]:
        """The entries of a matrix on the host, some columns at a time."""
        d, step = self.shape[1], max(_BLOCK_ENTRIES // max(self.shape), 1)
        for start in range(0, d, step):
            yield self.times(np.eye(d, min(step, d - start), -start, self.dtype))

    def to_array(self) -> Inexact[np.ndarray, "n d"]:
        """The entries of a matrix on the host, as a dense array that must not be changed."""
        return np.hstack([*self.column_blocks()])

    def norm(self) -> float | None:
        """The Frobenius norm of a matrix on the host, or None if the entries are not at hand."""
        return None

    def row_energies(self, unit: Float[SomeArray, ""]) -> Float[SomeArray, " n"] | None:
        """The squared norm of each row of `A / unit`, or None if the entries are not at hand."""
        return None

    def residual_energies(
        self,
        left: Inexact[SomeArray, "n r"],
        right: Inexact[SomeArray, "r d"],
        unit: Float[SomeArray, ""],
    ) -> Float[SomeArray, " n"]:
        """The squared norm of each row of `(A - left @ right) / unit`, with no cancellation.

        By default it is exact for a few columns, and otherwise estimated with Gaussian probes.
        """
        d = self.shape[1]
        if d <= _FEW_COLUMNS:
            sample = math.sqrt(d) * np.eye(d)
        else:
            sample = np.random.default_rng(0).standard_normal((d, _SAMPLED_COLUMNS))
        probes = backend_of(left).xp.asarray(sample, self.dtype)
        return abs2((self.times(probes) - matmul(left, matmul(right, probes))) / unit).mean(axis=1)

    def distance_to_rows(
        self, rows: Float[SomeArray, "k d"], labels: Int[SomeArray, " n"]
    ) -> Float[SomeArray, ""]:
        """`|A - rows[labels]|_F ** 2`, which is the cost of a clustering."""
        xp = backend_of(rows).xp
        choices = xp.eye(len(rows), dtype=rows.dtype)[labels]
        return self.residual_energies(choices, rows, xp.ones((), rows.dtype)).sum()

    def fused_iterations(
        self, left: Inexact[Array, "n width"], rounds: Int[Array, ""] | int
    ) -> Inexact[Array, "d width"] | None:
        """`subspace.iteration.rough_iterations` in one call, or None if this kind has no such."""
        return None

    def fused_projection(
        self,
        start: Inexact[Array, "d width"] | Basis,
        rank: int,
        probes: Inexact[Array, "d probes"] | None,
        allowance: Float[Array, ""] | float,
    ) -> KernelRitz | None:
        """`subspace.iteration.project_onto` in one call, or None if this kind has no such."""
        return None


_UNREGISTERED: list[type[Operator]] = []


def register_with_jax() -> None:
    """Makes every kind a pytree. That waits until JAX is imported, which many jobs never need."""
    import jax

    while _UNREGISTERED:
        kind = _UNREGISTERED.pop()
        jax.tree_util.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))


def _flatten(a: Operator) -> tuple[list, tuple]:
    fields = dataclasses.fields(a)
    children = [getattr(a, field.name) for field in fields if field.metadata != STATIC]
    return children, tuple(getattr(a, field.name) for field in fields if field.metadata == STATIC)


def _unflatten(kind: type[Operator], constants: tuple, children: Iterable) -> Operator:
    static, others = iter(constants), iter(children)
    fields = dataclasses.fields(kind)
    return kind(*(next(static if field.metadata == STATIC else others) for field in fields))


def check_concrete(*factors: Any) -> None:
    """Refuses a traced factor for an operator that only NumPy can multiply."""
    if is_traced(*factors):
        raise TypeError(
            "A Dask array or a LinearOperator is multiplied from Python: call this outside "
            "jit, vmap and grad."
        )


def add_up(terms: Iterable[np.ndarray]) -> np.ndarray:
    """The sum, accumulated in the first term: fresh memory would take longer than adding."""
    return functools.reduce(operator.iadd, terms)


def norm_from_energies(energies: Callable[[Any], np.ndarray], entries: Any, dtype: Any) -> float:
    """The Frobenius norm, given the squared norms `energies(unit)` of the parts of `A / unit`.

    The unit is one unless the squares would leave the dtype's range. The norm is NaN if one of the
    `entries` is not finite.
    """
    limits = np.finfo(dtype)
    squared = float(energies(limits.dtype.type(1)).sum(dtype=np.float64))
    if float(limits.tiny / limits.eps**4) < squared < math.inf:
        return math.sqrt(squared)
    try:
        unit = limits.dtype.type(max(largest_magnitude(entries, "a"), float(limits.tiny)))
    except ValueError:
        return math.nan
    return float(unit) * math.sqrt(energies(unit).sum(dtype=np.float64))
