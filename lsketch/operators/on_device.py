"""The operators that take and return JAX arrays: dense, sparse, and a bridge to the host's."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import DTypeLike

from lsketch.backend.arrays import abs2, matmul
from lsketch.backend.on_jax import fori_loop
from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    Matrix,
    aligned_rows,
    is_column_major,
    is_scipy_sparse,
    minus_row,
    rough_mean,
)
from lsketch.operators.base import STATIC, Centering, Operator, check_concrete, register_with_jax
from lsketch.operators.both_products import both_products
from lsketch.operators.sparse import Sparse

Function = TypeVar("Function", bound=Callable)

_TILE_ENTRIES = 2**17
_LEAST_TILE_ROWS = 48  # with fewer, packing the other factor takes as long as the product

register_with_jax()


def on_device(
    a: Matrix | Operator, dtype: DTypeLike | None = None, *, for_loops: bool = False
) -> Operator:
    """The JAX operator of a checked matrix, which is cast if a `dtype` is given.

    SciPy goes on multiplying its own matrices, which spares a compilation for each count of
    non-zeros. A compiled loop cannot call SciPy, so `for_loops` they become BCOO arrays.

    The operator may share memory with a NumPy array: wait for the result before returning to the
    user. Overflow in the cast leaves infinities, which the caller reports with their cause.
    """
    dtype = a.dtype if dtype is None else np.dtype(dtype)
    with np.errstate(over="ignore"):
        if isinstance(a, np.ndarray):  # Compiled code reads this layout where it lies.
            is_transposed = is_column_major(a)
            return DeviceDense(
                aligned_rows(a.T if is_transposed else a, dtype), dtype, is_transposed
            )
        a = a if a.dtype == dtype else a.astype(dtype)
    if isinstance(a, Operator):
        return a if a.is_traceable or isinstance(a, Bridged) else Bridged(a, dtype)
    if is_scipy_sparse(a):
        bridged = _BridgedSparse(Sparse(a, dtype), dtype)
        return bridged.traceable() if for_loops else bridged
    return DeviceSparse(a, dtype) if isinstance(a, BCOO) else DeviceDense(a, dtype)


def on_device_for_centering(a: Matrix, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
    """`on_device` for loops, and a row that was subtracted first. Add it to the column means.

    Compiled code centres a matrix after its cast to `dtype`. With a large mean, the cast would
    already have rounded away the rest, so most of the mean is subtracted here.
    """
    is_lossless = isinstance(a, np.ndarray) and np.can_cast(a.dtype, dtype)
    if is_lossless or isinstance(a, jax.Array | BCOO):
        return on_device(a, dtype, for_loops=True), np.zeros((), dtype)
    origin = rough_mean(a)
    return on_device(minus_row(a, origin), dtype, for_loops=True), origin.astype(dtype)


def jit_if_traceable(*static: str) -> Callable[[Function], Function]:
    """`jax.jit`, unless an operator among the positional arguments multiplies in Python."""

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*arguments: Any, **options: Any) -> Any:
            if all(a.is_traceable for a in arguments if isinstance(a, Operator)):
                return compiled(*arguments, **options)
            return function(*arguments, **options)

        return cast(Function, run)

    return decorate


@dataclasses.dataclass(frozen=True, eq=False)
class DeviceDense(Operator):
    """A dense array.

    Attributes:
        is_transposed: Whether the matrix is `source.T`. Moving the entries of a column-major matrix
            would take longer than a solve.
    """

    is_transposed: bool = dataclasses.field(default=False, metadata=STATIC)
    is_traceable = True

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n, d)."""
        return self.source.shape[::-1] if self.is_transposed else self.source.shape

    @property
    def T(self) -> "DeviceDense":
        """The transpose."""
        a = self.source if self.source.dtype == self.dtype else self.source.astype(self.dtype)
        return DeviceDense(a, self.dtype, not self.is_transposed)

    def entries(self) -> Array:
        """The array."""
        return self.source

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`. Narrow integers are cast in each product."""
        a = self.source
        if a.dtype.kind in "iu" and a.dtype.itemsize <= 2 and not self.is_transposed:
            return _DeviceIntegers(a, np.dtype(dtype))
        return DeviceDense(a.astype(dtype), np.dtype(dtype), self.is_transposed)

    def centering(self, dtype: DTypeLike) -> Centering:
        """A centred copy."""
        a, axis = jnp.asarray(self.source, np.dtype(dtype)), int(self.is_transposed)
        # Differences from the first row are exact on a large mean, and have a small one themselves.
        first = lax.index_in_dim(a, 0, axis)
        offset = (a - first).mean(axis=axis, keepdims=True)
        moved = DeviceDense((a - first) - offset, a.dtype, self.is_transposed)
        return Centering(moved, (first + offset).squeeze(axis), None)

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""
        if self.is_transposed:
            return _transposed_product(x, self.source).T
        return matmul(jnp.asarray(self.source), x)

    def both_products(
        self, x: Inexact[Array, "d m"], y: Inexact[Array, "n m"]
    ) -> tuple[Inexact[Array, "n m"], Inexact[Array, "d m"]]:
        """`A x` and `A' y`, with a gradient that needs no second array of A's size."""
        a = jnp.asarray(self.source, self.dtype)
        if self.is_transposed:
            back, forth = both_products(a, y.conj(), x)
        else:
            forth, back = both_products(a, x, y.conj())
        return forth, back.conj()

    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        """`S A`."""
        a = jnp.asarray(self.source)
        return sketch._apply_to_transpose(a) if self.is_transposed else sketch._apply(a)

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"]:
        """The squared norm of each row of `A / unit`."""
        return abs2(self._as_array() * (1 / unit)).sum(axis=1)

    def residual_energies(
        self, left: Inexact[Array, "n r"], right: Inexact[Array, "r d"], unit: Float[Array, ""]
    ) -> Float[Array, " n"]:
        """The squared norm of each row of `(A - left @ right) / unit`, computed exactly."""
        return abs2((self._as_array() - matmul(left, right)) * (1 / unit)).sum(axis=1)

    def distance_to_rows(
        self, rows: Float[Array, "k d"], labels: Int[Array, " n"]
    ) -> Float[Array, ""]:
        """`|A - rows[labels]|_F ** 2`."""
        chosen = rows.T[:, labels] if self.is_transposed else rows[labels]
        return ((self.source - chosen) ** 2).sum()

    def _as_array(self) -> Inexact[Array, "n d"]:
        a = jnp.asarray(self.source, self.dtype)
        return a.T if self.is_transposed else a


class _DeviceIntegers(DeviceDense):
    """Narrow integers, which are cast a tile at a time.

    A float copy of the whole would leave the cache, and would have the allocator fetch fresh pages
    for every matrix, which can take longer than the solve.
    """

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        def add(product: Array, tile: Array, start: Array, _: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(product, matmul(tile, x), start, axis=0)

        return self._over_tiles(add, jnp.zeros((self.shape[0], x.shape[1]), x.dtype))

    def adjoint_times(self, y: Float[Array, "n m"]) -> Float[Array, "d m"]:
        def add(rows: Array, tile: Array, start: Array, is_new: Array) -> Array:
            own = lax.dynamic_slice_in_dim(y, start, len(tile))
            return rows + _transposed_product(jnp.where(is_new, own, 0), tile)

        return self._over_tiles(add, jnp.zeros((y.shape[1], self.shape[1]), y.dtype)).T

    def _over_tiles(self, add: Callable, total: Array) -> Array:
        """Folds `add(total, tile, start, is_new)` over tiles of rows, which all have one height.

        The last tile may overlap the one before, so `is_new` marks the rows not yet seen.
        """
        n, d = self.shape
        height = math.ceil(n / math.ceil(n / max(_TILE_ENTRIES // d, _LEAST_TILE_ROWS)))

        def step(number: Array, total: Array) -> Array:
            start = jnp.minimum(number * height, n - height)
            tile = lax.dynamic_slice_in_dim(
                self.source, start, height, allow_negative_indices=False
            )
            is_new = start + jnp.arange(height, dtype=start.dtype) >= number * height
            return add(total, tile.astype(self.dtype), start, is_new[:, None])

        return fori_loop(0, math.ceil(n / height), step, total)


class DeviceSparse(Operator):
    """A BCOO array. The indices of its padding lie past the end, where a scatter drops them."""

    is_traceable = True

    def entries(self) -> Array:
        """The stored numbers."""
        return self.source.data

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`, and with repeated entries added up."""
        a = self.source.astype(dtype).sum_duplicates(nse=self.source.nse)
        return DeviceSparse(a, a.dtype)

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""
        return self.source @ x

    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        """`S A`."""
        return sketch._apply_to_sparse(self.source)

    def centering(self, dtype: DTypeLike) -> Centering:
        """Only full columns are centred in their entries, since under `jit` none can be added.

        That is enough: a column with a zero has a mean below sqrt(n) standard deviations.
        """
        a, (n, d) = self.astype(dtype).source, self.shape
        columns = a.indices[:, 1]

        def sums(values: Array) -> Array:
            return jax.ops.segment_sum(values, columns, d)

        def at_entries(row: Array) -> Array:
            return row.at[columns].get(mode="fill", fill_value=0)

        counts = sums(jnp.ones_like(columns))
        shares = counts.astype(a.dtype) / n
        # A long float32 sum of one sign drifts. Differences from a rough mean have both signs.
        rough = jnp.zeros(d, a.dtype)
        for _ in range(2):
            rough += lax.stop_gradient(
                sums(a.data - at_entries(rough)) / n / jnp.maximum(shares, 1 / n)
            )
        origin = jnp.where(counts == n, rough, 0)
        offset = (rough - origin) * shares + sums(a.data - at_entries(rough)) / n
        moved = BCOO((a.data - at_entries(origin), a.indices), shape=a.shape)
        return Centering(DeviceSparse(moved, moved.dtype), origin, offset)

    def row_energies(self, unit: Float[Array, ""]) -> Float[Array, " n"]:
        """The squared norm of each row of `A / unit`."""
        a = self.source
        return jax.ops.segment_sum(abs2(a.data / unit), a.indices[:, 0], a.shape[0])

    def distance_to_rows(
        self, rows: Float[Array, "k d"], labels: Int[Array, " n"]
    ) -> Float[Array, ""]:
        """`|A - rows[labels]|_F ** 2`."""
        a = self.astype(self.dtype).source
        return _distance_of_entries(a.data, a.indices.T, rows, labels)


class Bridged(Operator):
    """The host's operator `source`, among JAX arrays. It runs in Python, and cannot be traced."""

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(self.source.T, self.dtype)

    def astype(self, dtype: DTypeLike) -> Self:
        """The same matrix, with products of another type."""
        return type(self)(self.source.astype(dtype), np.dtype(dtype))

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        """`A x`."""
        check_concrete(x)
        return jnp.asarray(self.source.times(np.asarray(x)))

    @np.errstate(all="ignore")  # As in XLA, a NaN or an overflow gives no warning.
    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        """`S A`."""
        check_concrete(sketch)
        with jax.ensure_compile_time_eval():  # The caller may be inside jit.
            matrix = sketch._on_host()
        return jnp.asarray(self.source.sketched_by(matrix))


class _BridgedSparse(Bridged):
    """A SciPy sparse matrix. It becomes a BCOO array when it meets a traced factor."""

    def traceable(self) -> DeviceSparse:
        return DeviceSparse(BCOO.from_scipy_sparse(self._matrix.astype(self.dtype)), self.dtype)

    def times(self, x: Inexact[Array, "d m"]) -> Inexact[Array, "n m"]:
        return self.traceable().times(x) if is_traced(x) else super().times(x)

    def sketched_by(self, sketch: Any) -> Inexact[Array, "size d"]:
        if is_traced(sketch):
            return self.traceable().sketched_by(sketch)
        return super().sketched_by(sketch)

    def distance_to_rows(
        self, rows: Float[Array, "k d"], labels: Int[Array, " n"]
    ) -> Float[Array, ""]:
        a = self._matrix.tocoo(copy=True)
        a.sum_duplicates()
        return _distance_of_entries(a.data, a.coords, rows, labels)

    @property
    def _matrix(self) -> Any:
        return self.source.source


def _transposed_product(x: Inexact[Array, "n m"], a: Any) -> Inexact[Array, "m d"]:
    """`x.T @ a`. Without the barriers, XLA moves a transpose onto `a`, which is far slower."""
    return lax.optimization_barrier(matmul(lax.optimization_barrier(x.T), a))


def _distance_of_entries(
    values: Any, places: Any, rows: Float[Array, "k d"], labels: Int[Array, " n"]
) -> Float[Array, ""]:
    """`distance_to_rows` for the distinct stored entries of a sparse matrix.

    It subtracts entry by entry, since a difference of sums of squares would cancel on a large mean.
    """
    in_rows, in_columns = places
    # BCOO pads with indices past the end. Those entries get a label past the end, and drop out.
    owners = labels.at[in_rows].get(mode="fill", fill_value=len(rows))
    chosen = rows.at[owners, in_columns].get(mode="fill", fill_value=0)
    stored = jnp.zeros(rows.shape, jnp.int32).at[owners, in_columns].add(1, mode="drop")
    zeros = jnp.bincount(labels, length=len(rows)).astype(jnp.int32)[:, None] - stored
    return ((values - chosen) ** 2).sum() + (zeros.astype(rows.dtype) * rows**2).sum()
