"""Frequent Directions and its variants: a buffer of rows that is reduced whenever it is full.

`reduction.py` performs one such step, by a rule from `shrink.py`, which also defines its terms.
"""

from typing import Self

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import frobenius_norm, with_fixed_signs
from lsketch.backend.basis import truncated_svd
from lsketch.backend.control import cond, while_loop
from lsketch.core.checks import check_number
from lsketch.operators.products import Operand
from lsketch.stream.reduction import reduce_rows
from lsketch.stream.shrink import ALPHAS, Rule
from lsketch.stream.summary import Summary

# The default alpha of the paper's methods, and of "lazy_fd". That method shrinks only when it must,
# so a stronger guarantee costs it little accuracy.
_PAPER_ALPHA = 0.2
_LAZY_ALPHA = 0.4
# Allowances for the rounding error in the Gram matrix from one step and from `read`, in units of
# eps times its trace. They are three times the largest errors that were observed.
_STEP_ROUNDING = 6
_READ_ROUNDING = 32


class Directions(Summary):
    """The state of a variant of Frequent Directions.

    Attributes:
        alpha: The share of the singular values that may shrink.
        filled: How many rows of the buffer are in use. The others are zero.
        shrinkage: The square root of the sum of all steps' deltas, where delta is the most energy
            that one direction loses in a step. The sum itself could overflow.
        rounding: The square root of the sum of all steps' allowances for rounding error.
    """

    alpha: float = struct.field(pytree_node=False)
    filled: Int[Array, ""]
    shrinkage: Float[Array, ""]
    rounding: Float[Array, ""]

    @property
    def _rule(self) -> Rule:
        return Rule(self.method, self.size, self.alpha)

    def _add(self, chunk: Operand, count: Int[Array, ""]) -> Self:
        rows = jnp.asarray(chunk)
        capacity = len(self.rows)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        is_nonzero = (rows != 0).any(axis=1)  # a row of zeros must not force a step
        (nonzero_rows,) = jnp.nonzero(is_nonzero, size=len(rows))
        total = is_nonzero.sum(dtype=jnp.int32)

        def has_rows_left(carry: tuple[Self, Array]) -> Array:
            _, taken = carry
            return taken < total

        def fill_buffer(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            state, taken = carry
            state = cond(state.filled == capacity, state._make_room, lambda: state)
            filled = jnp.minimum(state.filled + total - taken, capacity)
            is_new = (state.filled <= slots) & (slots < filled)
            sources = nonzero_rows[jnp.clip(slots - state.filled + taken, 0, len(rows) - 1)]
            buffer = jnp.where(is_new[:, None], rows[sources], state.rows)
            return state.replace(rows=buffer, filled=filled), taken + filled - state.filled

        state, _ = while_loop(has_rows_left, fill_buffer, (self, jnp.int32(0)))
        return state

    def _make_room(self) -> Self:
        """Reduces the full buffer, and adds the step's errors to the running bounds."""
        kept, root_delta = reduce_rows(self.rows, self._rule)
        return self.replace(
            rows=jnp.pad(kept, ((0, len(self.rows) - len(kept)), (0, 0))),
            filled=jnp.int32(len(kept)),
            shrinkage=jnp.hypot(self.shrinkage, root_delta),
            rounding=jnp.hypot(self.rounding, _rounding_of(self.rows, _STEP_ROUNDING)),
        )

    def _merge(self, other: Self) -> Self:
        merged = self._add(other.rows, other.filled)
        return merged.replace(
            shrinkage=jnp.hypot(merged.shrinkage, other.shrinkage),
            rounding=jnp.hypot(merged.rounding, other.rounding),
        )

    def _read(self) -> Float[Array, "size width"]:
        # The buffer is truncated to `size` directions. Shrinking them too would only add error.
        s, vt = _spectrum(self.rows, self.size)
        if self.method == "compensative_fd":
            s = jnp.hypot(s, self.shrinkage)
        s = jnp.where(jnp.isnan(self.shrinkage), jnp.nan, s)
        return jnp.pad(s[:, None] * vt, ((0, self.size - len(s)), (0, 0)))

    def _is_consistent(self) -> bool:
        in_range = 0 <= self.filled <= len(self.rows) and self.shrinkage >= 0
        return bool(in_range and not self.rows[int(self.filled) :].any())


def empty_directions(
    method: str, size: int, width: int, alpha: float | None, dtype: DTypeLike
) -> Directions:
    """The state before any row. Only some methods take an `alpha`."""
    fixed = ALPHAS[method]
    if alpha is None:
        alpha = _default_alpha(method)
    check_number("alpha", alpha)
    if alpha > 1 or (fixed is not None and alpha != fixed):
        allowed = "from 0 to 1" if fixed is None else f"left out for the method {method!r}"
        raise ValueError(f"alpha must be {allowed}, but is {alpha}.")
    if method == "space_saving" and size < 2:
        raise ValueError("space_saving moves energy between two rows: use a size of at least 2.")
    rows = jnp.zeros((Rule(method, size, alpha).capacity, width), dtype)
    zero = jnp.zeros((), dtype)
    return Directions(
        method, size, rows, alpha=float(alpha), filled=jnp.int32(0), shrinkage=zero, rounding=zero
    )


def _default_alpha(method: str) -> float:
    fixed = ALPHAS[method]
    if fixed is not None:
        return fixed
    return _LAZY_ALPHA if method == "lazy_fd" else _PAPER_ALPHA


def error_bound(state: Summary) -> Float[Array, ""]:
    """An upper bound on `|A^T A - B^T B|_2`, for the stream A so far and `B = read(state)`.

    The bound adds up, over all steps, the most that a step can have taken from the squared norm in
    one direction. So it holds for every variant of Frequent Directions, even iSVD. Where `init`
    states a guarantee, this sum is at most the guarantee, except for "space_saving". Each step also
    adds an allowance for rounding, of a few eps times `|A|_F^2`.

    Projecting A on the top k rows of B has a squared error of at most the optimum plus k times the
    bound; for "space_saving", plus 2 k times the bound.

    Args:
        state: The state of a variant of Frequent Directions.

    Returns:
        A scalar.
    """
    if not isinstance(state, Directions):
        raise TypeError(
            "Only the variants of Frequent Directions earn a bound: for a sampler or a projection, "
            "measure the error with lsketch.metrics.covariance_error."
        )
    return _error_bound(state)


@jax.jit
def _error_bound(state: Directions) -> Array:
    s, _ = _spectrum(state.rows, state.size + 1)
    cut_by_reading = s[state.size :].sum()  # the first value that `read` leaves out, if any
    rounding = jnp.hypot(state.rounding, _rounding_of(state.rows, _READ_ROUNDING))
    return jnp.hypot(state.shrinkage, cut_by_reading) ** 2 + rounding**2


def _rounding_of(rows: Array, units: float) -> Float[Array, ""]:
    """The square root of `units * eps * |rows|_F^2`, computed without overflow."""
    return (units * float(jnp.finfo(rows.dtype).eps)) ** 0.5 * frobenius_norm(rows)


def _spectrum(rows: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` singular values, and their right singular vectors."""
    v, s, ut = truncated_svd(rows.T, min(count, min(rows.shape)))
    _, s, vt = with_fixed_signs((ut.T, s, v.T))
    return s, vt
