"""Frequent Directions (FD) and its variants: a buffer of rows that is reduced whenever it is full.

From Desai, Ghashami and Phillips, "Improved Practical Matrix Sketching with Guarantees". The energy
of a direction is its squared singular value, and a step's delta is the most energy that any one
direction loses. `exact_step` and what it calls serve NumPy and JAX. The rest is for JAX only.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from lsketch.backend import SomeArray, backend_of
from lsketch.backend.arrays import (
    epsilon,
    frobenius_norm,
    largest,
    matmul,
    noise_level,
    reciprocal,
    with_fixed_signs,
)
from lsketch.backend.on_jax import cond, finite_or_zero, rarely, truncated_svd, while_loop
from lsketch.core.checks import check_number
from lsketch.core.matrices import Matrix
from lsketch.stream.summary import Summary

# Each variant's alpha: the share of the directions that may shrink. "lazy_fd" shrinks only when it
# must, so a stronger guarantee costs it little accuracy.
ALPHAS = {
    "lazy_fd": 0.4,
    "fd": 1.0,
    "fast_fd": 1.0,
    "alpha_fd": 0.2,
    "fast_alpha_fd": 0.2,
    "isvd": 0.0,
    "space_saving": 1.0,
    "compensative_fd": 1.0,
}
WITH_ANY_ALPHA = ("lazy_fd", "alpha_fd", "fast_alpha_fd")
# These two set the rows in the buffer of "lazy_fd": a multiple of `size`, and the fewest beyond it.
_LAZY_CAPACITY = 3
_LEAST_EXTRA_ROWS = 64
# A Gram matrix is trusted for eigenvalues above this many times eps times its norm.
_GRAM_MARGIN = 128
_SQUARINGS = 2  # each tightens the bound of `_above_top_eigenvalue`
_LEAST_PIVOT = 0.5  # with a smaller Cholesky pivot, `mixing` would not be orthonormal to rounding
# Allowances for the rounding error in the Gram matrix from one step and from `read`, in units of
# eps times its trace. They are three times the largest errors that were observed.
_STEP_ROUNDING = 6
_READ_ROUNDING = 32

AnyDirections = TypeVar("AnyDirections", bound="Directions")


def insert_rows(state: AnyDirections, a: Float[Array, "n width"]) -> AnyDirections:
    """Algorithm 2.1, the generic FD: inserts the rows of A into B, and reduces B when it is full.

    The paper's B is `state.rows`, its l is `state.size`, and its Delta is `state.shrinkage ** 2`.
    `empty_directions` gives B = 0, `_reduced` makes `S' V^T` of B by `exact_step`, and
    `Directions._read` returns B. It departs from the print in these ways:

    - A full B is reduced only when the next row arrives.
    - As many rows as fit are inserted at once.
    - The variant "lazy_fd", which is lsketch's own, has more than l rows in B, and takes most of
      its steps by `_follow_subspace`.
    """
    capacity = len(state.rows)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    is_nonzero = (a != 0).any(axis=1)  # a row of zeros must not force a step
    (nonzero_rows,) = jnp.nonzero(is_nonzero, size=len(a))
    total = is_nonzero.sum(dtype=jnp.int32)

    def has_rows_left(carry: tuple[Directions, Array]) -> Array:
        _, taken = carry
        return taken < total

    def insert(carry: tuple[Directions, Array]) -> tuple[Directions, Array]:
        state, taken = carry
        # If B has no rows of zeros, reduce it.
        state = cond(state.filled == capacity, _reduced, lambda same: same, state)
        # Insert the next rows of A into the rows of zeros.
        filled = jnp.minimum(state.filled + total - taken, capacity)
        is_new = (state.filled <= slots) & (slots < filled)
        next_rows = a[nonzero_rows[jnp.clip(slots - state.filled + taken, 0, len(a) - 1)]]
        b = jnp.where(is_new[:, None], next_rows, state.rows)
        return state.replace(rows=b, filled=filled), taken + filled - state.filled

    state, _ = while_loop(has_rows_left, insert, (state, jnp.int32(0)))
    return state


def exact_step(
    b: Float[SomeArray, "n width"], gram: Float[SomeArray, "n n"], rule: Rule, margin: float
) -> tuple[Float[SomeArray, "kept n"], Float[SomeArray, ""], Float[SomeArray, ""]]:
    """The step of Algorithm 2.1: `U, S, V = svd(B)`, `S' = ReduceRank(S)`, and then `B = S' V^T`.

    V is never formed, as `S' V^T` is `mixing @ B` with `mixing = (S' / S) U^T`. So where S' is at
    most S, no direction gains energy, however inexactly U was found. `gram` is `B B^T`, and its
    eigenvalues are trusted above `margin` times the largest.

    Returns `mixing` without its rows of zeros, delta, and the energy that B loses in all.
    """
    xp = backend_of(b).xp
    squares, ut = _left_svd(b, gram, rule.kept, margin)
    if rule.method == "space_saving":
        reduced, delta = reduce_rank_ss(squares)
    else:
        reduced, delta = reduce_rank_pfd(squares, rule)
    mixing = xp.sqrt(reduced / xp.where(squares > 0, squares, 1))[:, None] * ut
    if rule.method == "space_saving":  # either of the last two rows may be the zero one
        mixing = xp.vstack([mixing[:-2], mixing[-2] + mixing[-1]])
    return mixing[: rule.kept], delta, (squares - reduced).sum()


def reduce_rank_pfd(
    squares: Float[SomeArray, " n"], rule: Rule
) -> tuple[Float[SomeArray, " n"], Float[SomeArray, ""]]:
    """Algorithm 3.1, ReduceRank-PFD, on the squares of S. Returns those of S', and delta.

    Delta is the energy of the first direction that is dropped, and is taken off the last `alpha l`
    directions, which is `rule.shrinkable`. FD has alpha = 1, and iSVD has alpha = 0. These drop one
    direction, so delta is the paper's `sigma_l^2`. The fast variants drop just over half of those
    that may shrink, and take `sigma_t^2` with `t = l - alpha l / 2`. Compensative FD differs from
    FD only in `_read`. "lazy_fd" is not in the paper: it takes off `cut`, which may be less.
    """
    xp = backend_of(squares).xp
    delta = cut = squares[rule.kept]
    if rule.method == "lazy_fd":
        # The dropped energy counts towards the `strength * delta` that must be removed.
        cut = xp.maximum(delta - squares[rule.kept :].sum() / rule.strength, 0)
    j = xp.arange(len(squares))
    shrunk = xp.where(j >= rule.size - rule.shrinkable, xp.maximum(squares - cut, 0), squares)
    return xp.where(j < rule.kept, shrunk, 0), delta


def reduce_rank_ss(
    squares: Float[SomeArray, " n"],
) -> tuple[Float[SomeArray, " n"], Float[SomeArray, ""]]:
    """Algorithm 3.2, ReduceRank-SS: the weakest direction takes over the energy of the next.

    Unlike in the print, a weakest direction that is only rounding error is dropped instead.
    """
    xp = backend_of(squares).xp
    delta, weakest = squares[-2], squares[-1]
    zero = xp.zeros_like(delta)
    is_signal = weakest > epsilon(squares) * squares[0]
    last_two = xp.where(is_signal, xp.stack([zero, weakest + delta]), xp.stack([delta, zero]))
    return xp.concatenate([squares[:-2], last_two]), xp.where(is_signal, delta, weakest)


@dataclasses.dataclass(frozen=True)
class Rule:
    """The rule of the variant `method`, with the `size` and `alpha` given to `init`."""

    method: str
    size: int
    alpha: float

    @property
    def capacity(self) -> int:
        """The number of rows in the buffer."""
        if self.method == "lazy_fd":
            return max(_LAZY_CAPACITY * self.size, self.size + _LEAST_EXTRA_ROWS)
        return self.size

    @property
    def shrinkable(self) -> int:
        """How many of the smallest singular values may shrink, counting one that is dropped."""
        count = round(self.alpha * self.size, 6)  # or 0.28 * 25 would come out just above 7
        return max(math.ceil(count), 1)

    @property
    def strength(self) -> int:
        """How many times delta a step removes at least; the error bound falls with it."""
        return math.ceil(self.shrinkable / 2) if self.method.startswith("fast") else self.shrinkable

    @property
    def kept(self) -> int:
        """The number of rows in use after a step."""
        if self.method == "lazy_fd":
            return self.size
        return self.size - 1 - (self.shrinkable - self.strength)


def _left_svd(
    b: Float[SomeArray, "n width"], gram: Float[SomeArray, "n n"], kept: int, margin: float
) -> tuple[Float[SomeArray, " n"], Float[SomeArray, "n n"]]:
    """The squares of S, and `U^T`. They come from `gram`, unless its rounding would hide delta."""
    backend = backend_of(b)
    xp = backend.xp

    def by_svd() -> tuple:
        # LAPACK is fastest on the tall transpose. In NumPy, its triangular factor spares forming V.
        _, s, ut = backend.guarded_svd(xp.linalg.qr(b.T, "r") if xp is np else b.T)
        missing = len(b) - len(s)
        s = xp.where(s > noise_level(s), s, 0)
        return xp.pad(s**2, (0, missing)), xp.pad(ut, ((0, missing), (0, 0)))

    if kept >= b.shape[1]:  # no direction has to go
        return by_svd()
    ascending, u = backend.guarded_eigh(gram)
    squares, ut = xp.maximum(ascending[::-1], 0), u[:, ::-1].T
    return backend.rarely(~(squares[kept] > margin * squares[0]), by_svd, lambda: (squares, ut))


def _reduced(state: Directions) -> Directions:
    """The state after one step on its full buffer, whose errors are added to the running bounds."""
    rule = Rule(state.method, state.size, state.alpha)
    scale = largest(state.rows)
    b = state.rows * reciprocal(scale)  # keeps the squares in range
    gram, is_finite = finite_or_zero(matmul(b, b.T))
    margin = _GRAM_MARGIN * epsilon(b)

    def exactly() -> tuple[Array, Array]:
        mixing, delta, _ = exact_step(b, gram, rule, margin)
        return mixing, delta

    if rule.method == "lazy_fd":
        mixing, delta, is_enough = _follow_subspace(gram, rule, margin)
        mixing, delta = rarely(~is_enough, exactly, lambda: (mixing, delta))
    else:
        mixing, delta = exactly()
    root_delta = jnp.where(is_finite, scale * jnp.sqrt(delta), jnp.nan)
    return state.replace(
        rows=jnp.pad(matmul(mixing, state.rows), ((0, len(b) - rule.kept), (0, 0))),
        filled=jnp.int32(rule.kept),
        shrinkage=jnp.hypot(state.shrinkage, root_delta),
        rounding=jnp.hypot(state.rounding, _rounding_of(state.rows, _STEP_ROUNDING)),
    )


def _follow_subspace(
    gram: Float[Array, "n n"], rule: Rule, margin: float
) -> tuple[Float[Array, "kept n"], Float[Array, ""], Bool[Array, ""]]:
    """A step with no eigendecomposition: one subspace iteration from the rows kept last time.

    Returns `mixing`, an upper bound on delta, and whether the step is acceptable. For that, delta
    must be below the energy of each kept row, and the dropped energy at least `strength * delta`,
    so that the guarantee holds with no shrinking.
    """
    images = gram[: rule.kept]
    images *= reciprocal(jnp.linalg.norm(images, axis=1, keepdims=True))
    lower = jnp.linalg.cholesky(matmul(images, images.T), symmetrize_input=False)
    mixing = jax.scipy.linalg.solve_triangular(lower, images, lower=True)
    energies = (matmul(mixing, gram) * mixing).sum(axis=1)
    # The projector nearly annihilates the long rows, so their rounding stays out of `dropped`.
    outside = jnp.eye(len(gram), dtype=gram.dtype) - matmul(mixing.T, mixing)
    dropped = matmul(matmul(outside, gram), outside)
    noise = margin * (outside**2 * jnp.diagonal(gram)[None, :]).sum()
    delta = _above_top_eigenvalue(dropped) + noise / _GRAM_MARGIN
    is_enough = (
        (jnp.diagonal(lower).min() > _LEAST_PIVOT)
        & (delta > noise)
        & (delta <= energies.min())
        & (rule.strength * delta <= jnp.trace(dropped))
    )
    return mixing, delta, is_enough


def _above_top_eigenvalue(gram: Array) -> Float[Array, ""]:
    """An upper bound on the top eigenvalue that takes only products: the Schatten 8-norm."""
    scale = jnp.linalg.norm(gram)
    power = gram * reciprocal(scale)
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    return scale * jnp.linalg.norm(power) ** (0.5**_SQUARINGS)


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

    def _add(self, chunk: Matrix, count: Int[Array, ""]) -> Self:
        return insert_rows(self, jnp.asarray(chunk))

    def _merge(self, other: Self) -> Self:
        merged = insert_rows(self, other.rows)
        return merged.replace(
            shrinkage=jnp.hypot(merged.shrinkage, other.shrinkage),
            rounding=jnp.hypot(merged.rounding, other.rounding),
        )

    def _read(self) -> Float[Array, "size width"]:
        # The buffer is truncated to `size` directions. Shrinking them too would only add error.
        s, vt = _spectrum(self.rows, self.size)
        if self.method == "compensative_fd":  # each energy gets Delta back, as in section 3.1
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
    if alpha is None:
        alpha = ALPHAS[method]
    check_number("alpha", alpha)
    is_free = method in WITH_ANY_ALPHA
    if alpha > 1 or not (is_free or alpha == ALPHAS[method]):
        allowed = "from 0 to 1" if is_free else f"left out for the method {method!r}"
        raise ValueError(f"alpha must be {allowed}, but is {alpha}.")
    if method == "space_saving" and size < 2:
        raise ValueError("space_saving moves energy between two rows: use a size of at least 2.")
    rows = jnp.zeros((Rule(method, size, alpha).capacity, width), dtype)
    zero = jnp.zeros((), dtype)
    return Directions(
        method, size, rows, alpha=float(alpha), filled=jnp.int32(0), shrinkage=zero, rounding=zero
    )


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
    return (units * epsilon(rows)) ** 0.5 * frobenius_norm(rows)


def _spectrum(rows: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` singular values, and their right singular vectors."""
    v, s, ut = truncated_svd(rows.T, min(count, min(rows.shape)))
    _, s, vt = with_fixed_signs((ut.T, s, v.T))
    return s, vt
