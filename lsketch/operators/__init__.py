"""The one kind of matrix inside the library: `Operator` (`base.py`), with a file for each storage.

A public function checks its matrix with `as_solvable` or `core.matrices.as_matrix`. It then
converts it once: by `on_host` here for NumPy, or by `on_device.on_device` for JAX. From there on,
solvers call the operator's methods, and never ask for its kind. Only `on_device.py` imports JAX.
"""

from typing import Any

import numpy as np
import scipy

from lsketch import kernels
from lsketch.core.matrices import (
    as_matrix,
    as_numbers,
    check_lazy_matrix,
    check_real,
    is_dask,
    is_linear_operator,
    to_host,
    unwrap_dask,
)
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense
from lsketch.operators.fused import OnKernels
from lsketch.operators.linear import Linear
from lsketch.operators.sparse import Sparse

_PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")


def as_real_or_operator(a: Any, name: str) -> Any:
    """Like `as_real`, but a Dask matrix or a `LinearOperator` is wrapped, and not read."""
    a = _wrapped(a, name, checked_as=None)
    check_real(a, name)
    return a


def as_solvable(a: Any, name: str, *, allow_complex: bool = False) -> Any:
    """Validates a matrix for a solver that needs only its products.

    A Dask array or a `LinearOperator` becomes an `Operator`, and an array stays an array.
    """
    a = _wrapped(a, name, checked_as=name)
    if not allow_complex:
        check_real(a, name)
    return a if isinstance(a, Operator) else as_matrix(a, name, allow_complex=True)


def _wrapped(a: Any, name: str, checked_as: str | None) -> Any:
    """Wraps a lazy matrix as an `Operator`. With `checked_as`, Dask's blocks must be finite."""
    a = unwrap_dask(a)
    if isinstance(a, Operator):
        return a
    if is_linear_operator(a):
        if a.dtype is None:  # SciPy allows that
            products = {name: getattr(a, name) for name in _PRODUCTS}
            a = scipy.sparse.linalg.LinearOperator(a.shape, dtype=np.float64, **products)
        check_lazy_matrix(a, name, allow_complex=True)
        return Linear(a, a.dtype, name)
    if is_dask(a):
        from lsketch.operators.blockwise import Blockwise

        check_lazy_matrix(a, name, allow_complex=True)
        return Blockwise(a, a.dtype, checked_as)
    return as_numbers(a, name)


def on_host(a: Any, *, may_copy: bool = True) -> Operator:
    """The NumPy operator for a result of `as_solvable`. Call its `astype` or `prepared` next.

    `may_copy` is as in `Dense`.
    """
    if isinstance(a, Operator):
        return a
    a = to_host(a)
    return Dense(a, a.dtype, may_copy) if isinstance(a, np.ndarray) else Sparse(a, a.dtype)


def on_kernels(a: Any) -> Operator:
    """Like `on_host`, but the compiled kernels multiply a dense matrix, if they are in use."""
    operator = on_host(a)
    if type(operator) is Dense and operator.may_copy and kernels.in_use() != "numpy":
        return OnKernels(operator.source, operator.dtype)
    return operator
