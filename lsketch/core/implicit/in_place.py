"""A NumPy or SciPy matrix that is multiplied where it lies, on all cores.

XLA would copy it first, and compile for its shape. That pays in a loop, but not for a few products.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from lsketch.core.parallel.threads import over_stretches
from lsketch.core.products import Implicit


class InPlace(Implicit):
    """A float matrix on the host. Use it inside `one_blas_thread`, since it has its own threads."""

    def times(self, x: Float[Array, "d m"]) -> Float[Array, "n m"]:
        """`self @ x`."""
        a, vectors = self.source, np.asarray(x)
        if scipy.sparse.issparse(a):  # cutting up a sparse matrix would copy it
            work = a.data.nbytes * vectors.shape[1]
            parts = over_stretches(lambda columns: a @ vectors[:, columns], x.shape[1], work)
            return jnp.asarray(np.hstack(parts))
        parts = over_stretches(lambda rows: vectors.T @ a[rows].T, len(a), a.nbytes)
        return jnp.asarray(np.hstack(parts).T)

    def sketched_by(self, sketch: Any) -> Float[Array, "size d"]:
        """`sketch @ self`."""
        return (sketch @ self.source).astype(self.dtype)
