"""What simple statistics say of a matrix with gaps: its scales, its biases, and a fit's worth."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsketch.backend.arrays import abs2, reciprocal
from lsketch.decomposition.observed import Observed

Place = Callable[[int | None, int], str]
"""`place(row, column)` names an entry for a message, or with no row a column."""

_BIAS_ROUNDS = 25
_CONSTANT = 1e-12  # A column whose spread is below this share of its size is constant.
_NO_BETTER = 0.98  # A fit with more of the means' error than this has learned nothing.
_NO_BETTER_WITH_A_CAUSE = 0.7
_WILD = 20  # standard deviations of the other entries in its column
_DOMINANT = 0.9  # of the variance
_ENOUGH_ENTRIES = 8  # for a column to have a spread of its own


class Biases(NamedTuple):
    """The matrix `rows[:, None] + columns`."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def zeros(cls, like: Observed) -> Biases:
        """No biases."""
        return cls(*(np.zeros(length, like.values.dtype) for length in like.shape))

    def taken_from(self, a: Observed) -> Observed:
        """What the entries have beyond the biases."""
        return a.with_values(a.values - self.rows[a.rows] - self.columns[a.columns])


def shrunken_biases(a: Observed) -> Biases:
    """The mean, plus a bias for each row and each column, by empirical Bayes.

    A line of m entries keeps the share `m / (m + noise / variance)` of its mean, where `variance`
    is that of the true biases. Both variances are estimated on the way, by variational EM.
    """
    mean = a.values.mean()
    rest, counts, places = a.values - mean, a.counts(), (a.rows, a.columns)
    biases, noise = list(Biases.zeros(a)), abs2(rest).mean()
    variances, uncertainty = [noise, noise], [0.0, 0.0]
    for _ in range(_BIAS_ROUNDS):
        for side in (1, 0):
            rest += biases[side][places[side]]
            weights = variances[side] * reciprocal(counts[side] * variances[side] + noise)
            biases[side] = weights * a.sums(rest)[side]
            rest -= biases[side][places[side]]
            variances[side] = (abs2(biases[side]) + noise * weights)[counts[side] > 0].mean()
            uncertainty[side] = noise * (weights @ counts[side]) / len(rest)
        noise = abs2(rest).mean() + sum(uncertainty)
        mean, rest = mean + rest.mean(), rest - rest.mean()
    return Biases(biases[0], mean + biases[1])


def column_spreads(a: Observed) -> np.ndarray:
    """Each column's standard deviation. A constant column gets its size instead, or else one."""
    sizes = np.zeros(a.shape[1])
    np.maximum.at(sizes, a.columns, abs(a.values))
    sizes[sizes == 0] = 1
    values = a.values / sizes[a.columns]  # This keeps the squares in range.
    spreads = np.sqrt(a.column_means(abs2(values - a.column_means(values)[a.columns])))
    return sizes * np.where(spreads > _CONSTANT, spreads, 1)


def place_by_index(row: int | None, column: int) -> str:
    """A `Place` as NumPy counts."""
    return f"column {column}" if row is None else f"the entry [{row}, {column}]"


def doubt_about(
    a: Observed,
    training: Observed,
    held_out: Observed,
    misfit: np.ndarray,
    is_centered: bool,
    place: Place,
) -> str | None:
    """The likely cause if a fit predicts the held-out entries no better than means do, or None.

    `misfit` is its error on them. Each column counts in units of its own spread, without the
    wildest entry, so that neither a large column nor that entry can hide how the others fare.
    """
    counts = a.counts()[1]
    squares = abs2(a.values - a.column_means(a.values)[a.columns])
    totals = a.column_means(squares) * counts
    # Leaving an entry out lowers its column's sum of squares by a little more than its own square.
    m = counts[a.columns]
    others = np.maximum(totals[a.columns] - squares * m / np.maximum(m - 1, 1), 0) / np.maximum(
        m - 2, 1
    )
    typical = float(np.median(totals[totals > 0] / counts[totals > 0])) if totals.any() else 0
    wildness = squares * reciprocal(
        np.where((m >= _ENOUGH_ENTRIES) & (others > _CONSTANT * squares), others, typical)
    )
    wildest = int(wildness.argmax())
    row, column = int(a.rows[wildest]), int(a.columns[wildest])
    variances = np.where(counts >= _ENOUGH_ENTRIES, totals / np.maximum(counts, 1), typical)
    is_wild = wildness[wildest] > _WILD**2
    if is_wild:
        variances[column] = squares[wildest] / wildness[wildest]

    weights = reciprocal(variances, cutoff=_CONSTANT**2)[held_out.columns]
    by_means = held_out.values - training.column_means(training.values)[held_out.columns]

    def fails(bound: float, is_counted: np.ndarray | bool = True) -> bool:
        ours, theirs = ((abs2(x) * weights * is_counted).sum() for x in (misfit, by_means))
        return bool(theirs > 0 and ours > bound**2 * theirs)

    start = "Held-out entries are predicted little or no better than by their columns' means"
    if is_wild and (
        fails(_NO_BETTER_WITH_A_CAUSE) or fails(_NO_BETTER_WITH_A_CAUSE, held_out.columns == column)
    ):
        return (
            f"{start}. The likely cause is {place(row, column)}, which is "
            f"{wildness[wildest] ** 0.5:.0f} standard deviations from the rest of its column: "
            "correct it, or make it a gap."
        )
    largest, share = int(totals.argmax()), totals.max() * reciprocal(totals.sum())
    is_uneven = share > _DOMINANT or variances[largest] > _WILD**2 * typical
    if is_uneven and fails(_NO_BETTER_WITH_A_CAUSE):
        return (
            f"{start}. The likely cause is {place(None, largest)}, which holds {share:.1%} of the "
            "variance: pass standardize=True."
        )
    if not fails(_NO_BETTER):
        return None
    if not is_centered:
        return f"{start}: pass center=True, or for ratings center='both'."
    return f"{start}, so the entries that are known may say nothing of the gaps."
