"""A user's matrix, laid out as the compiled step reads it."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from lsketch.adaptive.state import State
from lsketch.core.checks import is_traced
from lsketch.core.implicit.centered import shift
from lsketch.core.matrices import Matrix, as_matrix, check_range, is_dense, to_host
from lsketch.core.text import size_text

_LEAST_NONZEROS = 2**10


def shift_if_centered(given: Matrix, state: State, name: str) -> tuple[Matrix, Any]:
    """The matrix, without a large mean if it is to be centred, and the origin from `shift`."""
    a = as_matrix(given, name)
    return shift(a) if state.plan.center else (a, None)


def lay_out(a: Matrix, state: State, name: str) -> Any:
    """The matrix with the rows to sketch first. Narrow integers stay as they are.

    A NumPy result may be a view with any strides. A sparse matrix becomes BCOO.
    """
    plan, dtype = state.plan, state.noise.dtype
    if a.shape != plan.shape:
        raise ValueError(
            f"{name} is {size_text(a.shape)}, but the first is {size_text(plan.shape)}. Solve each "
            "shape in a run of its own."
        )
    a = a.T if plan.is_transposed else a
    is_narrow_integer = a.dtype.kind in "iu" and a.dtype.itemsize <= 2 and a.dtype.isnative
    if is_dense(a) and is_narrow_integer:
        return a
    if a.dtype != dtype:
        if a.dtype.itemsize > dtype.itemsize:
            check_range(a, dtype, name)
        a = a.astype(dtype)
    if is_dense(a):
        return a
    if isinstance(a, BCOO) and is_traced(a):
        return a.sum_duplicates(a.nse)
    return _padded(to_host(a))


def _padded(a: Any) -> BCOO:
    """Each count of non-zeros costs a compilation, so it goes up to a power of two."""
    entries = scipy.sparse.coo_array(a, copy=True)
    entries.sum_duplicates()
    padding = max(2 ** entries.nnz.bit_length(), _LEAST_NONZEROS) - entries.nnz
    indices = np.pad(np.stack(entries.coords, axis=1, dtype=np.int32), ((0, padding), (0, 0)))
    return BCOO(jax.device_put((np.pad(entries.data, (0, padding)), indices)), shape=a.shape)
