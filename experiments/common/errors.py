"""The errors of low-rank approximations, measured as in the papers.

The papers scale each held-out matrix to a top singular value of 100, and report the absolute excess
`|A - X|_F - |A - A_k|_F`. `HeldOut` does both. `relative_excess` needs no scaling.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsketch.core.matrices import to_numpy
from lsketch.metrics import best_error, excess_error

TOP_SINGULAR_VALUE = 100


class Scaled(NamedTuple):
    """A matrix after scaling, and what the original was multiplied by."""

    matrix: Any
    scale: float


def scaled(a: Any) -> Scaled:
    """`a` as row-major float32 with a top singular value of 100."""
    top_singular_value = float(squared_spectrum(a)[0] ** 0.5)
    scale = TOP_SINGULAR_VALUE / (top_singular_value or 1)
    if scipy.sparse.issparse(a):
        return Scaled((a * scale).astype(np.float32), scale)
    return Scaled(np.ascontiguousarray(a * scale, np.float32), scale)


class HeldOut:
    """Held-out matrices, scaled to a top singular value of 100 as in the papers.

    Training matrices need no such step, because learning ignores their scale.

    Attributes:
        matrices: The matrices after `scaled`.
        scales: The factor that each original was multiplied by.
    """

    def __init__(self, originals: Sequence, rank: int) -> None:
        self.matrices, self.scales = zip(*map(scaled, originals), strict=True)
        self._rank = rank

    @functools.cached_property
    def _best(self) -> list[float]:
        return [best_error(a, rank=self._rank) for a in self.matrices]

    def at_rank(self, rank: int) -> "HeldOut":
        """A `HeldOut` of the same scaled matrices, which measures errors at another rank."""
        other = copy.copy(self)
        other._rank = rank
        vars(other).pop("_best", None)
        return other

    def mean_error(self, solve: Callable[[Any], Any]) -> float:
        """The mean absolute excess over the matrices, where `solve` gives `(u, s, vt)` for each."""
        # Solving and measuring in turns would make the thread pools of JAX and NumPy compete.
        return self.mean_error_of([solve(a) for a in self.matrices])

    def mean_error_of(self, results: Sequence) -> float:
        """The mean absolute excess of `results`, which hold `(u, s, vt)` for each matrix."""
        errors = [
            excess_error(a, factors, best=best)
            for a, factors, best in zip(self.matrices, results, self._best, strict=True)
        ]
        return float(np.mean(errors))


def squared_spectrum(a: Any) -> np.ndarray:
    """The squared singular values, largest first, from the Gram matrix in float64."""
    tall = to_numpy(a if a.shape[0] >= a.shape[1] else a.T, "a").astype(np.float64)
    return np.maximum(np.linalg.eigvalsh(tall.T @ tall)[::-1], 0)


def relative_excess(a: Any, factors: Any, squares: np.ndarray | None = None) -> float:
    """`|A - X|_F / |A - A_k|_F - 1`, where `factors` give X as `(u, s, vt)`.

    `squares` is `squared_spectrum(a)`, if the caller has already computed it.
    """
    if squares is None:
        squares = squared_spectrum(a)
    _, singular_values, _ = factors
    rank = len(singular_values)
    best = float(squares[rank:].sum() ** 0.5)
    return excess_error(a, factors, best=best) / best
