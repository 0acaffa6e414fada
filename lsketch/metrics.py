"""Measures of a solution's quality. Errors are computed in float64, whatever JAX's setting.

Throughout, `A_k` is the best approximation of A with rank k.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax.typing import ArrayLike

from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count
from lsketch.core.matrices import Matrix, as_matrix, check_finite, stored_entries, to_host, to_numpy
from lsketch.sketches.leverage import ridge_leverage_scores

__all__ = ["best_error", "covariance_error", "excess_error", "leverage_drift", "projection_error"]

_MOST_DENSE_COLUMNS = 1000  # beyond this, `covariance_error` does not form the Gram matrix
_MOST_DENSE_ENTRIES = 2**24  # a larger sparse matrix is not made dense


def best_error(a: Matrix, *, rank: int) -> float:
    """`|A - A_k|_F`: the least error of any approximation of rank k.

    Takes a full, dense SVD. A sparse matrix of more than 2^24 entries stays sparse, and its error
    is then known to about 1e-8 of its norm.

    Args:
        a: A dense or sparse matrix of shape (n, d).
        rank: The rank k.
    """
    rank = check_count("rank", rank)
    if not _stays_sparse(a) or 2 * rank >= min(a.shape):
        return _norm(np.linalg.svd(_dense_float64(a, "a"), compute_uv=False)[rank:])
    scaled, norm = _normalized(a)
    start = np.random.default_rng(0).normal(size=min(a.shape))
    top = scipy.sparse.linalg.svds(scaled, rank, v0=start)[1] if norm else np.zeros(1)
    return norm * max(1 - _norm(top) ** 2, 0) ** 0.5


def excess_error(
    a: Matrix, factors: tuple[ArrayLike, ArrayLike, ArrayLike], *, best: float | None = None
) -> float:
    """The absolute excess `|A - X|_F - |A - A_k|_F` of an approximation X of rank k.

    This is the error that [Li et al. (2023)](https://arxiv.org/abs/2306.06611) report. Divide it by
    `best_error` for the relative excess, or by `|A|_F` for the normalised excess.

    Args:
        a: A matrix of shape (n, d). A sparse one is treated as in `best_error`.
        factors: The approximation X as `(u, s, vt)`, of shapes (n, k), (k,) and (k, d).
        best: `best_error(a, rank=k)` if it is known, which spares a full SVD.
    """
    a = as_matrix(a, "a")
    u, s, vt = (np.asarray(factor, np.float64) for factor in factors)
    if s.ndim != 1 or (u.shape, vt.shape) != ((a.shape[0], s.size), (s.size, a.shape[1])):
        raise ValueError(
            f"Factors of shapes {u.shape}, {s.shape} and {vt.shape} do not fit a matrix of shape "
            f"{a.shape}: pass (u, s, vt) as low_rank returns them."
        )
    for factor in (u, s, vt):
        check_finite(factor, "The approximation")
    norm = _normalized(a)[1] if _stays_sparse(a) else 0
    if norm:  # |A - X|^2 = |A|^2 - 2 <A, X> + |X|^2, with no dense matrix
        left = u * s / norm
        overlap = (left * (to_host(a) @ vt.T)).sum() / norm
        x_squared = ((left.T @ left) * (vt @ vt.T)).sum()
        error = norm * float(max(1 - 2 * overlap + x_squared, 0)) ** 0.5
    else:
        error = _norm(_dense_float64(a, "a") - (u * s) @ vt)
    return error - (best_error(a, rank=s.size) if best is None else best)


def covariance_error(a: Matrix, b: Matrix) -> float:
    """`|A^T A - B^T B|_2 / |A|_F^2`: how well a summary B keeps the covariance of A.

    From section 5 of [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561).

    Args:
        a: A matrix of shape (n, d). With more than 1,000 columns, `A^T A` is never formed.
        b: Its summary, of shape (size, d).
    """
    a, b, norm = _normalized_with_summary(a, b)
    if not norm:
        return np.inf if b.any() else 0.0
    d = a.shape[1]
    if d <= _MOST_DENSE_COLUMNS:
        return float(np.abs(np.linalg.eigvalsh(a.T @ a - b.T @ b)).max())
    # The shift by eps keeps ARPACK's vectors from vanishing when B'B equals A'A exactly.
    shift = np.finfo(np.float64).eps
    difference = scipy.sparse.linalg.LinearOperator(
        (d, d), lambda x: a.T @ (a @ x) - b.T @ (b @ x) + shift * x, dtype=np.float64
    )
    start = np.random.default_rng(0).normal(size=d)
    return float(abs(scipy.sparse.linalg.eigsh(difference, 1, v0=start, tol=1e-7)[0][0]))


def projection_error(a: Matrix, b: Matrix, *, rank: int, best: float | None = None) -> float:
    """`|A - A P|_F^2 / |A - A_k|_F^2`, where P projects on the top k right singular vectors of B.

    The ratio is at least 1, and is 1 if both errors are within rounding of zero. From section 5 of
    [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561).

    Args:
        a: A matrix of shape (n, d).
        b: Its summary, of shape (size, d).
        rank: The rank k.
        best: `best_error(a, rank=k)` if it is known, which spares a full SVD.
    """
    best = best_error(a, rank=rank) if best is None else best
    precision = np.finfo(np.promote_types(as_matrix(b, "b").dtype, np.float32)).eps
    a, b, norm = _normalized_with_summary(a, b)
    v = scipy.linalg.orth(b.T)[:, : check_count("rank", rank)]
    if not norm:
        return 1.0
    if scipy.sparse.issparse(a):
        squared_error = 1 - _norm(a @ v) ** 2
    else:
        squared_error = _norm(a - a @ v @ v.T) ** 2
    rounding = 64 * np.finfo(np.float64).eps + (32 * float(precision)) ** 2
    return max(squared_error, rounding) / max((best / norm) ** 2, rounding)


def leverage_drift(a: Matrix, b: Matrix, *, rank: int) -> float:
    """How far the important rows of `b` are from those of `a`, from 0 (the same) to 1 (disjoint).

    This is the total variation distance between their ridge leverage distributions. It adds to
    the probability that rows sampled by `a`'s scores fail on `b` (Theorem 5.1 and appendix A.2 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611)). Takes a full, dense SVD of each.

    Args:
        a: A matrix of shape (n, d), such as a training matrix or their mean.
        b: A matrix with as many rows.
        rank: The rank of interest, which sets the ridge.
    """
    rank = check_count("rank", rank)
    pair = to_unit_scale(a, "a"), to_unit_scale(b, "b")
    if len(pair[0]) != len(pair[1]):
        raise ValueError(
            f"a has {len(pair[0])} rows and b has {len(pair[1])}: drift compares the same rows."
        )
    # The floor makes the distribution of a zero matrix uniform.
    p, q = (np.asarray(ridge_leverage_scores(x, rank), np.float64) + 1e-300 for x in pair)
    return float(np.abs(p / p.sum() - q / q.sum()).sum() / 2)


def _stays_sparse(a: Matrix) -> bool:
    return scipy.sparse.issparse(a) and math.prod(a.shape) > _MOST_DENSE_ENTRIES


def _normalized(given: Matrix) -> tuple[Any, float]:
    """The matrix in float64, divided by its Frobenius norm, and that norm."""
    a: Any = to_host(as_matrix(given, "a")).astype(np.float64)
    check_finite(a, "a")
    if scipy.sparse.issparse(a):
        a.sum_duplicates()
    norm = _norm(stored_entries(a))
    return a / (norm or 1), norm


def _normalized_with_summary(given: Matrix, summary: Matrix) -> tuple[Any, np.ndarray, float]:
    """A and its summary B in float64, both divided by `|A|_F`, and that norm."""
    a, norm = _normalized(given)
    b = _dense_float64(summary, "b")
    if a.shape[1] != b.shape[1]:
        raise ValueError(f"a has {a.shape[1]} columns and b has {b.shape[1]}: pass b = sketch @ a.")
    return a, b / (norm or 1), norm


def _norm(x: np.ndarray) -> float:
    # On a vector SciPy calls BLAS, which does not overflow in the squares as NumPy does.
    return float(scipy.linalg.norm(x.ravel(), check_finite=False))


def _dense_float64(a: Matrix, name: str) -> np.ndarray:
    return np.asarray(to_numpy(a, name), np.float64)
