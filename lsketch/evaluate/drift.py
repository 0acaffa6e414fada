"""Detecting *drift*, a distribution shift that makes a sketch less accurate, with no exact SVD.

The *shortfall* of a result is the share of its squared error that one more product with the matrix
would remove. It is zero for the exact SVD, ignores the matrix's scale, and is estimated within the
solve. `lsketch learn` stores a limit on it, which `lsketch svd` and `lsketch evaluate` check.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.matrices import HostMatrix
from lsketch.solvers import low_rank_with_estimate

_MEDIAN_FACTOR = 4
_QUANTILE_FACTOR = 1.5
_NEGLIGIBLE = 1e-3  # a smaller shortfall is never drift
_WORRYING_SHARE = 0.1
_WORRYING_FACTOR = 3


class Drift(NamedTuple):
    """The result of `find_drift`."""

    matrices: list[int]
    """The indices of the matrices whose shortfall is above the limit."""
    is_worrying: bool
    """Whether over a tenth of the matrices are above the limit, or any is above three times it."""


def shortfalls_of(
    key: PRNGKeyArray, sketch: Any, matrices: Iterable[HostMatrix], rank: int
) -> list[float]:
    """Each matrix's shortfall under a one-sided sketch."""
    results = (low_rank_with_estimate(key, sketch, a, rank=rank) for a in matrices)
    return [float(estimate.shortfall) for _, estimate in results]


def drift_limit(learned: Sequence[float], random: Sequence[float]) -> float:
    """The shortfall above which a matrix counts as drifted.

    The arguments are the shortfalls of held-out matrices under the learned and a random sketch. The
    limit is four times the learned median, or halfway to the random median if that is less. It is
    at least 1.5 times the learned 0.9 quantile, so that ordinary matrices rarely exceed it.
    """
    median = np.median(learned)
    limit = min(_MEDIAN_FACTOR * median, (median + np.median(random)) / 2)
    return float(max(limit, _QUANTILE_FACTOR * np.quantile(learned, 0.9), _NEGLIGIBLE))


def find_drift(shortfalls: dict[int, float], limit: float) -> Drift:
    """Compares the `shortfalls`, which are keyed by each matrix's index, with the `limit`."""
    drifted = [index for index, value in shortfalls.items() if value > limit]
    are_many = len(drifted) > _WORRYING_SHARE * len(shortfalls)
    is_any_far = max(shortfalls.values()) > _WORRYING_FACTOR * limit
    return Drift(drifted, are_many or is_any_far)
