"""What is carried from one matrix to the next, and how it starts."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.core.checks import check_count, check_flag, check_key, check_number, check_rank
from lsketch.core.compiling import generator_of
from lsketch.core.matrices import Matrix, as_matrix, is_dense, working_dtype
from lsketch.core.products import is_column_major
from lsketch.learn.placement.cluster import most_rows
from lsketch.sketches.pieces import Pieces
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.svd.estimate import PROBES

_LANE_WIDTH = 16  # a dense product takes as long as the next multiple of this many columns
_STARTS = 1021  # where in the noise a draw may start
_STRIDE = 67  # between the starts of two matrices: more than one of them takes turns


class Plan(NamedTuple):
    """The static sizes. Inside, a matrix is (n, d), and the sketch acts on its n rows."""

    rank: int
    n: int
    d: int
    is_transposed: bool
    """Whether that is the transpose of the user's matrix."""
    width: int
    """The vectors of a solve through the sketch."""
    size: int
    """The sketch's buckets; zero if the matrices are too small or sparse to gain from one."""
    center: bool
    """Whether the means of the user's columns are subtracted."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the user's matrices."""
        return (self.d, self.n) if self.is_transposed else (self.n, self.d)

    @property
    def full_width(self) -> int:
        """The vectors of a power iteration: those of the sketch's solve, and its probes."""
        return self.width + PROBES

    @property
    def is_tiny(self) -> bool:
        """Whether the exact SVD is as cheap as one iteration."""
        return min(self.n, self.d) <= self.full_width + PROBES


class Schedule(NamedTuple):
    """When to use the sketch, and when to learn a new one."""

    has_sketch: Bool[Array, ""]
    strikes: Int[Array, ""]
    """How often in a row a sketch has fallen short."""
    pause: Int[Array, ""]
    """The matrices to solve without a sketch, before one is learned again."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """The state of `update`. Its shapes never change, so it can be the carry of `lax.scan`.

    Attributes:
        plan: The static sizes.
        tolerance: The relative excess error that a result may have.
        noise: Standard normal numbers, from which all random choices are cut.
        count: The matrices so far.
        left: The last matrix's left vectors, from which the next one starts.
        usual_error: The least of the best errors, since the last search for missed directions. It
            is zero before the first matrix.
        sketch: None if the plan has none.
        schedule: Whether it is in use.
    """

    plan: Plan = dataclasses.field(metadata={"static": True})
    tolerance: Float[Array, ""]
    noise: Float[Array, " length"]
    count: Int[Array, ""]
    left: Float[Array, "n full_width"]
    usual_error: Float[Array, ""]
    sketch: SparseSketch | None
    schedule: Schedule

    def draw(self, turn: Array | int, shape: tuple[int, ...]) -> Array:
        """Normal numbers for a turn within this matrix. Drawing new ones would take longer."""
        start = (_STRIDE * (self.count % _STARTS) + turn) % _STARTS
        return lax.dynamic_slice_in_dim(self.noise, start, math.prod(shape)).reshape(shape)


def init(
    key: PRNGKeyArray, like: Matrix, *, rank: int, tolerance: float = 0.005, center: bool = False
) -> State:
    """The state before the first matrix. Call it outside `jit`.

    Args:
        key: A JAX random key.
        like: A matrix of the shape, dtype and memory layout of those to come. It is not read.
        rank: The rank of each result.
        tolerance: As in `low_rank_each`.
        center: Likewise.
    """
    check_options(key, rank, tolerance, center)
    a = as_matrix(like, "The first matrix")
    plan = _plan(a, check_rank(rank, size=rank, shape=a.shape), bool(center))
    dtype = working_dtype(a.dtype)
    length = max(plan.d * PROBES, plan.n * plan.full_width) + _STARTS
    noise = generator_of(key).standard_normal(length, dtype)
    arrays = {
        "tolerance": np.asarray(tolerance, dtype),
        "noise": noise,
        "count": np.int32(0),
        "left": noise[-plan.n * plan.full_width :].reshape(plan.n, plan.full_width),
        "usual_error": np.zeros((), dtype),
        "sketch": _blank_sketch(plan, dtype) if plan.size else None,
    }
    schedule = Schedule(*jax.device_put((np.False_, np.int32(0), np.int32(0))))
    return State(plan=plan, schedule=schedule, **jax.device_put(arrays))


def check_options(key: Any, rank: Any, tolerance: Any, center: Any) -> None:
    """Refuses what is wrong whatever the matrices."""
    check_key(key)
    check_count("rank", rank)
    check_flag("center", center)
    check_number("tolerance", tolerance)
    if tolerance == 0:
        raise ValueError("tolerance must be above zero: for an exact SVD, use numpy.linalg.svd.")


def _plan(a: Matrix, rank: int, center: bool) -> Plan:
    # Gathering whole lines of memory is several times as fast as gathering entries.
    is_transposed = isinstance(a, np.ndarray) and is_column_major(a)
    n, d = a.shape[::-1] if is_transposed else a.shape
    least = rank + max(4, rank // 5) + PROBES
    width = _LANE_WIDTH * math.ceil(least / _LANE_WIDTH) - PROBES
    # More buckets than n / 3 save too little, and more than d / 2 take too long to learn.
    size = min(n // 3, max(7 * rank, min(n // 8, d // 2)))
    plan = Plan(rank, n, d, is_transposed, width, size, center)
    is_worthwhile = is_dense(a) and size >= plan.full_width and not plan.is_tiny
    return plan if is_worthwhile else plan._replace(size=0)


def _blank_sketch(plan: Plan, dtype: np.dtype) -> SparseSketch:
    """It only holds the place of the first one, and takes no compiling."""
    positions, values = np.zeros((1, plan.n), np.int32), np.zeros((1, plan.n), dtype)
    slots: Any = np.zeros((most_rows(plan.n, plan.size), plan.size), np.int32)
    return SparseSketch.tree_unflatten(plan.size, (positions, values, Pieces(slots, slots, None)))
