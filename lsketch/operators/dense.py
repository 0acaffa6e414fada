"""A NumPy array, multiplied where it lies, on all cores."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend.arrays import adjoint
from lsketch.core.memory import is_column_major
from lsketch.operators.base import Operator, add_up, norm_from_energies
from lsketch.operators.thin_product import thin_product
from lsketch.runtime.threads import cores, over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

ALL = slice(None)

_TILE_ENTRIES = 2**16  # a tile stays in the cache between the steps that read it
_LEAST_TILE_ROWS = 32  # with fewer, BLAS takes as long to pack the other factor as to multiply
_LEAST_GRAM_ROWS = 512  # with fewer, adding up the Gram matrices takes as long as making them
_LONG_SUM = 16  # with this many times more columns than rows, threads share out the columns
_LONGEST_QUICK_SUM = 2**14  # rows that BLAS adds up in float32 with little more than one rounding
_LONG_ROW = 1024
_ROWS_PER_PARTIAL_SUM = 4  # of A, for each row of S; with fewer, adding up the sums costs too much
_NARROW_SKETCH = 64  # up to this many rows, a sketch of a column-major matrix is made dense
_SAFE_UNITS = (1e-12, 1e12)  # between these, squares stay in the range of float32


class Dense(Operator):
    """A NumPy matrix. Use it inside `one_blas_thread`, since it has threads of its own."""

    block_width = search_width = 16

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(self.source.T, self.dtype)

    @property
    def gram_cost(self) -> float:
        """The work of `gram`, of which BLAS computes only one triangle."""
        return self.shape[1] * self.product_cost / 2

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with its entries cast once, which is faster than a cast in each product."""
        a = self.source
        if not suits_blas(a, dtype):
            a = _cast(a.T, dtype).T if is_column_major(a) else _cast(a, dtype)
        return type(self)(a, a.dtype)

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """A centred copy, and the means. A second pass removes the first one's rounding error."""
        exact = np.promote_types(self.source.dtype, dtype)
        wide = np.promote_types(exact, np.float64)
        origin = self.source.mean(axis=0, dtype=wide).astype(exact)
        moved = self.source - origin
        offset = moved.mean(axis=0, dtype=wide)
        moved -= offset.astype(exact)
        return Dense(moved, exact).astype(dtype), origin + offset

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
        if isinstance(sketch, np.ndarray) or (size <= _NARROW_SKETCH and not a.flags.c_contiguous):
            return super().sketched_by(sketch)

        def by_rows(rows: slice) -> np.ndarray:
            return sketch @ a if rows == slice(0, len(a)) else sketch[:, rows] @ a[rows]

        if a.flags.c_contiguous:
            most = len(a) // (_ROWS_PER_PARTIAL_SUM * size)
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
    def _read_rows(self) -> int:
        """How many rows `_entries` may be asked for at once."""
        return self.shape[0]

    def _gram_rows(self, dtype: np.dtype) -> int:
        """The height of the tiles whose Gram matrices are added up."""
        if dtype == self.dtype:
            height = min(self._read_rows, _LONGEST_QUICK_SUM)
        else:
            height = tile_height(self.shape[1])
        return max(height, _LEAST_GRAM_ROWS)

    def _entries(self, rows: slice, columns: slice) -> np.ndarray:
        return self.source[rows, columns]

    def _times(self, rows: slice, columns: slice, x: np.ndarray) -> np.ndarray:
        return thin_product(self._entries(rows, columns), x)

    def _row_tiles(self, rows: slice, height: int) -> Iterator[tuple[slice, np.ndarray]]:
        return ((span, self._entries(span, ALL)) for span in spans(rows, self.shape[0], height))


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
