"""The loop of block Lanczos, and the schedule that sizes its cycles in NumPy."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import adjoint, column_norms, epsilon, reciprocal
from lsketch.operators.base import Operator
from lsketch.subspace import lanczos
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import eigh_cost, principal_axes
from lsketch.subspace.lanczos import LEAST_OVERSAMPLING, MARGIN, Draw, Triplets
from lsketch.subspace.search import Search, search

if TYPE_CHECKING:
    from jaxtyping import Bool, Inexact, Int

MOST_CYCLES = 300
FIRST_GUESS = 10  # of the rank, for a share or a threshold
CALLS_COST = 1e7  # of the Python in one step, in multiply-adds at the speed of BLAS
_DEAR_PRODUCT = 1000  # in multiply-adds for each of the matrix's columns


class Cycle(NamedTuple):
    """The state between two cycles."""

    found: Any
    """The `Triplets` so far. Before the first cycle, it may be None."""
    block: Inexact[Array, "d width"]
    """The vectors with which the next cycle begins."""
    converged: Bool[Array, ""]
    """Whether the triplets meet the goal, and no larger value was missed."""
    is_stuck: Bool[Array, ""]
    """Whether no further cycle would help."""
    number: Int[Array, ""]


def block_lanczos(
    a: Operator, schedule: CycleSchedule, found: Triplets | None, block: Array, most_cycles: int
) -> Cycle:
    """Block Lanczos with thick restarts (Wu and Simon, 2000), from some triplets and a block.

    Each cycle extends the triplets by a Krylov space, and restarts from the best within it. Once
    their residuals meet the goal, a search looks for a missed value. What it finds is added next.
    """
    backend = backend_of(block)
    xp, no = backend.xp, backend.xp.bool_(False)

    def cycle(last: Cycle) -> Cycle:
        number, draw = last.number + 1, schedule.draw_for(last.number + 1)
        found = schedule.improved(last, draw)
        is_stuck, goal = xp.bool_(schedule.is_stuck(found)), schedule.goal_for(found, last)

        def searched() -> Cycle:
            result = search(a, found, goal.critical_value(found.s), draw(schedule.search_width))
            block = schedule.block_after(result, found, draw)
            return Cycle(
                found, block, result.is_clear, ~result.is_clear & ~result.has_found, number
            )

        def unfinished() -> Cycle:
            return Cycle(found, schedule.next_block(found, is_stuck), no, is_stuck, number)

        if goal.count(found.s) > len(found.s):  # Only a share or a threshold can want more.
            return unfinished()
        # Under `vmap`, a member that has finished runs along with the others.
        return backend.rarely(goes_on(last) & ~is_stuck & found.meet(goal), searched, unfinished)

    def goes_on(now: Cycle) -> Array:
        return ~now.converged & ~now.is_stuck & (now.number < most_cycles)

    return backend.while_loop(goes_on, cycle, Cycle(found, block, no, no, xp.int32(0)))


@dataclasses.dataclass
class CycleSchedule(abc.ABC):
    """The choices within a cycle, for one solve.

    Attributes:
        draw_for: Gives the source of random vectors for the cycle with a number.
        search_width: The columns of the search for missed values.
    """

    a: Operator
    goal: Goal
    draw_for: Callable[[Any], Draw]
    search_width: int

    @abc.abstractmethod
    def improved(self, last: Cycle, draw: Draw) -> Triplets:
        """Extends the last triplets by a Krylov space, and keeps the best within it."""

    def goal_for(self, found: Triplets, last: Cycle) -> Goal:
        """The goal that these triplets must meet."""
        return self.goal

    @abc.abstractmethod
    def is_stuck(self, found: Triplets) -> Bool[Array, ""] | bool:
        """Whether further cycles are of no use."""

    @abc.abstractmethod
    def next_block(self, found: Triplets, is_stuck: Bool[Array, ""]) -> Inexact[Array, "d width"]:
        """The next cycle's first block, while the residuals are too large."""

    @abc.abstractmethod
    def block_after(self, result: Search, found: Triplets, draw: Draw) -> Inexact[Array, "d width"]:
        """The same after a search. It holds the directions that were found."""


@dataclasses.dataclass
class GrowingSchedule(CycleSchedule):
    """For NumPy, where each cycle is sized by what the residuals still need.

    Attributes:
        first_steps: The blocks of the first cycle, from `first_block`.
        gives_up: Whether to stop, given the likely rank, since another method has become cheaper.
    """

    first_steps: int
    gives_up: Callable[[int], bool]

    def _steps(self, last: Cycle) -> int:
        """As many blocks as the Chebyshev bound expects to be needed, and more in a long run."""
        a, goal, found, width = self.a, self.goal, last.found, last.block.shape[1]
        if found is None:
            return self.first_steps
        kept, count = len(found.s), goal.count(found.s)
        most = max(math.ceil(max(kept, 48) / width), 2)
        if count >= kept:
            return most
        wanted, beyond = found.top(count), found.s[min(count + width, kept - 1)]
        ratios = column_norms(wanted.residuals()) / (
            MARGIN * goal.allowed_residuals(found.s)[:count]
        )
        growth = 2 * np.arccosh(np.maximum(wanted.s / max(beyond, goal.floor(found.s)), 1.01))
        expected = np.max(np.log(np.maximum(ratios, 1)) / growth, initial=1)
        # If a restart costs more than a step, one step too many is the cheaper mistake.
        restart = 8 * a.shape[1] * kept**2 + eigh_cost(kept + width) + 2 * CALLS_COST
        extra = restart > width * a.product_cost
        return int(min(max(np.ceil(expected) + extra, last.number // 2), most))

    def improved(self, last: Cycle, draw: Draw) -> Triplets:
        """It keeps enough unwanted triplets to shorten the search, whose steps cost products."""
        a = self.a
        space = lanczos.extended(a, last.found, last.block, self._steps(last), draw)
        blocks = 4 if _has_dear_products(a) else 2

        def keep(count: int) -> int:
            return max(kept_for(count), count + blocks * a.block_width)

        found = lanczos.quickly_restarted(space, self.goal, keep)
        return lanczos.restarted(a, space, found) if isinstance(found, int) else found

    def is_stuck(self, found: Triplets) -> bool:
        """Before it says so, it eases the goal to the worst case of rounding."""
        if self.gives_up(self.goal.likely_count(found.s)):
            return True
        is_whole = len(found.s) == self.a.shape[1]
        if is_whole or not _can_converge(found, self.goal):
            self.goal = self.goal._replace(is_lenient=True)
            return is_whole or not _can_converge(found, self.goal)
        return False

    def next_block(self, found: Triplets, is_stuck: Bool[Array, ""]) -> Inexact[Array, "d width"]:
        """The directions of the largest residuals.

        After a random start the residuals span only one block, which is Lanczos's usual next one.
        After a given start, each vector may need a correction of its own, and the block is wider.
        """
        if is_stuck:
            return found.v[:, :0]
        goal, block = self.goal, self.a.block_width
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

    def block_after(self, result: Search, found: Triplets, draw: Draw) -> Inexact[Array, "d width"]:
        """The directions, with random vectors to fill a block."""
        missing = self.a.block_width - self.search_width if result.has_found else 0
        return np.hstack([result.directions, draw(missing)])


def first_block(a: Operator, goal: Goal, start: np.ndarray, draw: Draw) -> tuple[np.ndarray, int]:
    """The first block, which is the start and some random vectors, and the first cycle's steps."""
    guess = goal.rank if goal.is_fixed else min(goal.rank, max(start.shape[1], FIRST_GUESS))
    if start.shape[1]:
        width, least_steps, columns = start.shape[1] + 1, 1, guess
    else:
        width, least_steps, columns = max(guess // 8, 1), 3, 3 * guess
        if not _has_dear_products(a):  # then a restart costs more than a few needless steps
            columns += guess + 3 * a.block_width
    width = _round_up(width, a.block_width)
    block = np.hstack([start, draw(width - start.shape[1])])
    return block, max(math.ceil(columns / width), least_steps)


def _has_dear_products(a: Operator) -> bool:
    """Whether the products with A outweigh the algebra on the basis."""
    return a.product_cost > _DEAR_PRODUCT * a.shape[1]


def _can_converge(found: Triplets, goal: Goal) -> bool:
    """False if the products are too inexact for the goal, or not finite: then no cycle helps."""
    is_accurate = found.rounding <= MARGIN * goal.allowed_residuals(found.s)
    return bool(is_accurate[: max(goal.count(found.s), 1)].all())


def kept_for(count: int) -> int:
    """How many triplets a restart keeps if `count` are wanted."""
    return count + max(LEAST_OVERSAMPLING, count // 2)


def _round_up(count: int, block: int) -> int:
    """Rounds up to a whole block, or beyond one block to a multiple of half a block."""
    return max(block // 2 * math.ceil(2 * count / block), block)
