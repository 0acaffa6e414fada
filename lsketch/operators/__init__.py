"""One protocol for every kind of matrix: `Operator`, with a file for each kind.

A user's matrix is converted once, at the entry. Below that, nothing asks for its kind. Only
`on_device.py`, `products.py` and `blockwise.py` import JAX.
"""

from typing import Any

import numpy as np
import scipy

from lsketch.core.matrices import (
    as_matrix,
    as_real,
    check_lazy_matrix,
    is_dask,
    is_linear_operator,
    to_host,
    unwrap_dask,
)
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense
from lsketch.operators.linear import Linear
from lsketch.operators.sparse import Sparse

_PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")


def as_real_or_operator(a: Any, name: str, check_blocks: bool = False) -> Any:
    """Like `as_real`, but a Dask matrix or a `LinearOperator` is wrapped, and not read."""
    a = unwrap_dask(a)
    if isinstance(a, Operator):
        return a
    if is_linear_operator(a):
        if a.dtype is None:  # SciPy allows that
            products = {name: getattr(a, name) for name in _PRODUCTS}
            a = scipy.sparse.linalg.LinearOperator(a.shape, dtype=np.float64, **products)
        check_lazy_matrix(a, name)
        return Linear(a, a.dtype, name)
    if is_dask(a):
        from lsketch.operators.blockwise import Blockwise

        check_lazy_matrix(a, name)
        return Blockwise(a, a.dtype, name if check_blocks else None)
    return as_real(a, name)


def as_solvable(a: Any, name: str) -> Any:
    """Like `as_matrix`, for a solver that needs only products. Dask's blocks check themselves."""
    a = as_real_or_operator(a, name, check_blocks=True)
    return a if isinstance(a, Operator) else as_matrix(a, name)


def on_host(a: Any) -> Operator:
    """The operator of a concrete result of `as_solvable`. Call `prepared` on it next."""
    if isinstance(a, Operator):
        return a
    a = to_host(a)
    return Dense(a, a.dtype) if isinstance(a, np.ndarray) else Sparse(a, a.dtype)
