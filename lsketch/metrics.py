"""Measures of a solution's quality. Errors are computed in float64, whatever JAX's setting."""

import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

from lsketch.core.checks import check_count
from lsketch.core.matrices import Matrix, check_finite, to_numpy, to_unit_scale
from lsketch.sketches.leverage import ridge_leverage_scores

__all__ = ["best_error", "excess_error", "leverage_drift"]


def best_error(a: Matrix, *, rank: int) -> float:
    """`|A - A_rank|_F`: the least error of any matrix of that rank. Takes a full, dense SVD."""
    rank = check_count("rank", rank)
    return _norm(np.linalg.svd(_dense_float64(a, "a"), compute_uv=False)[rank:])


def excess_error(
    a: Matrix, factors: tuple[ArrayLike, ArrayLike, ArrayLike], *, best: float | None = None
) -> float:
    """`|A - X|_F - |A - A_k|_F`, the error of Li et al., "Learning the Positions in CountSketch".

    Args:
        a: A matrix of shape (n, d). A sparse one is made dense.
        factors: The approximation X as `(u, s, vt)`, of shapes (n, k), (k,) and (k, d).
        best: `best_error(a, rank=k)` if it is known, which spares a full SVD.
    """
    a = _dense_float64(a, "a")
    u, s, vt = (np.asarray(factor, np.float64) for factor in factors)
    if s.ndim != 1 or (u.shape, vt.shape) != ((a.shape[0], s.size), (s.size, a.shape[1])):
        raise ValueError(
            f"Factors of shapes {u.shape}, {s.shape} and {vt.shape} do not fit a matrix of shape "
            f"{a.shape}: pass (u, s, vt) as low_rank returns them."
        )
    residual = a - (u * s) @ vt
    check_finite(residual, "The approximation")
    return _norm(residual) - (best_error(a, rank=s.size) if best is None else best)


def leverage_drift(a: Matrix, b: Matrix, *, rank: int) -> float:
    """How far the important rows of `b` are from those of `a`, from 0 (the same) to 1 (disjoint).

    This is the total variation distance between their ridge leverage distributions. It adds to
    the probability that rows sampled from `a` fail on `b` (Li et al., "Learning the Positions in
    CountSketch", Theorem 5.1 and appendix A.2). Takes a full, dense SVD of each.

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


def _norm(x: np.ndarray) -> float:
    # On a vector SciPy calls BLAS, which does not overflow in the squares as NumPy does.
    return float(scipy.linalg.norm(x.ravel(), check_finite=False))


def _dense_float64(a: Matrix, name: str) -> np.ndarray:
    return np.asarray(to_numpy(a, name), np.float64)
