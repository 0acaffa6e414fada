"""A SciPy `LinearOperator`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsketch.core.checks import is_traced
from lsketch.core.matrices import as_real, check_range
from lsketch.core.products import Implicit

_MOST_ENTRIES = 2**25  # of a dense block that stands in for a part of the operator or the sketch


class Operator(Implicit):
    """A `LinearOperator`. It multiplies in its own precision, and each product is checked."""

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""
        if is_traced(x):
            raise TypeError(
                "A LinearOperator runs in Python: call this outside jit, vmap and grad."
            )
        # A copy, since some operators write to their argument.
        vectors = np.array(x, np.promote_types(self.source.dtype, x.dtype))
        if not np.isfinite(vectors).all():  # an overflow before this, which the solver explains
            return jnp.full((self.shape[0], x.shape[1]), jnp.nan, self.dtype)
        product = self.on_host(vectors)
        check_range(product, self.dtype, "The product with a")
        return jnp.asarray(product, self.dtype)

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`, by a product for each row of the sketch or each column of the matrix."""
        size, (n, d) = sketch.shape[0], self.shape
        if size < d and size * n <= _MOST_ENTRIES:
            return self.T.times(sketch.to_dense().T.astype(self.dtype)).T
        step = max(_MOST_ENTRIES // max(n, d), 1)
        parts = []
        for start in range(0, d, step):
            unit_vectors: Any = np.eye(d, min(step, d - start), -start, self.dtype)
            parts.append(sketch @ self.times(unit_vectors))
        return jnp.hstack(parts)

    def on_host(self, vectors: np.ndarray) -> Any:
        """The product as the operator gives it, before any cast."""
        try:
            return as_real(self.source.matmat(vectors), "The product with a")
        except (NotImplementedError, TypeError):
            self._check_both_products()
            raise

    def _check_both_products(self) -> None:
        """For several vectors at once, SciPy reports a missing product as a call of None."""
        try:
            self.source.matvec(np.zeros(self.shape[1], self.source.dtype))
        except NotImplementedError:
            raise TypeError(
                "a is a LinearOperator with no transpose, which this needs: give it an rmatvec."
            ) from None
