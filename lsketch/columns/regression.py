"""Regression in the entrywise l_p norm, for all columns at once.

Each chunk of columns is fitted by `reweighting.py`, and the fit is corrected by `wild_entries.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lsketch.backend.inverse import column_scales
from lsketch.columns.reweighting import lp_cost, lp_fit
from lsketch.columns.wild_entries import refit_without_wild_entries
from lsketch.core.checks import check_exponent
from lsketch.core.matrices import Matrix, as_columns, as_matrix, as_real, to_host, working_dtype
from lsketch.operators.rounding import check_fit
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.stream.blocks import each_chunk


class _Fit(NamedTuple):
    """The solution X, and the l_p norms of each column's residual and of the column itself."""

    x: Float[Array, "k d"]
    residual_norms: Float[Array, " d"]
    target_norms: Float[Array, " d"]


@on_any_mesh
def lp_regression(basis: Matrix, a: Matrix, *, p: float = 1.0) -> Float[Array, "k d"]:
    """The X that minimises the sum of `|basis @ X - a| ** p` over all entries.

    It runs iteratively reweighted least squares on a few megabytes of columns at a time, until the
    cost settles. The cost is then within about 0.1% of the optimum, not counting the cost of gross
    outliers, which may have any size. The function works under `jit` and `vmap`.

    Args:
        basis: Of shape (n, k). Its columns may be zero or dependent.
        a: Of shape (n, d) or (n,), dense or sparse.
        p: At least 1, and below 2.

    Returns:
        X, of shape (k, d), or (k,) for a vector.
    """
    a = as_real(a, "a")
    x = _solve_in_chunks(basis, as_columns(a), p).x
    check_fit(as_real(basis, "basis"), a, x)
    return x[:, 0] if a.ndim == 1 else x


def lp_error(a: Matrix, columns: ArrayLike, *, p: float = 1.0) -> float:
    """`min |A[:, columns] @ X - A|_p / |A|_p` in the entrywise norm.

    It solves `lp_regression` for every column. A zero matrix has the error zero.

    Args:
        a: A, of shape (n, d), dense or sparse.
        columns: Indices from 0 to d - 1, as from `select_columns`.
        p: At least 1, and below 2.
    """
    host = to_host(as_matrix(a, "a"))
    columns = np.asarray(columns)
    is_list = columns.ndim == 1 and columns.size and columns.dtype.kind in "iu"
    if not is_list or columns.min() < 0 or columns.max() >= host.shape[1]:
        raise ValueError(f"columns must list column numbers, from 0 to {host.shape[1] - 1}.")
    fit = _solve_in_chunks(host[:, columns], host, p)
    error = np.linalg.norm(np.asarray(fit.residual_norms, np.float64), p)
    whole = np.linalg.norm(np.asarray(fit.target_norms, np.float64), p)
    return float(error / whole) if whole else 0.0


def _solve_in_chunks(basis: Matrix, given: Matrix, p: float) -> _Fit:
    check_exponent(p)
    a: Any = as_matrix(given, "a")
    basis = as_matrix(basis, "basis")
    if basis.shape[0] != a.shape[0]:
        raise ValueError(
            f"basis has {basis.shape[0]} rows and a has {a.shape[0]}: they must agree."
        )
    dtype = working_dtype(basis.dtype, a.dtype)
    dense = jnp.hstack([chunk[:count].T for chunk, count in each_chunk(basis.T, dtype, "basis")])
    fits = []
    with one_blas_thread():
        for chunk, count in each_chunk(as_real(a.T, "a"), dtype, "a"):
            padded = jax.block_until_ready(_regress(dense, chunk, p))
            fits.append(_Fit._make(field[..., :count] for field in padded))
    return _Fit._make(jnp.concatenate(pieces, axis=-1) for pieces in zip(*fits, strict=True))


@jax.jit(static_argnames="p")
def _regress(basis: Float[Array, "n k"], targets: Float[Array, "d n"], p: float) -> _Fit:
    x, residuals = lp_fit(basis, targets, p)
    x, residuals = refit_without_wild_entries(basis, targets, x, residuals, p)
    return _Fit(x, _row_norms(residuals, p), _row_norms(targets, p))


def _row_norms(rows: Float[Array, "d n"], p: float) -> Float[Array, " d"]:
    """The l_p norm of each row, computed without overflow."""
    scales = column_scales(rows.T)
    return scales * lp_cost(rows / scales[:, None], p) ** (1 / p)
