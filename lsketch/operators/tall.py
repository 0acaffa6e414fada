"""Dense and sparse operators on the host, with the products that least squares leans on.

Near the solution the terms of `A' residual` cancel, and its rounding error moves x by the square of
the condition number. If the rows are sorted, as in a curve fit, one long sum would lose two digits
more than LAPACK does. So these operators add up in a wider type. `A' A x` needs no such care, and
no scaling either, since x is preconditioned. It keeps no image.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from lsketch.backend import Array, SomeArray
from lsketch.backend.arrays import adjoint
from lsketch.core.matrices import double_dtype, real_dtype
from lsketch.operators.base import NormalProduct, Operator, add_up
from lsketch.operators.dense import Dense, spans, tile_height
from lsketch.operators.sparse import Sparse, strip_of
from lsketch.runtime.threads import over_pieces

if TYPE_CHECKING:
    from jaxtyping import Inexact

_SHORT_SUM = 64  # rows that BLAS adds up
_STRIP_ENTRIES = 2**17
_CACHED_TILES = 4  # so many of the usual tiles still stay in the last cache, and save calls
_TALL_TILE = 4096  # rows of a tile that need not stay in the cache


def for_regression(a: Operator) -> Operator:
    """The same matrix, as one of the kinds below if its entries are in memory."""
    if isinstance(a, Sparse):
        return _TallSparse(a.source, a.dtype)
    return _TallDense(a.source, a.dtype) if isinstance(a, Dense) else a


class _TallDense(Dense):
    def adjoint_times(self, y: Inexact[SomeArray, "n m"]) -> Inexact[SomeArray, "d m"]:
        """`A' y`, from short sums that are added up in the wider type."""
        a, d, wider = self.source, self.shape[1], _wider(self.dtype)

        def of_tile(rows: slice) -> Array:
            tile, factor = a[rows], y[rows]
            count = len(tile) // _SHORT_SUM
            end = count * _SHORT_SUM
            factors = factor[:end].reshape(count, _SHORT_SUM, y.shape[1])
            sums = adjoint(factors) @ tile[:end].reshape(count, _SHORT_SUM, d)
            return sums.sum(axis=0, dtype=wider) + adjoint(factor[end:]) @ tile[end:]

        return adjoint(self._sum_over_tiles(of_tile, tile_height(d, _TALL_TILE)).astype(self.dtype))

    def normal_times(self, x: Inexact[Array, "d m"], keeps_image: bool) -> NormalProduct:
        """`A' A x`. A tile is still in the cache for its second product."""
        a, d = self.source, self.shape[1]
        multiply: Any
        if a.flags.c_contiguous:  # Unlike `matmul`, `dot` releases the GIL for a small result too.
            multiply, height = np.dot, _CACHED_TILES * tile_height(d)
        else:  # `dot` would copy these tiles, and short ones would be read in scattered bits.
            multiply, height = np.matmul, tile_height(d, _TALL_TILE)

        def of_tile(rows: slice) -> np.ndarray:
            return multiply(adjoint(multiply(a[rows], x)), a[rows])

        return _unscaled(adjoint(self._sum_over_tiles(of_tile, height)))

    def _sum_over_tiles(self, term: Callable[[slice], Any], height: int) -> Any:
        n = self.shape[0]

        def of_piece(piece: slice) -> np.ndarray:
            return add_up(map(term, spans(piece, n, height)))

        return add_up(over_pieces(of_piece, n, self.source.nbytes))


class _TallSparse(Sparse):
    def gram(self, precise: bool = True) -> Inexact[np.ndarray, "d d"]:
        """`A' A`, from strips of rows that stay in the cache while SciPy jumps among them."""
        a, (n, d) = self.source, self.shape
        # Each strip has a dense result, which must be small beside its work.
        count = max(a.nnz // max(_STRIP_ENTRIES, d * d // 2), 1)

        def of_piece(piece: slice) -> np.ndarray:
            strips = (strip_of(a, x.start, x.stop) for x in spans(piece, n, n // count + 1))
            return add_up(Sparse(strip, self.dtype).gram() for strip in strips)

        return add_up(over_pieces(of_piece, n, int(self.gram_cost), min(count, 8)))

    def adjoint_times(self, y: Inexact[SomeArray, "n m"]) -> Inexact[SomeArray, "d m"]:
        """`A' y`, in the wider type."""
        return (self.source.T @ y.conj().astype(_wider(self.dtype))).conj().astype(self.dtype)

    def normal_times(self, x: Inexact[Array, "d m"], keeps_image: bool) -> NormalProduct:
        """`A' A x`."""
        return _unscaled(super().adjoint_times(self.times(np.asarray(x))))


def _unscaled(product: Inexact[Array, "d m"]) -> NormalProduct:
    return NormalProduct(np.ones((), real_dtype(product.dtype)), None, product)


def _wider(dtype: np.dtype) -> np.dtype:
    """Double precision for single, and for double a long double, which not every machine has."""
    double = double_dtype(dtype)
    return np.promote_types(double, np.longdouble) if dtype == double else double
