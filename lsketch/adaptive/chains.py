"""A sequence of matrices on all cores, with results that do not depend on how many there are.

An iteration starts from an earlier matrix, so there are always two chains, each with a state of its
own, which take every other batch. Further cores share a chain's large products. The Gram matrix
needs no state, and then each core takes whole batches.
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
    use_sketch: bool = True,
    convert: Callable[[list[tuple]], list] = list,
) -> Generator[Solved, None, None]:
    """Each matrix's arrays (u, s, vt and perhaps the mean) and report, in order and in NumPy.

    Closing the generator ends its threads.

    Args:
        random: The source of all random choices.
        matrices: Concrete matrices of one shape.
        name_of: What errors call the matrix with an index.
        rank: As in `low_rank_each`.
        tolerance: Likewise.
        center: Likewise.
        rtol: Likewise. With it, a report's excess is the largest relative residual.
        x64: Whether double precision data stays so; by default, as JAX is set.
        must_copy: Whether the source may overwrite a matrix when the next is asked for.
        use_sketch: False to measure what the learned sketch gains.
        convert: What to make of a batch's arrays, in the thread that solved them.
    """
    source = each_item(matrices)
    head = [checked(a, name_of(0)) for a in itertools.islice(source, 1)]
    if not head:
        return
    plan = make_plan(head[0], rank, center, for_numpy=True)
    plan = plan if use_sketch else plan._replace(size=0)
    dtype = working_dtype(head[0].dtype, x64=x64)
    route: Route
    if rtol is not None:
        route = ResidualRoute(Goal(plan.rank, rtol), dtype, center, int(random.integers(2**63)))
    elif plan.suits_gram:
        route = GramRoute(plan, tolerance, dtype, seed=int(random.integers(2**63)))
    else:
        route = IteratingRoute(first_state(random, plan, tolerance, dtype))
    is_operator = isinstance(head[0], Operator)
    # Popped, so that the first matrix is not kept to the end.
    batches = in_batches(itertools.chain([head.pop()], source), plan, name_of, must_copy)
    yield from _Chain(route, name_of, convert).solve(next(batches))

    # A user's operator need not be safe from threads, so it stays in the caller's.
    count = 1 if is_operator else cores() if isinstance(route, GramRoute) else _CHAINS
    chains = [_Chain(copy.copy(route), name_of, convert).solve for _ in range(count)]
    ahead = 0 if is_operator else _BATCHES_AHEAD * count
    with contextlib.closing(map_round_robin(chains, batches, ahead)) as solved:
        yield from itertools.chain.from_iterable(solved)


@dataclasses.dataclass(frozen=True)
class _Chain:
    route: Route
    name_of: Callable[[int], str]
    convert: Callable[[list[tuple]], list]

    def solve(self, batch: Batch) -> Iterator[Solved]:
        """Solves at once. A matrix's warning or error comes only after the results before it."""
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
