"""The sizes with which a sequence is solved. They follow from its first matrix's shape."""

import math
from typing import Any, NamedTuple

import numpy as np

from lsketch import kernels
from lsketch.core.checks import check_count, check_flag, check_number, check_rank
from lsketch.core.matrices import is_dense
from lsketch.core.memory import is_column_major
from lsketch.core.text import size_text
from lsketch.subspace.clustering import most_rows
from lsketch.subspace.estimate import PROBES

_REGISTER_WIDTH = 16  # a dense product takes as long as the next multiple of this many columns
_LONGEST_BUCKET = 32  # rows; XLA unrolls a bucket's sum, and a long one takes a minute to compile
# In NumPy, the sketch saves work only with this many rows to a bucket, and this many entries.
_LEAST_ROWS_PER_BUCKET = 4
_LEAST_ENTRIES = 2**21
_MORE_ENTRIES = {1: 1, 2: 2, 4: 16}  # for each speed-up that the kernels get from bytes
# Costs are counted in multiply-adds of float32.
_EIGH_COST = 60  # of an eigendecomposition, over its size cubed
_CALLS_COST = 5e7  # of the Python in one iterated solve


class Plan(NamedTuple):
    """The sizes that stay the same for all matrices of a sequence.

    The solver works on a matrix of shape (n, d), and the sketch acts on its n rows.
    """

    rank: int
    n: int
    d: int
    is_transposed: bool
    """Whether the solver works on the transpose of the user's matrix, which is column-major."""
    width: int
    """The width of the basis in a matrix's first attempt: the rank, plus oversampling."""
    size: int
    """The sketch's rows; zero if the matrices are complex, sparse or too small for a sketch."""
    center: bool
    """Whether the means of the user's columns are subtracted."""
    is_complex: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the user's matrices."""
        return (self.d, self.n) if self.is_transposed else (self.n, self.d)

    @property
    def full_width(self) -> int:
        """The width of the basis in later iterations, which adds the probes' directions."""
        return self.width + PROBES

    @property
    def is_tiny(self) -> bool:
        """Whether the exact SVD is as cheap as one iteration."""
        return min(self.n, self.d) <= self.full_width + PROBES

    @property
    def suits_gram(self) -> bool:
        """Whether, in NumPy, the Gram matrix of the short side takes less work than iterating."""
        short, long = sorted((self.n, self.d))
        gram = short**2 * (long + _EIGH_COST * short)
        iterating = 3 * long * self.full_width * (short + 4 * self.full_width) + _CALLS_COST
        return self.is_tiny or gram <= iterating

    def check_fits(self, a: Any, name: str) -> None:
        """Refuses a matrix of another shape, or a complex one after a real one."""
        if a.dtype.kind == "c" and not self.is_complex:
            raise ValueError(f"{name} is complex, but the first is real: make that complex too.")
        if a.shape != self.shape:
            raise ValueError(
                f"{name} is {size_text(a.shape)}, but the first is {size_text(self.shape)}. Solve "
                "each shape in a run of its own."
            )


def make_plan(a: Any, rank: int, center: bool, *, for_numpy: bool) -> Plan:
    """The plan for matrices like `a`.

    SciPy applies a sketch more slowly than XLA, so `for_numpy` a matrix must be larger to get one.
    A matrix of bytes must be larger still, since its products are cheap and those of `S A` are not.
    """
    rank = check_rank(rank, size=rank, shape=a.shape)
    # A sketch is several times as fast if the rows that it adds up are contiguous in memory.
    is_transposed = isinstance(a, np.ndarray) and is_column_major(a)
    n, d = a.shape[::-1] if is_transposed else a.shape
    # Some oversampling and the probes, rounded up to columns that cost nothing more.
    least = rank + max(4, rank // 5) + PROBES
    width = _REGISTER_WIDTH * math.ceil(least / _REGISTER_WIDTH) - PROBES
    plan = Plan(rank, n, d, is_transposed, width, 0, bool(center), a.dtype.kind == "c")
    # More buckets than n / 3 save too little, and more than d / 2 take too long to learn.
    size = min(n // 3, max(7 * rank, min(n // 8, d // 2)))
    if not is_dense(a) or plan.is_complex or plan.is_tiny or size < plan.full_width:
        return plan
    if most_rows(n, size) > _LONGEST_BUCKET:
        return plan
    least_entries = _LEAST_ENTRIES * _MORE_ENTRIES[1 if center else kernels.speedup_by_rounding(a)]
    if for_numpy and (n < _LEAST_ROWS_PER_BUCKET * size or n * d < least_entries):
        return plan
    return plan._replace(size=size)


def check_options(rank: Any, tolerance: Any, center: Any) -> None:
    """Validates the options that can be checked before any matrix is seen."""
    check_count("rank", rank)
    check_flag("center", center)
    check_number("tolerance", tolerance)
    if tolerance == 0:
        raise ValueError("tolerance must be above zero: for an exact SVD, use numpy.linalg.svd.")
