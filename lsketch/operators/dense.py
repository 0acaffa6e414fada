"""A NumPy array, multiplied where it lies, on all cores."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend.arrays import adjoint
from lsketch.core.memory import is_column_major
from lsketch.operators.base import Operator
from lsketch.runtime.threads import cores, over_pieces

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_TILE_ENTRIES = 2**16  # a tile stays in the cache between the steps that read it
_LEAST_TILE_ROWS = 32  # or BLAS takes as long to pack the other factor as to multiply
_LONG_SUM = 16  # a product is cut along its sum if that is this many times its rows
_LONGEST_QUICK_SUM = 2**14  # rows that BLAS adds up in float32 with little more than one rounding
_LONG_ROW = 1024
_ROWS_PER_PARTIAL_SUM = 4  # of A, for each row of S; with fewer, adding up the sums costs too much
_NARROW_SKETCH = 64
_SAFE_UNITS = (1e-12, 1e12)  # between these, squares stay in the range of float32


class Dense(Operator):
    """A NumPy matrix. Use it inside `one_blas_thread`, since it has threads of its own."""

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(self.source.T, self.dtype)

    def astype(self, dtype: DTypeLike) -> Operator:
        """Casts the entries once, which is faster than in each product."""
        a = self.source
        if a.dtype != dtype or a.itemsize not in a.strides or min(a.strides) <= 0:
            a = _cast(a.T, dtype).T if is_column_major(a) else _cast(a, dtype)
        return type(self)(a, a.dtype)

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """A copy without the means. The second round takes out what the first has rounded."""
        exact = np.promote_types(self.source.dtype, dtype)
        wide = np.promote_types(exact, np.float64)
        origin = self.source.mean(axis=0, dtype=wide).astype(exact)
        moved = self.source - origin
        offset = moved.mean(axis=0, dtype=wide)
        moved -= offset.astype(exact)
        return Dense(moved, exact).astype(dtype), origin + offset

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`."""
        a, (n, d) = self.source, self.shape

        def product(part: np.ndarray, x: np.ndarray) -> np.ndarray:
            # BLAS is up to twice as fast if the large factor is row-major.
            return (x.T @ part.T).T if is_column_major(part) else part @ x

        if d > _LONG_SUM * n:
            return _sum(over_pieces(lambda span: product(a[:, span], x[span]), d, a.nbytes))
        return _joined(over_pieces(lambda rows: product(a[rows], x), n, a.nbytes))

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
            return _sum(over_pieces(by_rows, len(a), a.nbytes, most))

        def by_tiles(columns: slice) -> np.ndarray:  # SciPy would make all of A row-major at once
            part = a[:, columns]
            return np.vstack([(sketch @ part[:, tile]).T for tile in _tiles(part.T)])

        return _joined(over_pieces(by_tiles, a.shape[1], a.nbytes, cores())).T

    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A` in double precision."""
        wide = np.promote_types(self.dtype, np.float64)

        def add_up(rows: slice) -> np.ndarray:
            part, dtype = self.source[rows], wide if precise else self.dtype
            spans = _tiles(part, _LEAST_TILE_ROWS if precise else _LONGEST_QUICK_SUM)
            tiles = (part[span].astype(dtype, copy=False) for span in spans)
            return _sum((adjoint(tile) @ tile).astype(wide, copy=False) for tile in tiles)

        return _sum(over_pieces(add_up, self.shape[0], self.source.nbytes))

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""
        a = self.source
        return _joined(over_pieces(lambda rows: _energies(a[rows], unit), len(a), a.nbytes))

    def residual_energies(self, left: np.ndarray, right: np.ndarray, unit: Any) -> np.ndarray:
        """The same for `A - left @ right`, entry by entry."""

        def by_tiles(rows: slice) -> np.ndarray:
            part, factor = self.source[rows], left[rows]
            return _joined([_energies(part[x] - factor[x] @ right, unit) for x in _tiles(part)])

        return _joined(over_pieces(by_tiles, len(left), self.source.nbytes))


def _cast(a: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A row-major copy: BLAS needs one axis to be contiguous."""
    copy = np.empty(a.shape, dtype)
    over_pieces(lambda rows: np.copyto(copy[rows], a[rows], "unsafe"), len(a), copy.nbytes, cores())
    return copy


def _energies(a: np.ndarray, unit: Any) -> np.ndarray:
    if not _SAFE_UNITS[0] < unit < _SAFE_UNITS[1]:
        a, unit = a / unit, 1
    if is_column_major(a):
        squares = np.einsum("ij,ij->i", a.conj(), a)
    else:  # NumPy lets other threads run only during a call with some hundreds of results
        parts = a.reshape(len(a), math.gcd(a.shape[1], 8) if a.shape[1] > _LONG_ROW else 1, -1)
        squares = np.vecdot(parts, parts).sum(axis=1)
    return squares.real / unit**2


def _tiles(a: np.ndarray, least_rows: int = _LEAST_TILE_ROWS) -> list[slice]:
    height = max(math.ceil(_TILE_ENTRIES / a.shape[1]), least_rows)
    return [slice(start, start + height) for start in range(0, len(a), height)]


def _sum(terms: Iterable[np.ndarray]) -> np.ndarray:
    """Adds to the first term, since fresh memory takes longer than the sum."""
    return functools.reduce(operator.iadd, terms)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
