"""Decompositions of one matrix to a stated accuracy. NumPy input imports no JAX.

A matrix passes through `svd` in this order:

1. `truncated.py` checks the arguments, makes the `Goal`, and wraps the matrix as an `Operator`. A
   traced matrix, or one on an accelerator, goes on to `jax_svd.py`, `jax_lanczos.py` and
   `derivative.py`.
2. `numpy_svd.py` centres the matrix, transposes a wide one, and chooses the precision.
3. `routes.py` finds the triplets by LAPACK, the Gram matrix or block Lanczos. Only Lanczos uses the
   guesses that `starts.py` makes of a user's start.
4. `numpy_svd.py` repeats that in double precision if it must, and makes the `result.py`.

`robust.py` and `completion.py` are loops that take such an SVD in their steps, and `pca.py`
builds principal components on all three. `projection.py` puts new samples on those.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
