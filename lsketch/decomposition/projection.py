"""New samples on modes that were found earlier: their scores, and what those leave over."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from lsketch.backend.arrays import abs2, adjoint
from lsketch.core.matrices import double_dtype, working_dtype
from lsketch.decomposition.robust import clip
from lsketch.operators.dense import Dense

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_LEAST_SEEN = 1e-3  # Beside the best seen mix of modes, one that gaps hide this well is not fitted.
_SAMPLED_PLACES = 2**14
_SHRINKING = 1.25
_LAST_BOUND = 1e-4  # of a row's typical entry


class Projection:
    """Fits rows by `mean + scores @ components / weights`, in the weighted norm.

    The components are orthonormal rows, with NaN at places that had no data. An entry of a new row
    that is not finite is a gap, and only the others are fitted.
    """

    def __init__(
        self,
        components: Inexact[np.ndarray, "rank d"],
        mean: Inexact[np.ndarray, " d"],
        weights: Float[np.ndarray, " d"] | None,
    ) -> None:
        self.has_place = np.isfinite(mean)
        self._places = slice(None) if self.has_place.all() else np.flatnonzero(self.has_place)
        self._modes, self._mean = components[:, self._places], mean
        real = components.real.dtype
        self._weights = None if weights is None else weights[self._places].astype(real)
        self._unweighted = components if weights is None else components / weights.astype(real)

    def anomalies(self, rows: np.ndarray) -> Inexact[np.ndarray, "n places"]:
        """The rows without the mean and with the weights, at the places that have modes."""
        dtype = working_dtype(rows.dtype, self._modes.dtype, x64=True)
        anomalies = np.subtract(rows[:, self._places], self._mean[self._places], dtype=dtype)
        return anomalies if self._weights is None else anomalies * self._weights

    def scores(self, anomalies: Inexact[np.ndarray, "n places"]) -> Inexact[np.ndarray, "n rank"]:
        """The scores by least squares; NaN for a row with nothing known."""
        is_gap = ~np.isfinite(anomalies)
        scores = (np.where(is_gap, 0, anomalies) if is_gap.any() else anomalies) @ adjoint(
            self._modes
        )
        for index in np.flatnonzero(is_gap.any(axis=1)):
            hidden = self._modes[:, is_gap[index]].astype(double_dtype(scores.dtype))
            seen, axes = np.linalg.eigh(np.eye(len(hidden)) - hidden @ adjoint(hidden))
            is_fitted = seen > _LEAST_SEEN * seen.max(initial=_LEAST_SEEN)
            axes = axes[:, is_fitted]
            scores[index] = scores[index] @ axes / seen[is_fitted] @ adjoint(axes)
        scores[is_gap.all(axis=1)] = np.nan
        return scores

    def squares(self, anomalies: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
        """The squared norms of the known anomalies, and of what the scores leave of them."""
        rest = anomalies - scores @ self._modes
        if not (is_known := np.isfinite(rest)).all():
            anomalies, rest = np.where(is_known, anomalies, 0), np.where(is_known, rest, 0)
        whole, left = (Dense(x, x.dtype).norm() for x in (anomalies, rest))
        return whole * whole, left * left

    def filled(self, anomalies: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The anomalies, with the fit in their gaps."""
        is_gap = ~np.isfinite(anomalies)
        return np.where(is_gap, scores @ self._modes, anomalies) if is_gap.any() else anomalies

    def residuals(self, rows: np.ndarray, scores: np.ndarray) -> Inexact[np.ndarray, "n d"]:
        """The rows minus their fit, in the rows' own units."""
        fit = scores @ self._unweighted
        return np.subtract(rows - self._mean, fit, out=fit)


class RobustProjection(Projection):
    """Splits each row into a mix of the modes and sparse outliers, as robust PCA would.

    A row x gets the scores w that minimise `sparse_weight |x - w V|_1 + sum(w^2 / s) / 2`. The
    second term is what the row adds to the nuclear norm of a background with the singular values
    s. The method is that of `robust_pca`, with a small linear solve in place of the SVD.

    A few scores do not need a million places. So a wide row is sampled, most densely where the
    modes are strong, and each sampled place counts for those that it stands for.
    """

    def __init__(
        self,
        components: Inexact[np.ndarray, "rank d"],
        mean: Inexact[np.ndarray, " d"],
        weights: Float[np.ndarray, " d"] | None,
        s: Float[np.ndarray, " rank"],
        sparse_weight: float,
    ) -> None:
        super().__init__(components, mean, weights)
        dtype, d = components.dtype, self._modes.shape[1]
        leverages = sum(map(abs2, self._modes), np.zeros(d)) / max(len(s), 1)
        chances = np.minimum(_SAMPLED_PLACES * (1 / d + leverages), 1)
        self._sample = np.flatnonzero(np.random.default_rng(0).random(d) < chances)
        self._counts = (1 / chances[self._sample]).astype(s.dtype)
        # In this basis of the modes, the solve in each step is a division.
        roots = np.sqrt(s, dtype=float)
        scaled = roots[:, None] * self._modes[:, self._sample]
        squares, axes = np.linalg.eigh((scaled * self._counts) @ adjoint(scaled))
        self._mixing = (adjoint(axes) * roots).astype(dtype)
        self._basis = (adjoint(axes) @ scaled).astype(dtype)
        self._squares, self._sparse_weight = np.maximum(squares, 0).astype(s.dtype), sparse_weight

    def scores(self, anomalies: Inexact[np.ndarray, "n places"]) -> Inexact[np.ndarray, "n rank"]:
        """The scores that outliers do not move; NaN for a row with nothing known."""
        x = anomalies[:, self._sample]
        is_gap = ~np.isfinite(x)
        x[is_gap] = 0
        # What is beyond `bound` counts as an outlier. It falls from the row's largest entry.
        bound = abs(x).max(axis=1, keepdims=True)
        bound[bound == 0] = 1
        typical = np.median(abs(x), axis=1, keepdims=True)
        last = _LAST_BOUND * np.where(typical > 0, typical, _LAST_BOUND * bound)
        back = adjoint(self._basis * self._counts)
        fit, multiplier = np.zeros_like(x), np.zeros_like(x)
        for _ in range(math.ceil((np.log(bound) - np.log(last)).max() / math.log(_SHRINKING))):
            clipped = clip(x - fit + multiplier, bound)
            clipped[is_gap] = 0
            target = fit + clipped
            scores = target @ back / (self._squares + bound / self._sparse_weight)
            fit = scores @ self._basis
            falls = np.maximum(1 / _SHRINKING, last / bound)
            multiplier, bound = (target - fit) * falls, bound * falls
        return np.where(is_gap.all(axis=1, keepdims=True), np.nan, scores @ self._mixing)
