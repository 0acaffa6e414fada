"""Measures of a solution's quality. They run on the host in float64, whatever JAX's setting."""

import jax
import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

from lsketch.core.checks import check_count
from lsketch.core.matrices import Matrix, as_matrix, check_finite

__all__ = ["best_error", "excess_error"]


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


def _norm(x: np.ndarray) -> float:
    # On a vector SciPy calls BLAS, which does not overflow in the squares as NumPy does.
    return float(scipy.linalg.norm(x.ravel(), check_finite=False))


def _dense_float64(given: Matrix, name: str) -> np.ndarray:
    a = as_matrix(given, name)
    check_finite(a, name)
    return np.asarray(a if isinstance(a, np.ndarray | jax.Array) else a.todense(), np.float64)
