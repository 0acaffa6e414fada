"""Centred Frequent Directions in NumPy and float64, for callers that must compile nothing.

It shrinks by the rule of "lazy_fd", and centres as `centered.py` explains. A stream with few
columns needs no shrinking: it is summarised exactly by a triangular R with `R'R` as its Gram
matrix.
"""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse

from lsketch.core.matrices import as_dense
from lsketch.stream.centered import CenteredDirections
from lsketch.stream.shrink import Rule

FEW_COLUMNS = 512
"""Up to this width, the exact triangular factor is also quicker than shrinking."""
# The triangular factor is updated after this many new entries, or this many rows if that is more.
_ENTRIES_PER_TRIANGLE = 2**17
_LEAST_ROWS_PER_TRIANGLE = 2048
_EPS = float(np.finfo(np.float64).eps)
_RESOLVED = 1e5 * _EPS  # a Gram matrix's eigenvalues are trusted down to this share of the first
# The least reciprocal condition number at which a Cholesky factor is accepted. Its Gram matrix then
# keeps eight digits of every variance.
_WELL_CONDITIONED = 1e-4
_STEP_ROUNDING = 8 * _EPS  # the allowance for one step's rounding, as a share of `|rows|_F^2`


@dataclasses.dataclass(frozen=True)
class HostDirections:
    """A summary of a stream's rows minus their mean. Energy means squared norm."""

    rule: Rule
    rows: np.ndarray
    """The buffer. Its Gram matrix is the stream's scatter matrix, less what was shrunk away."""
    origin: np.ndarray
    """The stream's first row. The mean is kept relative to it, as in `CenteredDirections`."""
    offset: np.ndarray
    """The mean minus `origin`."""
    column_squares: np.ndarray
    """The energy of each column of the centred stream."""
    count: int = 0
    """The number of rows seen."""
    error_bound: float = 0.0
    """An upper bound on the energy that any one direction has lost."""
    lost: float = 0.0
    """The total energy lost. A running sum, since a difference cancels if one column dominates."""

    @classmethod
    def empty(cls, size: int, width: int, alpha: float) -> Self:
        """The summary of no rows."""
        zeros = np.zeros(width)
        return cls(Rule("lazy_fd", size, alpha), np.zeros((0, width)), zeros, zeros, zeros)

    @classmethod
    def from_state(cls, state: CenteredDirections) -> Self:
        """Converts a JAX state, which does not track `lost`: a difference of energies gives it."""
        rows, origin, offset, norms = (
            np.asarray(x, np.float64)
            for x in (state.rows, state.origin, state.offset, state.column_norms)
        )
        return cls(
            Rule("lazy_fd", state.size, state.alpha),
            rows[: int(state.filled)],
            origin,
            offset,
            column_squares=norms**2,
            count=int(state.count),
            error_bound=float(state.shrinkage) ** 2 + float(state.rounding) ** 2,
            lost=max(float((norms**2).sum() - (rows**2).sum()), 0),
        )

    def plus(self, block: Any) -> Self:
        """The summary after the finite rows of `block`, dense or CSR, reduced to a bounded size."""
        width = len(self.origin)
        is_narrow = _is_narrow(width, self.rule)
        if is_narrow:
            step = max(_ENTRIES_PER_TRIANGLE // width, _LEAST_ROWS_PER_TRIANGLE)
        else:
            step = self.rule.capacity - self.rule.kept
        state = self
        for start in range(0, block.shape[0], step):
            state = state.appended(block[start : start + step], "F" if is_narrow else "C")
            if is_narrow:
                state = dataclasses.replace(state, rows=_triangle(state.rows))
            elif len(state.rows) > self.rule.kept + step // 2:  # fewer are not worth a reduction
                state = state._shrunk()
        return state

    def appended(self, block: Any, order: Any = "C") -> Self:
        """The summary after the rows of `block`, with no reduction. `order` is NumPy's."""
        block = as_dense(block)
        origin = self.origin if self.count else block[0].astype(np.float64)
        rows = np.empty((len(self.rows) + len(block), len(origin)), order=order)
        rows[: len(self.rows)] = self.rows
        new = rows[len(self.rows) :]
        new[...] = block
        new -= origin
        mean = new.mean(axis=0)
        gap = mean - self.offset
        count = self.count + len(block)
        # The centred rows sum to zero, so adding a multiple of the gap to each adds exactly the
        # gap's term to their Gram matrix.
        new -= mean - (self.count / count) ** 0.5 * gap
        return dataclasses.replace(
            self,
            rows=rows,
            origin=origin,
            offset=self.offset + len(block) / count * gap,
            column_squares=self.column_squares + np.einsum("ij,ij->j", new, new),
            count=count,
        )

    def _shrunk(self) -> Self:
        """The summary after one step of Frequent Directions on the buffer."""
        kept = self.rule.kept
        squares, axes = np.linalg.eigh(self.rows @ self.rows.T)
        squares, axes = np.maximum(squares[::-1], 0), axes[:, ::-1].T
        if squares[kept] <= _RESOLVED * squares[0]:
            _, s, axes = scipy.linalg.svd(_qr_triangle(self.rows.T))
            squares = np.pad(s**2, (0, len(squares) - len(s)))
        shrunk, delta = self.rule.shrink(squares)
        factors = np.sqrt(shrunk / np.where(squares[:kept] > 0, squares[:kept], 1))
        return dataclasses.replace(
            self,
            rows=(factors[:, None] * axes[:kept]) @ self.rows,
            error_bound=self.error_bound + float(delta + _STEP_ROUNDING * squares.sum()),
            lost=self.lost + float((squares[:kept] - shrunk).sum() + squares[kept:].sum()),
        )


def _is_narrow(width: int, rule: Rule) -> bool:
    """Whether the exact triangular factor is quick to update, or no larger than the buffer."""
    return width <= max(FEW_COLUMNS, rule.capacity)


def _triangle(rows: np.ndarray) -> np.ndarray:
    """A triangular R with `R'R = rows' rows`: by Cholesky, or by QR if that would lose digits."""
    gram = rows.T @ rows
    norms = np.sqrt(gram.diagonal())
    scales = np.where(norms > 0, norms, 1)
    correlations = gram / scales / scales[:, None]  # so the columns' units do not matter
    np.fill_diagonal(correlations, 1)
    factor, has_failed = scipy.linalg.lapack.dpotrf(correlations)
    if has_failed or scipy.linalg.lapack.dtrcon(factor)[0] < _WELL_CONDITIONED:
        return _qr_triangle(rows)
    return factor * norms


def _qr_triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, "r"))
