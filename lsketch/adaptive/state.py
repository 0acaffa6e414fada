"""What is carried from one matrix to the next, and how it starts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.adaptive.plan import Plan
from lsketch.backend import Array, backend_of
from lsketch.core.checks import is_traced
from lsketch.core.matrices import real_dtype
from lsketch.subspace.estimate import PROBES

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

# A draw is a slice of `State.noise`. It begins at one of this many offsets, which moves by these
# strides with each matrix and with each draw for one matrix.
_STARTS = 1021
_MATRIX_STRIDE, _TURN_STRIDE = 67, 389
_NOT_GIVEN: Any = None  # `first_state` always gives these fields. The constructor may omit them.


class Schedule(NamedTuple):
    """How the next matrix starts, and when a new sketch is learned."""

    has_sketch: Bool[Array, ""]
    """Whether the next matrix starts through the learned sketch."""
    strikes: Int[Array, ""]
    """How many times in a row a start through a sketch has missed the tolerance."""
    pause: Int[Array, ""]
    """The matrices to solve without a sketch, before one is learned again."""
    rounds: Int[Array, ""]
    """With no sketch, the power iterations to make before the first check."""


@dataclasses.dataclass(frozen=True)
class State:
    """The state of `update`. Its shapes never change, so it can be the carry of `lax.scan`.

    The three `usual_` fields describe earlier matrices. A large change from them is a sign that the
    start lacks a direction, and makes the solver search for missed directions.

    Attributes:
        plan: The static sizes.
        tolerance: The relative excess that a result may have.
        noise: Standard normal numbers, from which all random choices are cut. Its dtype is that of
            the results.
        count: The number of matrices so far.
        left: The last matrix's left Ritz vectors, from which the next matrix starts.
        usual_error: The least error since the last search for missed directions, or zero at first.
        sketch: The learned `SparseSketch`, or None if the plan has none.
        schedule: Whether the sketch is in use, and when to learn another.
        usual_rows: For each row, its least error since that search.
        usual_values: The Ritz values at that search.
    """

    plan: Plan = dataclasses.field(metadata={"static": True})
    tolerance: Float[Array, ""]
    noise: Inexact[Array, " length"]
    count: Int[Array, ""]
    left: Inexact[Array, "n width"]
    usual_error: Float[Array, ""]
    sketch: Any
    schedule: Schedule
    usual_rows: Float[Array, " n"] = _NOT_GIVEN
    usual_values: Float[Array, " width"] = _NOT_GIVEN

    def draw(self, turn: Array | int, shape: tuple[int, ...]) -> Array:
        """Standard normal numbers, cut from `noise`, which is faster than drawing new ones.

        `turn` tells apart the draws for one matrix. Each row gets a random sign of its own.
        Otherwise a draw would be an earlier one moved by a few places, and both would have nearly
        the same product with a smooth vector.
        """
        backend, length = backend_of(self.noise), shape[0]
        start = (_MATRIX_STRIDE * (self.count % _STARTS) + _TURN_STRIDE * turn) % _STARTS
        numbers = backend.dynamic_slice(self.noise, start, math.prod(shape)).reshape(shape[::-1])
        signs = backend.dynamic_slice(self.noise[::-1], start, length)
        return (numbers * backend.xp.sign(signs).reshape(*[1] * (len(shape) - 1), length)).T


def first_state(draw: Callable, plan: Plan, tolerance: Any, dtype: np.dtype) -> State:
    """The state before the first matrix, with no sketch yet. `draw(shape, dtype)` gives noise."""
    rows, columns = (0, 0) if plan.is_tiny else (plan.n, plan.d)  # an exact SVD needs no start
    real, length = real_dtype(dtype), max(columns * PROBES, rows * plan.width) + _STARTS
    noise = draw((length,), real).astype(dtype, copy=False)
    xp = backend_of(noise).xp
    return State(
        plan=plan,
        tolerance=tolerance.astype(real) if is_traced(tolerance) else real.type(tolerance),
        noise=noise,
        count=xp.int32(0),
        left=noise[_STARTS : _STARTS + rows * plan.width].reshape(rows, plan.width),
        usual_error=real.type(0),
        sketch=None,
        schedule=Schedule(xp.bool_(False), xp.int32(0), xp.int32(0), xp.int32(1)),
        usual_rows=np.zeros(rows, real),
        usual_values=np.zeros(plan.width, real),
    )
