"""A NumPy array that is never copied as a whole, as it may be mapped from a large file."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend.arrays import frobenius_norm
from lsketch.core.matrices import double_dtype
from lsketch.core.memory import is_column_major
from lsketch.operators.base import Operator, add_up
from lsketch.operators.centered import without_mean
from lsketch.operators.dense import Dense, spans, suits_blas, tile_height

_SAMPLED_ENTRIES = 2**14
_LEAST_SAMPLED_ROWS = 4
_LARGE_MEAN = 4  # a mean is large above this many standard deviations
_LONGEST_TILE_LINE = 2048  # entries that lie side by side in memory


@dataclasses.dataclass(frozen=True, eq=False)
class InPlace(Dense):
    """The matrix `source - origin`, which is cast and subtracted one tile at a time if need be.

    Attributes:
        origin: A row near a large mean, broadcast to the source's shape; or None.
    """

    origin: np.ndarray | None = None

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(self.source.T, self.dtype, None if self.origin is None else self.origin.T)

    # The versions of `Dense` would copy or read the whole source.
    astype = Operator.astype
    sketched_by = Operator.sketched_by

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """The matrix minus its column means, and those means.

        If a sample of rows has a large mean, that becomes the `origin`. The remaining mean is
        subtracted in each product.
        """
        origin = self._large_mean(dtype)
        moved = self._minus(origin, dtype)
        offset = moved.column_means(dtype)
        return without_mean(moved, offset), offset if origin is None else origin + offset

    def for_gram(self) -> Operator:
        """The same matrix. In float32, a large mean is left out of its products and added back."""
        is_plain = self.dtype == np.float32 and self.origin is None
        origin = self._large_mean(self.dtype) if is_plain else None
        if origin is None:
            return self
        return _AroundOrigin(
            self, self.dtype, self._minus(origin, self.dtype), origin.astype(float)
        )

    def _large_mean(self, dtype: DTypeLike) -> np.ndarray | None:
        """The mean of a sample of rows, in a type that holds the entries; None if it is small."""
        a, (n, d) = self.source, self.shape
        count = min(max(_SAMPLED_ENTRIES // d, _LEAST_SAMPLED_ROWS), n)
        rows = a[:: n // count].astype(double_dtype(a.dtype))
        mean = rows[0] + (rows - rows[0]).mean(axis=0)  # this is exact if all rows are equal
        if frobenius_norm(mean) * len(rows) ** 0.5 > _LARGE_MEAN * frobenius_norm(rows - mean):
            return mean.astype(np.promote_types(a.dtype, dtype))
        return None

    def _minus(self, row: np.ndarray | None, dtype: DTypeLike) -> InPlace:
        origin = None if row is None else np.broadcast_to(row, self.shape)
        return InPlace(self.source, np.dtype(dtype), origin)

    @property
    def _is_direct(self) -> bool:
        """Whether BLAS can read the source as it is, with no tiles."""
        return self.origin is None and suits_blas(self.source, self.dtype)

    @property
    def _read_rows(self) -> int:
        return self.shape[0] if self._is_direct else tile_height(self.shape[1], least=1)

    def _entries(self, rows: slice, columns: slice) -> np.ndarray:
        part = self.source[rows, columns]
        if self.origin is not None:
            return (part - self.origin[rows, columns]).astype(self.dtype, copy=False)
        return part if self._is_direct else part.astype(self.dtype)

    def _times(self, rows: slice, columns: slice, x: np.ndarray) -> np.ndarray:
        product: Any = super()._times
        if self._is_direct:
            return product(rows, columns, x)
        n, d = self.shape
        is_by_columns = is_column_major(self.source)
        line = min(len(range(n)[rows] if is_by_columns else range(d)[columns]), _LONGEST_TILE_LINE)
        height, width = (line, tile_height(line)) if is_by_columns else (tile_height(line), line)
        factors = np.split(x, range(width, len(x), width))
        terms = list(zip(spans(columns, d, width), factors, strict=True))
        return np.concatenate(
            [add_up(product(band, *term) for term in terms) for band in spans(rows, n, height)]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _AroundOrigin(Operator):
    """The float32 operator `source`, as `moved + origin` with that row added in float64.

    The rounding of its products is then relative to the spread of the rows, and not to their mean.
    """

    moved: InPlace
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
