"""The sizes with which a sequence is solved. They follow from its first matrix's shape."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from lsketch import kernels
from lsketch.core.checks import check_count, check_flag, check_number, check_rank, is_traced
from lsketch.core.matrices import is_column_major, is_dense
from lsketch.core.text import size_text
from lsketch.subspace.clustering import most_rows
from lsketch.subspace.estimate import PROBES
from lsketch.subspace.gram import eigh_cost

SequenceRoute = Literal["gram", "previous", "sketch"]
"""Solving from the Gram matrix; or iterating from the previous result, with or without a sketch."""

_REGISTER_WIDTH = 16  # a dense product takes as long as the next multiple of this many columns
_LONGEST_BUCKET = 32  # rows; XLA unrolls a bucket's sum, and a long one takes a minute to compile
# In NumPy, the sketch saves work only with this many rows to a bucket, and this many entries.
_LEAST_ROWS_PER_BUCKET = 4
_LEAST_ENTRIES = 2**21
_MORE_ENTRIES = {1: 1, 2: 2, 4: 16}  # for each speed-up that the kernels get from bytes
_CALLS_COST = 5e7  # of the Python in one iterated solve, in multiply-adds of float32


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
    """The sketch's rows; zero on a route that has no sketch."""
    center: bool
    """Whether the means of the user's columns are subtracted."""
    is_complex: bool = False
    route: SequenceRoute = "previous"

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

    def check_fits(self, a: Any, name: str) -> None:
        """Refuses a matrix of another shape, or a complex one after a real one."""
        if a.dtype.kind == "c" and not self.is_complex:
            raise ValueError(f"{name} is complex, but the first is real: make that complex too.")
        if a.shape != self.shape:
            raise ValueError(
                f"{name} is {size_text(a.shape)}, but the first is {size_text(self.shape)}. Solve "
                "each shape in a run of its own."
            )


def make_plan(
    a: Any, rank: int, center: bool, *, for_numpy: bool, route: SequenceRoute | None = None
) -> Plan:
    """The plan for matrices like `a`. A given route is taken if such matrices can take it."""
    rank = check_rank(rank, size=rank, shape=a.shape)
    # A sketch is several times as fast if the rows that it adds up are contiguous in memory.
    is_transposed = isinstance(a, np.ndarray) and is_column_major(a)
    n, d = a.shape[::-1] if is_transposed else a.shape
    # Some oversampling and the probes, rounded up to columns that cost nothing more.
    least = rank + max(4, rank // 5) + PROBES
    width = _REGISTER_WIDTH * math.ceil(least / _REGISTER_WIDTH) - PROBES
    plan = Plan(rank, n, d, is_transposed, width, 0, bool(center), a.dtype.kind == "c")
    size = _sketch_size(a, plan)
    if for_numpy and plan.is_tiny:
        route = "gram"
    route = route or (_cheapest_in_numpy(a, plan, size) if for_numpy else "sketch")
    if route == "sketch":
        return plan._replace(size=size, route="sketch" if size else "previous")
    return plan._replace(route=route)


def _sketch_size(a: Any, plan: Plan) -> int:
    """The rows of a sketch; zero if the matrices are complex, sparse or too small for one."""
    n, d = plan.n, plan.d
    # More buckets than n / 3 save too little, and more than d / 2 take too long to learn.
    size = min(n // 3, max(7 * plan.rank, min(n // 8, d // 2)))
    if not is_dense(a) or plan.is_complex or plan.is_tiny or size < plan.full_width:
        return 0
    return size if most_rows(n, size) <= _LONGEST_BUCKET else 0


def _cheapest_in_numpy(a: Any, plan: Plan, size: int) -> SequenceRoute:
    """The route that should take the least work.

    SciPy applies a sketch more slowly than XLA, so a matrix must be large to gain from one. A
    matrix of bytes must be larger still, since its products are cheap and those of `S A` are not.
    """
    short, long = sorted((plan.n, plan.d))
    gram = short**2 * long + 2 * eigh_cost(short)  # the eigenvectors are in double precision
    iterating = 3 * long * plan.full_width * (short + 4 * plan.full_width) + _CALLS_COST
    if gram <= iterating:
        return "gram"
    speedup = 1 if plan.center else kernels.speedup_by_rounding(a)
    is_large = short * long >= _LEAST_ENTRIES * _MORE_ENTRIES[speedup]
    return "sketch" if is_large and plan.n >= _LEAST_ROWS_PER_BUCKET * size else "previous"


def check_options(rank: Any, tolerance: Any, center: Any) -> None:
    """Validates the options that can be checked before any matrix is seen."""
    check_count("rank", rank)
    check_flag("center", center)
    check_number("tolerance", tolerance)
    if not is_traced(tolerance) and tolerance == 0:
        raise ValueError("tolerance must be above zero: for an exact SVD, use numpy.linalg.svd.")
