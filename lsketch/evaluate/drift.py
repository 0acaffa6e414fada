"""Noticing that a sketch no longer suits the data, without an exact SVD.

The *shortfall* of a result is the share of its squared error that one more product would remove.
It is zero for the exact SVD, ignores the matrix's scale, and is estimated within the solve.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.matrices import HostMatrix
from lsketch.solvers import low_rank_with_estimate

_USUAL_FACTOR = 4
_WORST_FACTOR = 1.5
_NEGLIGIBLE = 1e-3
_WORRYING_SHARE = 0.1
_WORRYING_FACTOR = 3


class Drift(NamedTuple):
    """The result of `find_drift`."""

    matrices: list[int]
    """The indices of those above the limit."""
    is_worrying: bool
    """Whether they are many, or any is far above it."""


def shortfalls_of(
    key: PRNGKeyArray, sketch: Any, matrices: Iterable[HostMatrix], rank: int
) -> list[float]:
    """Each matrix's shortfall under a one-sided sketch."""
    results = (low_rank_with_estimate(key, sketch, a, rank=rank) for a in matrices)
    return [float(estimate.shortfall) for _, estimate in results]


def drift_limit(learned: Sequence[float], random: Sequence[float]) -> float:
    """The shortfall above which a matrix counts as drifted, from those of held-out matrices."""
    usual = np.median(learned)
    limit = min(_USUAL_FACTOR * usual, (usual + np.median(random)) / 2)
    return float(max(limit, _WORST_FACTOR * np.quantile(learned, 0.9), _NEGLIGIBLE))


def find_drift(shortfalls: dict[int, float], limit: float) -> Drift:
    """Judges the shortfalls of the matrices with these indices."""
    drifted = [index for index, value in shortfalls.items() if value > limit]
    are_many = len(drifted) > _WORRYING_SHARE * len(shortfalls)
    is_any_far = max(shortfalls.values()) > _WORRYING_FACTOR * limit
    return Drift(drifted, are_many or is_any_far)
