"""Centred Frequent Directions in NumPy and float64, for callers that must compile nothing.

It shrinks by the rule of "lazy_fd", and centres as `centered.py` explains. Rows with few entries
need no shrinking: a square triangle can have exactly their Gram matrix.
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
"""Up to this width, the exact triangle is also quicker than shrinking."""
_ENTRIES_PER_TRIANGLE = 2**17
_LEAST_ROWS_PER_TRIANGLE = 2048
_EPS = float(np.finfo(np.float64).eps)
_RESOLVED = 1e5 * _EPS  # a Gram matrix's eigenvalues are trusted down to this share of the first
_WELL_CONDITIONED = 1e-4  # then a Gram matrix keeps eight digits of every variance
_STEP_ROUNDING = 8 * _EPS  # of the buffer's energy


@dataclasses.dataclass(frozen=True)
class HostDirections:
    """A summary of rows minus their mean."""

    rule: Rule
    rows: np.ndarray
    """Their Gram matrix is the scatter of the stream, but for what has been shrunk away."""
    origin: np.ndarray
    """The first row. A large mean would round away the small steps of `offset`."""
    offset: np.ndarray
    """The mean minus `origin`."""
    column_squares: np.ndarray
    count: int = 0
    error_bound: float = 0.0
    """The most energy that any one direction has lost."""
    lost: float = 0.0
    """The energy that all have lost. As a difference, it would cancel beside a dominant column."""

    @classmethod
    def empty(cls, size: int, width: int, alpha: float) -> Self:
        """The summary of no rows."""
        zeros = np.zeros(width)
        return cls(Rule("lazy_fd", size, alpha), np.zeros((0, width)), zeros, zeros, zeros)

    @classmethod
    def from_state(cls, state: CenteredDirections) -> Self:
        """Takes over a stream from JAX. That kept no account of `lost`, so it is a difference."""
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
        """With more finite rows, dense or CSR. The summary keeps a bounded size."""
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
            elif len(state.rows) > self.rule.kept + step // 2:  # a few more are not worth a step
                state = state._shrunk()
        return state

    def appended(self, block: Any, order: Any = "C") -> Self:
        """With more rows, which are all kept."""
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
        # The rows add up to zero about their own mean, so the gap needs no row of its own.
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
    """Whether the exact triangle is quick, or is no larger than the buffer."""
    return width <= max(FEW_COLUMNS, rule.capacity)


def _triangle(rows: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the rows' Gram matrix. If that would lose digits, QR finds it."""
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
