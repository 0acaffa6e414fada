"""Robust PCA and matrix completion as their papers print them, and the SVDs that they can call.

`pursuit` and `thresholding` take their SVD as a function `top(a, threshold, guess)`. It returns
`(u, s, vt)` for the singular values above the threshold, and `guess` is how many the loop expects.
Each `by_*` function has that form, once its leading options are bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sklearn.utils.extmath import randomized_svd

Top = Callable[[Any, float, int], tuple]


def by_full_svd(a: np.ndarray, threshold: float, guess: int) -> tuple:
    """The triplets above the threshold, from LAPACK's thin SVD."""
    return _above(threshold, *np.linalg.svd(a, full_matrices=False))


def by_gram(a: np.ndarray, threshold: float, guess: int) -> tuple:
    """The triplets above the threshold, from `eigh` of a tall matrix's Gram matrix in float64."""
    precise = a.astype(float, copy=False)
    squares, axes = np.linalg.eigh(precise.T @ precise)
    is_kept = squares > threshold**2
    s, v = np.sqrt(squares[is_kept]).astype(a.dtype), axes[:, is_kept].astype(a.dtype)
    return a @ (v / s), s, v.T


def by_propack(tol: float, a: Any, threshold: float, guess: int) -> tuple:
    """The triplets above the threshold, from SciPy's `svds` with PROPACK."""
    return _growing(a, threshold, guess, lambda k: _svds(a, k, tol))


def by_randomized_svd(n_iter: int, a: np.ndarray, threshold: float, guess: int) -> tuple:
    """The triplets above the threshold, from scikit-learn's `randomized_svd`."""
    options: dict = {"n_iter": n_iter, "flip_sign": False, "random_state": 0}
    return _growing(a, threshold, guess, lambda k: randomized_svd(a, k, **options))


def _svds(a: Any, rank: int, tol: float) -> tuple:
    steps = min(max(10 * rank, 500), *a.shape)  # the default is too few for a low rank
    return scipy.sparse.linalg.svds(a, rank, tol=tol, maxiter=steps, solver="propack", rng=0)


def _growing(a: Any, threshold: float, guess: int, solve: Callable[[int], tuple]) -> tuple:
    """Calls `solve(rank)` with a growing rank, until a singular value is below the threshold.

    From a quarter of a dense matrix's short side on, it takes the full SVD, which is then faster.
    """
    rank = guess + 1
    while scipy.sparse.issparse(a) or rank < min(a.shape) / 4:
        u, s, vt = solve(rank)
        if s.min() <= threshold:
            return _above(threshold, u, s, vt)
        rank += 5 if scipy.sparse.issparse(a) else max(min(a.shape) // 20, 1)
    return by_full_svd(a, threshold, guess)


def _above(threshold: float, u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> tuple:
    is_kept = s > threshold
    return u[:, is_kept], s[is_kept], vt[is_kept]


def pursuit(top: Top, tolerance: float, a: np.ndarray) -> tuple:
    """Robust PCA's low-rank part, as `(u, s, vt)`.

    This is the inexact augmented Lagrange multiplier method of Lin, Chen and Ma (2010).
    """
    a = a.astype(np.promote_types(a.dtype, np.float32), copy=False)
    weight, norm, s = max(a.shape) ** -0.5, float(np.linalg.norm(a)), np.zeros(0)
    spectral = float(randomized_svd(a, 1, random_state=0)[1][0])
    multiplier, mu = a / max(spectral, float(abs(a).max()) / weight), 1.25 / spectral
    low = np.zeros_like(a)
    for _ in range(100):
        adjusted = a + multiplier / mu
        remainder = adjusted - low
        sparse = remainder - remainder.clip(-weight / mu, weight / mu)
        u, s, vt = top(adjusted - sparse, 1 / mu, len(s))
        s = s - 1 / mu
        low = (u * s) @ vt
        mismatch = a - low - sparse
        if np.linalg.norm(mismatch) < tolerance * norm:
            break
        multiplier += mu * mismatch
        mu *= 1.5
    return u, s, vt


def thresholding(top: Top, observed: scipy.sparse.csr_array) -> tuple[tuple, int]:
    """Singular value thresholding (Cai, Candès and Shen, 2010): the factors, and the steps."""
    n, d = observed.shape
    threshold, step, rows = 5 * (n * d) ** 0.5, 1.2 * n * d / observed.nnz, observed.tocoo().row
    spectral = scipy.sparse.linalg.svds(observed, 1, tol=0.1, rng=0)[1][0]
    y, s = np.ceil(threshold / (step * spectral)) * step * observed, np.zeros(0)
    for steps in range(1, 201):  # noqa: B007 (the count is returned)
        u, s, vt = top(y, threshold, len(s))
        s = s - threshold
        left, right = (u * s).take(rows, axis=0), vt.T.copy().take(observed.indices, axis=0)
        misfit = observed.data - np.einsum("ij,ij->i", left, right)
        if np.linalg.norm(misfit) <= 1e-4 * np.linalg.norm(observed.data):
            break
        y.data += step * misfit
    return (u, s, vt), steps


def soft_impute(observed: scipy.sparse.coo_array, penalty: float, objective: float) -> int:
    """The steps that soft-impute (Mazumder, Hastie and Tibshirani) takes to reach `objective`."""
    x, places = np.zeros(observed.shape), (observed.row, observed.col)
    for steps in range(1, 2001):  # noqa: B007 (the count is returned)
        x[places] = observed.data
        u, s, vt = by_full_svd(x, penalty, 0)
        x = (u * (s - penalty)) @ vt
        squared_misfit = ((x[places] - observed.data) ** 2).sum()
        if squared_misfit / 2 + penalty * (s - penalty).sum() <= objective:
            break
    return steps
