"""The means and the standard deviations of a matrix's columns, for standardising them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lsketch.backend.arrays import abs2
from lsketch.core.matrices import HostMatrix, double_dtype, is_scipy_sparse
from lsketch.operators.dense import ALL, spans, tile_height

_CONSTANT = 1e-14  # A column whose spread is below this share of its mean is constant.


def column_moments(blocks: Iterable[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations, from blocks of dense rows or from one CSR matrix.

    Each tile is centred by itself, so that a large mean costs no digits (Chan, Golub and LeVeque).
    """
    count, means, spreads = 0, np.zeros(()), np.zeros(())
    for block in blocks:
        if is_scipy_sparse(block):
            return _sparse_moments(block)
        for rows in spans(ALL, len(block), tile_height(block.shape[1], 16)):
            tile = block[rows].astype(double_dtype(block.dtype))
            own = tile.mean(axis=0)
            sizes = abs(tile - own)
            unit = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
            own_spreads = unit * np.sqrt(((sizes / unit) ** 2).mean(axis=0))
            count += len(tile)
            share = len(tile) / count
            within = np.hypot((1 - share) ** 0.5 * spreads, share**0.5 * own_spreads)
            spreads = np.hypot(within, (share * (1 - share)) ** 0.5 * abs(own - means))
            means = means + share * (own - means)
    return means, spreads


def _sparse_moments(a: Any) -> tuple[np.ndarray, np.ndarray]:
    (n, d), a = a.shape, a.astype(double_dtype(a.dtype))
    a.sum_duplicates()
    means = np.ones(n) @ a / n
    stored = np.bincount(a.indices, abs2(a.data - means[a.indices]), d)
    return means, np.sqrt((stored + (n - np.bincount(a.indices, minlength=d)) * abs2(means)) / n)


def as_divisors(means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The standard deviations, but one for a constant column, as in scikit-learn."""
    return np.where(spreads > _CONSTANT * abs(means), spreads, 1)


def standardized(a: Any, means: np.ndarray, spreads: np.ndarray) -> HostMatrix:
    """The columns in units of their spreads, and without their means unless `a` is sparse."""
    divisors = as_divisors(means, spreads)
    return a.multiply(1 / divisors).tocsr() if is_scipy_sparse(a) else (a - means) / divisors
