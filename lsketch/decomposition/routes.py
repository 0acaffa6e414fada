"""The three routes to the top triplets of a tall operator in NumPy, and the choice among them.

They are LAPACK's full SVD for a tiny matrix, the eigenvectors of the Gram matrix if that takes less
work than iterating, and block Lanczos. Work is counted in multiply-adds at the speed of BLAS, and
never timed, so that the same input always takes the same route.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from lsketch.backend.arrays import (
    Array,
    adjoint,
    with_fixed_signs,
)
from lsketch.core.matrices import real_dtype
from lsketch.operators.base import Operator
from lsketch.subspace import lanczos
from lsketch.subspace.cycles import (
    CALLS_COST,
    FIRST_GUESS,
    GrowingSchedule,
    block_lanczos,
    first_block,
    kept_for,
)
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import eigh_cost, principal_axes
from lsketch.subspace.lanczos import MARGIN, Draw, Triplets

SvdRoute = Literal["lapack", "gram", "lanczos"]

_LAPACK_WORK = 2**18  # up to this value of n d^2, a matrix is tiny
_MOST_GRAM_COLUMNS = 8192
# An eigenvalue of the Gram matrix that is this many times its rounding is used as it is. Smaller
# ones are computed again from the matrix itself.
_GRAM_MARGIN = 100
# A difference of squared norms below this many times their rounding has lost its digits.
LEAST_DIFFERENCE = 2000
_PRODUCT_ROUNDING = 4  # of a product with a unit vector, in units of eps times the Frobenius norm


class Spectrum(NamedTuple):
    """The wanted triplets and perhaps a few more, and how they were found."""

    triplets: Triplets
    values: Array
    """Their singular values, and enough later ones for `Goal.count`."""
    converged: bool
    cycles: int = 1
    error: float | None = None
    """`|A - X|_F` for the wanted triplets, if the route has computed it on the way."""
    needs_no_floor: bool = False
    """Whether the triplets were seen to meet the goal even without its allowance for rounding."""


def choose_route(a: Operator, goal: Goal) -> SvdRoute:
    """The route that should take the least work."""
    n, d = a.shape
    if n * d * d <= _LAPACK_WORK:
        return "lapack"
    if _suits_gram(a, goal.rank if goal.is_fixed else min(goal.rank, FIRST_GUESS)):
        return "gram"
    return "lanczos"


def top_triplets(
    a: Operator,
    goal: Goal,
    start: Callable[[], np.ndarray],
    draw: Draw,
    most_cycles: int,
    route: SvdRoute | None = None,
) -> Spectrum:
    """The triplets that the goal wants, by `choose_route` unless a route is given.

    `start()` gives guesses at the right singular vectors as columns, of which there may be none.
    """
    may_give_up = route is None and not goal.is_fixed
    route = route or choose_route(a, goal)
    if route == "lapack":
        return _by_lapack(a, goal)
    if route == "gram":
        return _by_gram(a, goal, draw, most_cycles)
    return _by_lanczos(a, goal, start(), draw, most_cycles, may_give_up)


def _by_lapack(a: Operator, goal: Goal) -> Spectrum:
    identity = np.eye(a.shape[1], dtype=a.dtype)
    found = lanczos.ritz_triplets(a, identity, a.times(identity), a.shape[1])
    return Spectrum(found, found.s, bool(found.meet(goal._replace(is_lenient=True))))


def _suits_gram(a: Operator, count: int) -> bool:
    """Whether the Gram matrix takes less work than the usual run of Lanczos."""
    n, d = a.shape
    columns = 4 * count + 48  # about how many vectors Lanczos multiplies by
    if d > max(_MOST_GRAM_COLUMNS, columns):
        return False
    iterating = 2 * a.product_cost + 4 * (n + 4 * d) * kept_for(count) + CALLS_COST / a.block_width
    iterating *= columns
    rest = eigh_cost(d) + 2 * count * a.product_cost
    return columns >= d or (rest <= iterating and a.gram_cost + rest <= iterating)


def _by_gram(a: Operator, goal: Goal, draw: Draw, most_cycles: int) -> Spectrum:
    """The triplets from the eigenvectors of `A' A`.

    Squaring makes small singular values inaccurate. If the residuals miss the goal even with a Gram
    matrix in double precision, Lanczos continues from those eigenvectors.
    """
    limits = np.finfo(a.dtype)
    start = np.zeros((a.shape[1], 0), a.dtype)
    careful = a.for_gram()
    for precision in _gram_precisions(a, goal):
        gram = careful.gram(precise=precision == np.float64)
        total = float(gram.trace().real)
        if not float(limits.tiny / limits.eps**2) < total < float(limits.max):
            break
        squares, eigenvectors = principal_axes(gram)
        s = np.sqrt(squares).astype(limits.dtype)
        count = goal.count(s)
        start = eigenvectors[:, : kept_for(count)].astype(a.dtype)
        whole = total + float(goal.cancelled_norm) ** 2
        rounded = careful.rounded_energy(gram) + float(goal.cancelled_norm) ** 2
        rounding = max(float(np.finfo(precision).eps) * rounded, np.finfo(float).eps * whole)
        left_out = math.sqrt(squares[count] + rounding) if count < len(s) else 0
        if left_out > goal.critical_value(s):
            continue  # a value that is left out may belong to the result
        # Fixing the signs now saves a later pass over the long left vectors.
        chosen = start[:, : max(count, 1)]
        basis = adjoint(with_fixed_signs((chosen, s, adjoint(chosen)))[2])
        is_direct = count > 0 and _GRAM_MARGIN * rounding < squares[count - 1]
        if is_direct:
            found = lanczos.from_right_vectors(careful, s[:count], basis)
        else:
            found = lanczos.ritz_triplets(a, basis, a.times(basis), basis.shape[1])
            s[: len(found.s)] = found.s
        if goal.count(s) == count and found.meet(goal):
            rest = float(squares[count:].sum())
            error = math.sqrt(rest) if rest > LEAST_DIFFERENCE * rounding else None
            noise = _PRODUCT_ROUNDING * float(limits.eps) * math.sqrt(rounded)
            needs_no_floor = is_direct and _meet_rtol(found, goal, noise, left_out)
            return Spectrum(found, s, True, error=error, needs_no_floor=needs_no_floor)
    return _by_lanczos(a, goal, start, draw, most_cycles, may_give_up=False)


def _meet_rtol(found: Triplets, goal: Goal, noise: float, left_out: float) -> bool:
    """Whether the triplets of a fixed rank meet `rtol` itself, though residuals are `noise` off."""
    is_accurate = (found.residual_norms() + noise <= MARGIN * goal.rtol * found.s).all()
    return bool(goal.is_fixed and is_accurate and left_out <= (1 + goal.rtol) * found.s[-1])


def _gram_precisions(a: Operator, goal: Goal) -> list[np.dtype]:
    """The precisions to try. Single is twice as fast, so it is first unless surely too coarse."""
    own, double = real_dtype(a.dtype), np.dtype(np.float64)
    if goal.threshold is not None and goal.norm:
        allowed = max(goal.rtol * goal.threshold, goal.atol)
        if (goal.threshold / goal.norm) * (allowed / goal.norm) < np.finfo(own).eps / 8:
            return [double]
    return [double] if own == double else [own, double]


def _by_lanczos(
    a: Operator, goal: Goal, start: np.ndarray, draw: Draw, most_cycles: int, may_give_up: bool
) -> Spectrum:
    """With `may_give_up`, it turns to the Gram matrix once the rank has grown enough to suit it."""

    def gives_up(rank: int) -> bool:
        return may_give_up and _suits_gram(a, rank)

    block, steps = first_block(a, goal, start, draw)
    schedule = GrowingSchedule(a, goal, lambda _: draw, a.search_width, steps, gives_up)
    last = block_lanczos(a, schedule, None, block, most_cycles)
    found = last.found
    if gives_up(goal.likely_count(found.s)):
        return _by_gram(a, goal, draw, most_cycles)
    # Triplets that span the whole short side can have missed nothing.
    converged = last.converged or (len(found.s) == a.shape[1] and found.meet(schedule.goal))
    wanted = lanczos.with_left_vectors(a, found.top(goal.count(found.s)))
    return Spectrum(wanted, found.s, bool(converged), int(last.number))
