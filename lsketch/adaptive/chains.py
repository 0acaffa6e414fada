"""Solves a sequence on all cores, with results that do not depend on how many there are.

A matrix starts from the state that an earlier one left, so the matrices cannot all be solved at
once. Instead the batches alternate between two *chains*, each with a thread and a state of its own.
There are two even on one core, and further cores help with a chain's large products. The Gram route
has no state, so there each core has a chain.
"""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np

from lsketch.adaptive.batches import Batch, checked, in_batches
from lsketch.adaptive.on_host import GramRoute, IteratingRoute, ResidualRoute
from lsketch.adaptive.plan import make_plan
from lsketch.adaptive.state import first_state
from lsketch.adaptive.step import Report, Solution
from lsketch.core.matrices import each_item, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import cores, map_round_robin
from lsketch.subspace.goal import Goal

_CHAINS = 2
_BATCHES_AHEAD = 2  # for each chain

Route = GramRoute | IteratingRoute | ResidualRoute
Solved = tuple[Any, Report]


def solve_each(
    random: np.random.Generator,
    matrices: Iterable,
    name_of: Callable[[int], str],
    *,
    rank: int,
    tolerance: float,
    center: bool,
    rtol: float | None = None,
    x64: bool | None = None,
    must_copy: bool = True,
    use_sketch: bool | None = None,
    convert: Callable[[list[tuple]], list] = list,
) -> Generator[Solved, None, None]:
    """Each matrix's arrays (u, s, vt and perhaps the mean) and report, in order and in NumPy.

    Closing the generator ends its threads.

    Args:
        random: The source of all random choices.
        matrices: Concrete matrices of one shape.
        name_of: Gives the name by which errors refer to the matrix with an index.
        rank: The rank of each result.
        tolerance: The relative excess to aim at.
        center: Whether to subtract each matrix's column means.
        rtol: If given, the bound on relative residuals that replaces `tolerance`. A report's
            `excess` then holds the largest such residual.
        x64: Whether double precision data stays so; by default, as JAX is set.
        must_copy: Whether the source may overwrite a matrix when the next is asked for.
        use_sketch: Overrules whether a sketch is thought to pay, to measure what it gains.
        convert: Is applied to the list of a batch's results, in the thread that solved them.
    """
    source = each_item(matrices)
    head = [checked(a, name_of(0)) for a in itertools.islice(source, 1)]
    if not head:
        return
    plan = make_plan(head[0], rank, center, for_numpy=not use_sketch)
    plan = plan._replace(size=0) if use_sketch is False else plan
    dtype = working_dtype(head[0].dtype, x64=x64)
    route: Route
    if rtol is not None:
        route = ResidualRoute(Goal(plan.rank, rtol), dtype, center, int(random.integers(2**63)))
    elif plan.suits_gram:
        route = GramRoute(plan, tolerance, dtype, seed=int(random.integers(2**63)))
    else:
        route = IteratingRoute(first_state(random, plan, tolerance, dtype))
    is_operator = isinstance(head[0], Operator)
    # Popping the first matrix frees it once it is solved.
    batches = in_batches(itertools.chain([head.pop()], source), plan, name_of, must_copy)
    # All chains start from the state that the first matrix leaves.
    yield from _Chain(route, name_of, convert).solve(next(batches))

    # A user's operator need not be thread-safe, so only the caller's thread uses it.
    count = cores() if isinstance(route, GramRoute) else _CHAINS
    count = 1 if is_operator else count
    chains = [_Chain(copy.copy(route), name_of, convert).solve for _ in range(count)]
    ahead = 0 if is_operator else _BATCHES_AHEAD * count
    with contextlib.closing(map_round_robin(chains, batches, ahead)) as solved:
        yield from itertools.chain.from_iterable(solved)


@dataclasses.dataclass(frozen=True)
class _Chain:
    """Solves batches one after another. Its route carries the state from each to the next."""

    route: Route
    name_of: Callable[[int], str]
    convert: Callable[[list[tuple]], list]

    def solve(self, batch: Batch) -> Iterator[Solved]:
        """Solves the whole batch now, and returns an iterator for the caller's thread.

        The iterator raises a matrix's warning or error only after the results before it.
        """
        solutions: list[Solution] = []
        failure, names = None, map(self.name_of, itertools.count(batch.start))
        with one_blas_thread(), np.errstate(all="ignore"):
            try:
                solutions.extend(self.route.solve(batch.matrices, names))
            except ValueError as error:
                failure = error
        results = self.convert([solution.arrays for solution in solutions])

        def in_turn() -> Iterator[Solved]:
            for a, solution, result in zip(batch.matrices, solutions, results, strict=False):
                check_spectrum(a, solution.arrays[1])
                yield result, solution.report
            if failure:
                raise failure

        return in_turn()
