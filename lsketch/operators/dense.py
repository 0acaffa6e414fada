"""A NumPy array, multiplied where it lies, on all cores."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend.arrays import adjoint, frobenius_norm
from lsketch.core.matrices import double_dtype, is_column_major
from lsketch.operators.base import STATIC, Centering, Operator, add_up, norm_from_energies
from lsketch.operators.sparse import strip_of
from lsketch.operators.thin_product import thin_product
from lsketch.runtime.threads import cores, over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

ALL = slice(None)
SMALL_ENTRIES = 2**15  # a call from Python takes as long as the product with such a matrix

_TILE_ENTRIES = 2**16  # a tile stays in the cache between the steps that read it
_LEAST_TILE_ROWS = 32  # with fewer, BLAS takes as long to pack the other factor as to multiply
_LEAST_GRAM_ROWS = 512  # with fewer, adding up the Gram matrices takes as long as making them
_LONG_SUM = 16  # with this many times more columns than rows, threads share out the columns
_LONGEST_QUICK_SUM = 2**14  # rows that BLAS adds up in float32 with little more than one rounding
_LONG_ROW = 1024
# Each piece of `S A` has a partial sum. It pays if the piece has this many rows for each row of S.
_ROWS_FOR_TWO_SUMS, _ROWS_FOR_MORE_SUMS = 4, 64
_NARROW_SKETCH = 64  # up to this many rows, a sketch of a column-major matrix is made dense
_SAMPLED_ENTRIES = 2**14
_LEAST_SAMPLED_ROWS = 4
_LARGE_MEAN = 4  # a mean is large above this many standard deviations
_LONGEST_TILE_LINE = 2048  # entries that lie side by side in memory
_SAFE_UNITS = (1e-12, 1e12)  # between these, squares stay in the range of float32


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Operator):
    """A NumPy matrix. Use it inside `one_blas_thread`, since it has threads of its own.

    Attributes:
        may_copy: Whether `astype` and `centering` may copy the matrix, which makes later products
            faster. If not, as for a large mapped file, each product converts one tile at a time.
        origin: If not None, the matrix is `source - origin`. It is a row near a large mean,
            broadcast to the source's shape.
    """

    may_copy: bool = dataclasses.field(default=True, metadata=STATIC)
    origin: np.ndarray | None = None
    block_width = search_width = 16

    @property
    def T(self) -> Self:
        """The transpose."""
        origin = None if self.origin is None else self.origin.T
        return type(self)(self.source.T, self.dtype, self.may_copy, origin)

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, of which BLAS computes only one triangle."""
        return self.shape[1] * self.product_cost / 2

    def entries(self) -> np.ndarray:
        """The array."""
        return self.source

    def astype(self, dtype: DTypeLike) -> Operator:
        """The same matrix, with products of `dtype`."""
        a = self.source
        if self.may_copy and not suits_blas(a, dtype):
            a = _cast(a.T, dtype).T if is_column_major(a) else _cast(a, dtype)
        return Dense(a, np.dtype(dtype), self.may_copy, self.origin)

    def centering(self, dtype: DTypeLike) -> Centering:
        """A centred copy; or else the mean of a sample of rows, if it is large, as the `origin`."""
        if not self.may_copy:
            origin = self._large_mean(dtype)
            moved = self._minus(origin, dtype)
            offset = moved.column_means(dtype)
            return Centering(moved, np.zeros_like(offset) if origin is None else origin, offset)
        exact = np.promote_types(self.source.dtype, dtype)
        wide = np.promote_types(exact, np.float64)
        origin = self.source.mean(axis=0, dtype=wide).astype(exact)
        copy = self.source - origin
        offset = copy.mean(axis=0, dtype=wide)  # this is the rounding error of the first pass
        copy -= offset.astype(exact)
        return Centering(type(self)(copy, exact).astype(dtype), origin + offset, None)

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`."""
        (n, d), nbytes = self.shape, self._nbytes
        if d > _LONG_SUM * n:
            return add_up(over_pieces(lambda span: self._times(ALL, span, x[span]), d, nbytes))
        return _joined(over_pieces(lambda rows: self._times(rows, ALL, x), n, nbytes))

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`."""
        a, size = self.source, sketch.shape[0]
        sketch = sketch.astype(self.dtype, copy=False)
        is_narrow = size <= _NARROW_SKETCH and not a.flags.c_contiguous
        if isinstance(sketch, np.ndarray) or is_narrow or not self._is_direct:
            return super().sketched_by(sketch)

        def by_rows(rows: slice) -> np.ndarray:
            is_whole = rows == slice(0, len(a))
            return sketch @ a if is_whole else strip_of(sketch, rows.start, rows.stop) @ a[rows]

        if a.flags.c_contiguous:
            rows_per_bucket = len(a) // size
            most = min(rows_per_bucket // _ROWS_FOR_TWO_SUMS, 2)
            most = max(most, min(rows_per_bucket // _ROWS_FOR_MORE_SUMS, 8))
            return add_up(over_pieces(by_rows, len(a), a.nbytes, most))

        def by_tiles(columns: slice) -> np.ndarray:  # SciPy would make all of A row-major at once
            part = a[:, columns]
            tiles = spans(ALL, part.shape[1], tile_height(len(a)))
            return np.vstack([(sketch @ part[:, tile]).T for tile in tiles])

        return _joined(over_pieces(by_tiles, a.shape[1], a.nbytes, cores())).T

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        wide = np.promote_types(self.dtype, np.float64)
        dtype = wide if precise else self.dtype

        def of_rows(rows: slice) -> np.ndarray:
            tiles = self._row_tiles(rows, self._gram_rows(dtype))
            cast = (tile.astype(dtype, copy=False) for _, tile in tiles)
            return add_up(_gram(tile).astype(wide, copy=False) for tile in cast)

        n, d = self.shape  # each piece has a Gram matrix of its own, so they must be few
        return add_up(over_pieces(of_rows, n, self._nbytes, min(max(n // (8 * d), 2), 8)))

    def for_gram(self) -> Operator:
        """The same matrix. In float32, a large mean is left out of its products and added back."""
        is_plain = self.dtype == np.float32 and self.origin is None and not self.may_copy
        origin = self._large_mean(self.dtype) if is_plain else None
        if origin is None:
            return self
        return _AroundOrigin(
            self, self.dtype, self._minus(origin, self.dtype), origin.astype(float)
        )

    def to_array(self) -> Inexact[np.ndarray, "n d"]:
        """The entries, with no copy if they are of the `dtype`."""
        return self._tile(ALL, ALL)

    def norm(self) -> float:
        """The Frobenius norm."""
        a = self.T if is_column_major(self.source) else self
        return norm_from_energies(a.row_energies, self.source, self.dtype)

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""

        def of_rows(rows: slice) -> np.ndarray:
            return _joined([_energies(x, unit) for _, x in self._row_tiles(rows, self._read_rows)])

        return _joined(over_pieces(of_rows, self.shape[0], self._nbytes))

    def residual_energies(self, left: np.ndarray, right: np.ndarray, unit: Any) -> np.ndarray:
        """The squared norm of each row of `(A - left @ right) / unit`, computed exactly."""

        def of_rows(rows: slice) -> np.ndarray:
            tiles = self._row_tiles(rows, tile_height(self.shape[1]))
            return _joined([_energies(tile - left[span] @ right, unit) for span, tile in tiles])

        return _joined(over_pieces(of_rows, self.shape[0], self._nbytes))

    @property
    def _nbytes(self) -> int:
        return self.source.size * self.dtype.itemsize

    @property
    def _is_direct(self) -> bool:
        """Whether BLAS can read the source as it is, with no tiles."""
        return self.origin is None and suits_blas(self.source, self.dtype)

    @property
    def _read_rows(self) -> int:
        """How many rows `_tile` may be asked for at once."""
        return self.shape[0] if self._is_direct else tile_height(self.shape[1], least=1)

    def _large_mean(self, dtype: DTypeLike) -> np.ndarray | None:
        """The mean of a sample of rows, in a type that holds the entries; None if it is small."""
        a, (n, d) = self.source, self.shape
        count = min(max(_SAMPLED_ENTRIES // d, _LEAST_SAMPLED_ROWS), n)
        rows = a[:: n // count].astype(double_dtype(a.dtype))
        mean = rows[0] + (rows - rows[0]).mean(axis=0)  # this is exact if all rows are equal
        if frobenius_norm(mean) * len(rows) ** 0.5 > _LARGE_MEAN * frobenius_norm(rows - mean):
            return mean.astype(np.promote_types(a.dtype, dtype))
        return None

    def _minus(self, row: np.ndarray | None, dtype: DTypeLike) -> Dense:
        origin = None if row is None else np.broadcast_to(row, self.shape)
        return Dense(self.source, np.dtype(dtype), False, origin)

    def _gram_rows(self, dtype: np.dtype) -> int:
        """The height of the tiles whose Gram matrices are added up."""
        if dtype == self.dtype:
            height = min(self._read_rows, _LONGEST_QUICK_SUM)
        else:
            height = tile_height(self.shape[1])
        return max(height, _LEAST_GRAM_ROWS)

    def _tile(self, rows: slice, columns: slice) -> np.ndarray:
        part = self.source[rows, columns]
        if self.origin is not None:
            return (part - self.origin[rows, columns]).astype(self.dtype, copy=False)
        return part if self._is_direct else part.astype(self.dtype)

    def _times(self, rows: slice, columns: slice, x: np.ndarray) -> np.ndarray:
        if self._is_direct:
            return thin_product(self.source[rows, columns], x)
        n, d = self.shape
        is_by_columns = is_column_major(self.source)
        line = min(len(range(n)[rows] if is_by_columns else range(d)[columns]), _LONGEST_TILE_LINE)
        height, width = (line, tile_height(line)) if is_by_columns else (tile_height(line), line)
        factors = np.split(x, range(width, len(x), width))
        terms = list(zip(spans(columns, d, width), factors, strict=True))

        def of_band(band: slice) -> np.ndarray:
            return add_up(thin_product(self._tile(band, span), part) for span, part in terms)

        return np.concatenate([of_band(band) for band in spans(rows, n, height)])

    def _row_tiles(self, rows: slice, height: int) -> Iterator[tuple[slice, np.ndarray]]:
        return ((span, self._tile(span, ALL)) for span in spans(rows, self.shape[0], height))


@dataclasses.dataclass(frozen=True, eq=False)
class _AroundOrigin(Operator):
    """The float32 operator `source`, as `moved + origin` with that row added in float64.

    The rounding of its products is then relative to the spread of the rows, and not to their mean.
    """

    moved: Dense
    origin: np.ndarray

    @property
    def T(self) -> Any:
        return self.source.T

    def times(self, x: np.ndarray) -> np.ndarray:
        product = self.moved.times(x)
        product += (self.origin @ x).astype(self.dtype)
        return product

    def adjoint_times(self, y: np.ndarray) -> np.ndarray:
        own = self.origin[:, None] * y.sum(axis=0, dtype=float, keepdims=True)
        return (self.moved.adjoint_times(y) + own).astype(self.dtype)

    def gram(self, precise: bool = True) -> np.ndarray:
        if precise:  # the subtraction in float32 could cost more digits than double precision does
            return self.source.gram(precise)
        n, origin = self.shape[0], self.origin
        cross = np.outer(origin, self.moved.adjoint_times(np.ones((n, 1), self.dtype)))
        return self._moved_gram + (cross + cross.T) + n * np.outer(origin, origin)

    def rounded_energy(self, gram: np.ndarray) -> float:
        return float(self._moved_gram.trace())

    @functools.cached_property
    def _moved_gram(self) -> np.ndarray:
        return self.moved.gram(precise=False)


class Stack:
    """`gram` and `times` for several operators, with a first axis that counts the matrices.

    Small dense matrices are joined into one array, so that one call of NumPy serves all.
    """

    def __init__(self, matrices: Sequence[Operator]) -> None:
        self._matrices = matrices
        are_small = all(isinstance(a, Dense) and a.source.size <= SMALL_ENTRIES for a in matrices)
        self._joined = np.array([a.source for a in matrices]) if are_small else None

    def gram(self, precise: bool) -> np.ndarray:
        """Each `A' A`, as from `Operator.gram`."""
        if self._joined is None:
            return np.stack([a.gram(precise) for a in self._matrices])
        wide = self._joined.astype(np.promote_types(self._joined.dtype, np.float64), copy=False)
        return adjoint(wide) @ wide

    def times(self, x: np.ndarray) -> np.ndarray:
        """Each matrix times its own factor."""
        if self._joined is None:
            return np.stack([a.times(part) for a, part in zip(self._matrices, x, strict=True)])
        return self._joined @ x


def suits_blas(a: np.ndarray, dtype: DTypeLike) -> bool:
    """Whether BLAS can multiply `a` in that type where it lies."""
    is_contiguous = a.itemsize in a.strides and min(a.strides) > 0
    return a.dtype == dtype and is_contiguous and a.flags.aligned


def tile_height(width: int, least: int = _LEAST_TILE_ROWS) -> int:
    """The rows of a tile that stays in the cache."""
    return max(math.ceil(_TILE_ENTRIES / width), least)


def spans(whole: slice, length: int, step: int) -> list[slice]:
    """Cuts a slice of `range(length)` into runs of `step`."""
    first, stop, _ = whole.indices(length)
    return [slice(start, min(start + step, stop)) for start in range(first, stop, step)]


def _gram(x: np.ndarray) -> np.ndarray:
    """`x' x`. A complex one is assembled from a real one, of which BLAS computes only half."""
    if x.dtype.kind != "c" or not x.flags.c_contiguous:
        return adjoint(x) @ x
    parts = _gram(x.view(x.real.dtype))
    return parts[::2, ::2] + parts[1::2, 1::2] + 1j * (parts[::2, 1::2] - parts[1::2, ::2])


def _cast(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A row-major copy: BLAS needs one axis to be contiguous."""
    copy = np.empty(a.shape, dtype)
    over_pieces(lambda rows: np.copyto(copy[rows], a[rows], "unsafe"), len(a), copy.nbytes, cores())
    return copy


def _energies(a: np.ndarray, unit: Any) -> np.ndarray:
    """The squared norm of each row of `a / unit`."""
    if not _SAFE_UNITS[0] < unit < _SAFE_UNITS[1]:
        a, unit = a / unit, 1
    if is_column_major(a):
        squares = np.einsum("ij,ij->i", a.conj(), a)
    else:
        # NumPy releases the GIL only for some hundreds of results, so long rows are cut up.
        parts = a.reshape(len(a), math.gcd(a.shape[1], 8) if a.shape[1] > _LONG_ROW else 1, -1)
        squares = np.vecdot(parts, parts).sum(axis=1)
    return squares.real / unit**2


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
