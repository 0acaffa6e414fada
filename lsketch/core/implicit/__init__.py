"""Matrices that are known only through their products: each is a kind of `Implicit`."""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsketch.core.implicit.blockwise import Blockwise
from lsketch.core.implicit.operator import Operator
from lsketch.core.matrices import as_matrix, as_real, check_lazy_matrix, is_dask, unwrap_dask
from lsketch.core.products import Implicit

_PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")


def as_real_or_implicit(a: Any, name: str) -> Any:
    """Like `as_real`, but a Dask matrix or a `LinearOperator` is wrapped, and not read."""
    a = unwrap_dask(a)
    if isinstance(a, Implicit):
        return a
    if isinstance(a, LinearOperator):
        if a.dtype is None:  # SciPy allows that
            products = {name: getattr(a, name) for name in _PRODUCTS}
            a = LinearOperator(a.shape, dtype=np.float64, **products)
        check_lazy_matrix(a, name)
        return Operator(a, a.dtype)
    if is_dask(a):
        check_lazy_matrix(a, name)
        return Blockwise(a, a.dtype)
    return as_real(a, name)


def as_solvable(a: Any, name: str) -> Any:
    """Like `as_matrix`, for a solver that needs only products. Dask's blocks check themselves."""
    a = as_real_or_implicit(a, name)
    if isinstance(a, Blockwise):
        return dataclasses.replace(a, checked_as=name)
    return a if isinstance(a, Implicit) else as_matrix(a, name)
