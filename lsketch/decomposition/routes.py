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
    column_norms,
    epsilon,
    reciprocal,
    with_fixed_signs,
)
from lsketch.core.matrices import real_dtype
from lsketch.operators.base import Operator
from lsketch.subspace import lanczos
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import eigh_cost, principal_axes
from lsketch.subspace.lanczos import LEAST_OVERSAMPLING, MARGIN, Draw, Triplets
from lsketch.subspace.search import search

SvdRoute = Literal["lapack", "gram", "lanczos"]

MOST_CYCLES = 300
_LAPACK_WORK = 2**18  # up to this value of n d^2, a matrix is tiny
_MOST_GRAM_COLUMNS = 8192
_CALLS_COST = 1e7  # of the Python in one step of Lanczos
_DEAR_PRODUCT = 1000  # in multiply-adds for each of the matrix's columns
# An eigenvalue of the Gram matrix that is this many times its rounding is used as it is. Smaller
# ones are computed again from the matrix itself.
_GRAM_MARGIN = 100
# A difference of squared norms below this many times their rounding has lost its digits.
LEAST_DIFFERENCE = 2000
_PRODUCT_ROUNDING = 4  # of a product with a unit vector, in units of eps times the Frobenius norm
_FIRST_GUESS = 10  # of the rank, for a share or a threshold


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
    if _suits_gram(a, goal.rank if goal.is_fixed else min(goal.rank, _FIRST_GUESS)):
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
    spectrum = _by_lanczos(a, goal, start(), draw, most_cycles, may_give_up)
    return spectrum or _by_gram(a, goal, draw, most_cycles)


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
    iterating = (
        2 * a.product_cost + 4 * (n + 4 * d) * _kept_for(count) + _CALLS_COST / a.block_width
    )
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
        start = eigenvectors[:, : _kept_for(count)].astype(a.dtype)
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
    spectrum = _by_lanczos(a, goal, start, draw, most_cycles, may_give_up=False)
    assert spectrum is not None
    return spectrum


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
) -> Spectrum | None:
    """Runs cycles until the residuals meet the goal and the search finds no missed value.

    With `may_give_up`, it returns None once the rank has grown enough to suit the Gram matrix.
    """
    d, found = a.shape[1], None
    block, steps = _first_block(a, goal, start, draw)
    for cycle in range(1, most_cycles + 1):
        space = lanczos.extended(a, found, block, steps, draw)
        found = _restarted(a, space, goal)
        count = goal.count(found.s)
        if may_give_up and _suits_gram(a, goal.likely_count(found.s)):
            return None
        is_whole = len(found.s) == d
        if is_whole or not _can_converge(found, goal):
            # Iterating can gain no more, so judge the result by the worst case of rounding.
            goal = goal._replace(is_lenient=True)
            if is_whole or not _can_converge(found, goal):
                return _finished(a, found, goal, is_whole and bool(found.meet(goal)), cycle)
        if count <= len(found.s) and found.meet(goal):
            result = search(a, found, goal.critical_value(found.s), draw(a.search_width))
            if not result.has_found:
                return _finished(a, found, goal, bool(result.is_clear), cycle)
            block = np.hstack([result.directions, draw(a.block_width - a.search_width)])
        else:
            block = _next_block(found, goal, a.block_width)
        steps = _steps(a, found, goal, block.shape[1], cycle)
    assert found is not None
    return _finished(a, found, goal, False, most_cycles)


def _finished(a: Operator, found: Triplets, goal: Goal, converged: bool, cycles: int) -> Spectrum:
    wanted = lanczos.with_left_vectors(a, found.top(goal.count(found.s)))
    return Spectrum(wanted, found.s, converged, cycles)


def _first_block(a: Operator, goal: Goal, start: np.ndarray, draw: Draw) -> tuple[np.ndarray, int]:
    """The first block, which is the start and some random vectors, and the first cycle's steps."""
    guess = goal.rank if goal.is_fixed else min(goal.rank, max(start.shape[1], _FIRST_GUESS))
    if start.shape[1]:
        width, least_steps, columns = start.shape[1] + 1, 1, guess
    else:
        width, least_steps, columns = max(guess // 8, 1), 3, 3 * guess
        if not _has_dear_products(a):  # then a restart costs more than a few needless steps
            columns += guess + 3 * a.block_width
    width = _round_up(width, a.block_width)
    block = np.hstack([start, draw(width - start.shape[1])])
    return block, max(math.ceil(columns / width), least_steps)


def _restarted(a: Operator, space: Triplets, goal: Goal) -> Triplets:
    # Oversampling shortens the search for missed values, whose steps each cost a product.
    blocks = 4 if _has_dear_products(a) else 2

    def keep(count: int) -> int:
        return max(_kept_for(count), count + blocks * a.block_width)

    found = lanczos.quickly_restarted(space, goal, keep)
    return lanczos.restarted(a, space, found) if isinstance(found, int) else found


def _has_dear_products(a: Operator) -> bool:
    """Whether the products with A outweigh the algebra on the basis."""
    return a.product_cost > _DEAR_PRODUCT * a.shape[1]


def _next_block(found: Triplets, goal: Goal, block: int) -> np.ndarray:
    """The block with which the next cycle begins: the directions of the largest residuals.

    After a random start the residuals span only one block, which is Lanczos's usual next one. After
    a given start, each vector may need a correction of its own, and the block is wider.
    """
    count = goal.count(found.s)
    some = found.top(_round_up(count + 1, block))
    residuals = some.residuals()
    weights = reciprocal(goal.allowed_residuals(some.s))
    weights[count:] = 0.1 * reciprocal(column_norms(residuals[:, count:]))
    weighted = np.asarray(residuals * weights)
    squares, eigenvectors = principal_axes(adjoint(weighted) @ weighted)
    least = max(MARGIN**2 / 4, 100 * epsilon(squares) * squares[0])
    width = _round_up(max(int((squares > least).sum()), 1), block)
    return weighted @ eigenvectors[:, :width]


def _steps(a: Operator, found: Triplets, goal: Goal, width: int, cycle: int) -> int:
    """How many blocks the next cycle adds.

    It is as many as the Chebyshev bound expects the residuals to need, and more in a long run.
    """
    kept, count = len(found.s), goal.count(found.s)
    most = max(math.ceil(max(kept, 48) / width), 2)
    if count >= kept:
        return most
    wanted, beyond = found.top(count), found.s[min(count + width, kept - 1)]
    ratios = column_norms(wanted.residuals()) / (MARGIN * goal.allowed_residuals(found.s)[:count])
    growth = 2 * np.arccosh(np.maximum(wanted.s / max(beyond, goal.floor(found.s)), 1.01))
    expected = np.max(np.log(np.maximum(ratios, 1)) / growth, initial=1)
    # If a restart costs more than a step, one step too many is the cheaper mistake.
    restart = 8 * a.shape[1] * kept**2 + eigh_cost(kept + width) + 2 * _CALLS_COST
    extra = restart > width * a.product_cost
    return int(min(max(np.ceil(expected) + extra, cycle // 2), most))


def _can_converge(found: Triplets, goal: Goal) -> bool:
    """False if the products are too inexact for the goal, or not finite: then no cycle helps."""
    is_accurate = found.rounding <= MARGIN * goal.allowed_residuals(found.s)
    return bool(is_accurate[: max(goal.count(found.s), 1)].all())


def _kept_for(count: int) -> int:
    """How many triplets a restart keeps if `count` are wanted."""
    return count + max(LEAST_OVERSAMPLING, count // 2)


def _round_up(count: int, block: int) -> int:
    """Rounds up to a whole block, or beyond one block to a multiple of half a block."""
    return max(block // 2 * math.ceil(2 * count / block), block)
