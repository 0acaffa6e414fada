"""Warnings for when the cast of a user's data to float32 has destroyed the answer.

Each check runs only if that cast has happened. It looks at the original data, in float64.
"""

import warnings
from typing import Any

import numpy as np
import scipy

from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    as_columns,
    as_dense,
    double_dtype,
    is_scipy_sparse,
    real_dtype,
    stored_entries,
    to_host,
    working_dtype,
)
from lsketch.operators.linear import Linear

SMALL_SINGULAR_VALUES = "the smaller singular values are near that rounding"

_EPS = float(np.finfo(np.float32).eps)
# Below these shares of the top singular value, float32 has few digits left, and float64 has none.
_NEAR_ROUNDING = 1e-5
_DOUBLE_NOISE = 1e-13
_FEW_COLUMNS = 64
_SAMPLE_ROWS = 256


class RoundingWarning(RuntimeWarning):
    """The data was rounded to float32, and the answer depends on the digits that were lost."""


def is_narrowed(a: Any, result: Any) -> bool:
    """Whether `a` is a host array with more digits than the dtype of a concrete `result`."""
    is_on_host = isinstance(a, np.ndarray | Linear) or is_scipy_sparse(a)
    if not is_on_host or is_traced(result):
        return False
    return real_dtype(np.promote_types(a.dtype, result.dtype)) != real_dtype(result.dtype)


def check_spectrum(a: Any, s: Any) -> None:
    """Warns if the singular values `s` reach down to the rounding, and are not truly zero."""
    if not is_narrowed(a, s) or not reaches_rounding(s):
        return
    size = 2 * len(s) + 10
    if isinstance(a, Linear):
        a = a.T.uncast_times(np.random.default_rng(0).normal(size=(a.shape[0], size))).T
    if _is_exact(a):
        return
    true = scipy.linalg.svdvals(_sketched(a, size))[: len(s)]
    if ((_DOUBLE_NOISE * true[0] < true) & (true < _NEAR_ROUNDING * true[0])).any():
        warn(SMALL_SINGULAR_VALUES)


def reaches_rounding(s: Any) -> bool:
    """Whether the last of these singular values is too small for float32 data to determine."""
    s = np.asarray(s)
    return bool(s[-1] < _NEAR_ROUNDING * s[0])


def check_fit(a: Any, b: Any, x: Any) -> bool:
    """Whether the cast has spoiled the solution x of a least-squares problem. If so, it warns.

    That is so if the rounding is comparable to the residual, and also changes by 1% or more a
    coefficient that explains more of `b` than the residual.
    """
    if not (is_narrowed(a, x) or is_narrowed(b, x)) or is_traced(a, b):
        return False
    if isinstance(a, Linear):
        if a.shape[1] > _FEW_COLUMNS:
            return False
        a = a.uncast_times(np.eye(a.shape[1]))
    a, b = to_host(a), as_columns(to_host(b))
    d = a.shape[1]
    if d > _FEW_COLUMNS and not (_has_large_mean(a) or _has_large_mean(b)):
        return False  # the full check would take longer than the solve
    rows = 8 * d + 100  # a sketch of this size keeps the solution roughly, in float64
    left, right = _sketched(a, rows), _sketched(b, rows)
    norms = np.hypot.reduce(left, axis=0, initial=0)
    left = left / np.where(norms > 0, norms, 1)
    right = right / max(np.abs(right).max(), np.finfo(float).tiny)
    inverse = scipy.linalg.pinv(left, rtol=_DOUBLE_NOISE)
    best = inverse @ right
    residual = np.linalg.norm(right - left @ best, axis=0)
    size = np.linalg.norm(np.vstack([best, right]), axis=0)
    # How much the residual would grow without each column.
    explained = np.abs(best) / np.maximum(np.linalg.norm(inverse, axis=1), 1)[:, None]
    matters = explained > np.maximum(4 * residual, 100 * _DOUBLE_NOISE * size)
    is_inaccurate = (matters & (_EPS * size > explained / 100)).any(axis=0)
    is_spoiled = bool((is_inaccurate & (_EPS * size > residual / 10)).any())
    if is_spoiled:
        warn("the fit depends on the digits that were lost")
    return is_spoiled


def check_spread(a: Any, result: Any) -> None:
    """Warns if the rows of `a` differ only in their last digits of float32."""
    if is_narrowed(a, result):
        rows = _sample(a)
        spread = np.abs(rows - rows[:1]).max()
        size = np.abs(rows).max()
        if 0 < spread < 10 * _NEAR_ROUNDING * size and not _is_exact(rows):
            warn("the rows differ by little more than that rounding")


def warn(problem: str) -> None:
    """Issues the warning, with its fix."""
    warnings.warn(
        f"The data was rounded to float32, and {problem}. Subtract a large mean first, or pass "
        "float64 data with jax_enable_x64 on.",
        RoundingWarning,
        stacklevel=4,
    )


def _is_exact(a: Any) -> bool:
    """Whether the cast to single precision changes no entry."""
    entries = stored_entries(a)
    return np.array_equal(entries, entries.astype(working_dtype(entries.dtype, x64=False)))


def _has_large_mean(a: Any) -> bool:
    """Whether some column varies, but by less than a hundredth of its size."""
    rows = _sample(a)
    spreads = np.ptp(rows, axis=0)
    return bool(((spreads > 0) & (spreads < np.abs(rows[0]) / 100)).any())


def _sample(a: Any) -> np.ndarray:
    rows = a[:: max(a.shape[0] // _SAMPLE_ROWS, 1)]
    return np.asarray(as_dense(rows), np.float64)


def _sketched(a: Any, size: int) -> np.ndarray:
    """A fixed CountSketch of the rows in float64, or the rows themselves if they are few."""
    a = a.astype(double_dtype(a.dtype), copy=False)
    if a.shape[0] > size:
        a = scipy.linalg.clarkson_woodruff_transform(a, size, rng=0)
    return as_dense(a)
