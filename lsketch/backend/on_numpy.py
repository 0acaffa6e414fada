"""The NumPy backend, which runs at once on BLAS. `on_jax.py` has the same names.

As in JAX, a matrix that is not finite gives NaNs, and no exception. Call these functions inside
`numpy.errstate(all="ignore")`, or they warn on the way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsketch import kernels
from lsketch.backend import whitening
from lsketch.backend.arrays import Factors, adjoint
from lsketch.backend.whitening import Basis

_FEW_ROWS = 1200
_FEW_ROWS_FOR_QR = 300
_GRAM_RANGE = 1e-9  # an eigenvalue of this share of the top one has seven digits in float64
_MOST_IN_FIRST_PASS, _MOST_IN_LAST_PASS = 1e4, 8  # magnifications of float32's rounding
_BLOCK_ENTRIES = 2**18  # of the scores in `nearest_lines`

xp = np
matmul = np.matmul


def cond(is_so: Any, if_so: Callable, if_not: Callable) -> Any:
    """`if_so()` or `if_not()`, like `lax.cond`."""
    return if_so() if is_so else if_not()


rarely = cond
"""`cond` for a dear first branch and a cheap second one. The two differ under `vmap`."""


def while_loop(goes_on: Callable, body: Callable, value: Any) -> Any:
    """Applies `body` to the value for as long as `goes_on` holds of it."""
    while goes_on(value):
        value = body(value)
    return value


def fori_loop(first: int, stop: int, body: Callable, value: Any) -> Any:
    """Applies `body` to each index and the value so far."""
    for index in range(first, stop):
        value = body(index, value)
    return value


def stop_gradient(x: Any) -> Any:
    """`x`: NumPy has no derivatives to stop."""
    return x


def dynamic_slice(x: np.ndarray, start: int, length: int) -> np.ndarray:
    """`length` entries of a vector, from `start` on."""
    return x[start : start + length]


def column_basis(x: np.ndarray) -> Basis:
    """`whitening.column_basis`. A pass of the kernels is faster, and two serve most float32."""
    columns, (length, width) = x, x.shape
    suits_kernels = (
        x.dtype == np.float32 and kernels.reads(x) and width <= min(length, kernels.WIDEST)
    )
    for _ in range(2 if suits_kernels else 0):
        columns, _, _, magnification = kernels.sorted_basis(columns)
        if magnification <= _MOST_IN_LAST_PASS:
            return Basis(columns, np.ones(width, x.dtype))
        if not magnification <= _MOST_IN_FIRST_PASS:
            break
    return whitening.column_basis(x)


product_basis = column_basis
"""The same, of a product with orthonormal vectors. The two differ in their derivatives."""


def truncated_svd(x: np.ndarray, rank: int) -> Factors:
    """`whitening.truncated_svd`. For few rows of float32, one Gram matrix in float64 is faster."""
    wide = np.promote_types(x.dtype, np.float64)
    if wide != x.dtype and x.shape[1] <= len(x) <= _FEW_ROWS:
        precise = x.astype(wide)
        squares, axes = guarded_eigh(adjoint(precise) @ precise)
        squares, axes = squares[::-1][:rank], axes[:, ::-1][:, :rank]
        if squares[-1] > _GRAM_RANGE * squares[0]:
            s = np.sqrt(squares)
            u = (precise @ (axes / s)).astype(x.dtype)
            return u, s.astype(x.real.dtype), adjoint(axes).astype(x.dtype)
    return whitening.truncated_svd(x, rank)


def guarded_svd(x: np.ndarray) -> Factors:
    """The thin SVD `(u, s, vt)`, or NaNs if `x` is not finite."""
    if np.isfinite(x).all():
        return np.linalg.svd(x, full_matrices=False)
    u, s, vt = np.linalg.svd(np.zeros_like(x), full_matrices=False)
    return np.nan * u, np.nan * s, np.nan * vt


def guarded_eigh(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues and the eigenvectors; those of zero if a matrix is not finite."""
    is_finite = np.isfinite(gram).all(axis=(-2, -1), keepdims=True)
    return np.linalg.eigh(gram if is_finite.all() else np.where(is_finite, gram, 0))


def cholesky(gram: np.ndarray) -> np.ndarray:
    """The lower triangular factor, or NaNs if `gram` is not positive definite."""
    try:
        return np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return np.full_like(gram, np.nan)


def small_basis(x: np.ndarray) -> np.ndarray:
    """The vectors of `column_basis`: by LAPACK's QR, where that is faster."""
    return np.linalg.qr(x)[0] if len(x) <= _FEW_ROWS_FOR_QR else np.asarray(column_basis(x).vectors)


def segment_sum(values: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    """Adds each entry or row of `values` to the one of `count` sums that `segments` names."""
    width = values.size // len(values)
    places = (segments[:, None] * width + np.arange(width)).ravel()
    sums = np.bincount(places, values.ravel(), count * width)
    return sums.reshape(count, *values.shape[1:]).astype(values.dtype)


def top_k(x: np.ndarray, count: int) -> np.ndarray:
    """The indices of the largest entries. Among equals, the first come first."""
    return np.argsort(-x, kind="stable")[:count]


def nearest_lines(lines: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each row of `lines`, the row of `centres` with the largest absolute inner product."""
    step = max(_BLOCK_ENTRIES // len(centres), 1)
    blocks = (lines[start : start + step] for start in range(0, len(lines), step))
    return np.concatenate([np.abs(block @ centres.T).argmax(axis=1) for block in blocks])
