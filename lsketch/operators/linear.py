"""A SciPy `LinearOperator`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from lsketch.backend.arrays import frobenius_norm
from lsketch.core.matrices import as_numbers, check_finite, check_range, double_dtype
from lsketch.operators.base import STATIC, Centering, Operator

if TYPE_CHECKING:
    from jaxtyping import Inexact

_MOST_ENTRIES = 2**25  # of a sketch that is made dense


@dataclasses.dataclass(frozen=True, eq=False)
class Linear(Operator):
    """A `LinearOperator`. It multiplies in its own precision, and each product is checked.

    Attributes:
        name: What errors call it.
        means_norm: The norm of what `centering` has subtracted.
    """

    name: str = dataclasses.field(default="a", metadata=STATIC)
    means_norm: float = 0.0

    @property
    def can_widen(self) -> bool:
        """A float32 `LinearOperator` may multiply in float32, whatever it is given."""
        return self.dtype == double_dtype(self.dtype)

    @property
    def cancelled_norm(self) -> float:
        """The norm of the means, scaled down since they are subtracted in double precision."""
        return self.means_norm * float(np.finfo(float).eps / np.finfo(self.dtype).eps)

    def centering(self, dtype: DTypeLike) -> Centering:
        """The means are subtracted inside each product, in float64, where less of it cancels."""
        ones = np.ones((self.shape[0], 1))
        mean = self.T.uncast_times(ones).T / len(ones)
        wrap = scipy.sparse.linalg.aslinearoperator
        norm = len(ones) ** 0.5 * float(frobenius_norm(mean))
        moved = self.source - wrap(ones) @ wrap(mean)
        return Centering(Linear(moved, np.dtype(dtype), self.name, norm), mean[0], None)

    def times(self, x: Inexact[np.ndarray, "d m"]) -> Inexact[np.ndarray, "n m"]:
        """`A x`."""
        # A copy, since some operators write to their argument.
        vectors = np.array(x, np.promote_types(self.source.dtype, x.dtype))
        if not np.isfinite(vectors).all():  # the solver reports this earlier overflow
            return np.full((self.shape[0], x.shape[1]), np.nan, self.dtype)
        product = self.uncast_times(vectors)
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"The product with {self.name} is complex, but its dtype is real: give the "
                "LinearOperator a complex dtype."
            )
        if np.can_cast(product.dtype, self.dtype):
            check_finite(product, f"The product with {self.name}")
        else:
            check_range(product, self.dtype, f"The product with {self.name}")
        return np.array(product, self.dtype)  # a copy, since some reuse their result's buffer

    def sketched_by(self, sketch: Any) -> Inexact[np.ndarray, "size d"]:
        """`S A`, by a product for each row of the sketch or each column of the matrix."""
        size, (n, d) = sketch.shape[0], self.shape
        if size < d and size * n <= _MOST_ENTRIES:
            return super().sketched_by(sketch)
        return np.hstack([sketch @ columns for columns in self.column_blocks()], dtype=self.dtype)

    def uncast_times(self, vectors: np.ndarray) -> Any:
        """The product in the type that the `LinearOperator` returns."""
        try:
            return as_numbers(self.source.matmat(vectors), f"The product with {self.name}")
        except (NotImplementedError, TypeError):
            self._check_both_products()
            raise

    def _check_both_products(self) -> None:
        """Raises a clear error if `rmatvec` is missing, which SciPy's `matmat` obscures."""
        try:
            self.source.matvec(np.zeros(self.shape[1], self.source.dtype))
        except NotImplementedError:
            raise TypeError(
                f"{self.name} is a LinearOperator with no transpose, which this needs: give it an "
                "rmatvec."
            ) from None
