"""A NumPy array that is never copied as a whole, as it may be mapped from a large file."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from lsketch.backend.arrays import frobenius_norm
from lsketch.core.matrices import double_dtype
from lsketch.core.memory import is_column_major
from lsketch.operators.base import Operator, add_up
from lsketch.operators.centered import without_mean
from lsketch.operators.dense import Dense, spans, suits_blas, tile_height

_SAMPLED_ENTRIES = 2**16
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
        a, (n, d) = self.source, self.shape
        count = min(max(_SAMPLED_ENTRIES // d, _LEAST_SAMPLED_ROWS), n)
        rows = a[:: n // count].astype(double_dtype(a.dtype))
        origin = rows[0] + (rows - rows[0]).mean(axis=0)  # this is exact if all rows are equal
        if frobenius_norm(origin) * len(rows) ** 0.5 > _LARGE_MEAN * frobenius_norm(rows - origin):
            origin = origin.astype(np.promote_types(a.dtype, dtype))
            moved = InPlace(a, np.dtype(dtype), np.broadcast_to(origin, a.shape))
        else:
            origin, moved = 0 * origin, InPlace(a, np.dtype(dtype))
        offset = moved.column_means(dtype)
        return without_mean(moved, offset), origin + offset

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
