"""A NumPy or SciPy matrix that is multiplied where it lies, on all cores.

XLA would copy it first, and compile for its shape. That pays in a loop, but not for a few products.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from lsketch.core.parallel.threads import over_stretches
from lsketch.core.products import Implicit, aligned_empty

_TILE_ROWS = 512  # BLAS repacks all the rows that it is given, and these stay in the cache


class InPlace(Implicit):
    """A float matrix on the host. Use it inside `one_blas_thread`, since it has its own threads."""

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""
        a, vectors = self.source, np.asarray(x)
        if scipy.sparse.issparse(a):  # cutting up a sparse matrix would copy it
            work = a.data.nbytes * x.shape[1]
            parts = over_stretches(lambda columns: a @ vectors[:, columns], x.shape[1], work)
            return jnp.asarray(np.hstack(parts))
        product = aligned_empty((len(a), x.shape[1]), vectors.dtype)

        def fill(stretch: slice) -> None:
            for start in range(stretch.start, stretch.stop, _TILE_ROWS):
                rows = slice(start, min(start + _TILE_ROWS, stretch.stop))
                product[rows] = (vectors.T @ a[rows].T).T

        over_stretches(fill, len(a), a.nbytes)
        return jnp.asarray(product)

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`."""
        return (sketch @ self.source).astype(self.dtype)
