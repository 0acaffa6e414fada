"""Solves a sequence on all cores, with results that do not depend on how many there are.

A matrix starts from the state that an earlier one left, so the matrices cannot all be solved at
once. Instead they are cut into *batches*, since handing each small matrix to a thread would take
longer than solving it. The batches alternate between two *chains*, each with a thread and a state
of its own. There are two even on one core, and further cores help with a chain's large products.
The Gram route has no state, so there each core has a chain.
"""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.adaptive.host_routes import GramSolver, IteratingSolver, ResidualSolver
from lsketch.adaptive.plan import Plan, SequenceRoute, make_plan
from lsketch.adaptive.state import first_state
from lsketch.adaptive.step import Report, StepResult
from lsketch.core.checks import is_traced
from lsketch.core.matrices import as_matrix, each_item, is_linear_operator, to_host, working_dtype
from lsketch.operators import as_solvable, on_host
from lsketch.operators.base import Operator
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import cores, map_round_robin
from lsketch.subspace.goal import Goal

_CHAINS = 2
_BATCHES_AHEAD = 2  # for each chain
# The most matrices and the most entries in a batch. The Gram route reads a batch twice, so there
# it should fit in the processor's cache.
_MOST_FOR_ITERATION = 12, 2**23
_MOST_FOR_GRAM = 64, 2**22

Solver = GramSolver | IteratingSolver | ResidualSolver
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
    route: SequenceRoute | None = None,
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
        route: Overrules the choice of the cheapest, to test or to time another.
        convert: Is applied to the list of a batch's results, in the thread that solved them.
    """
    source = each_item(matrices)
    head = [checked(a, name_of(0)) for a in itertools.islice(source, 1)]
    if not head:
        return
    plan = make_plan(head[0], rank, center, for_numpy=True, route=route)
    dtype = working_dtype(head[0].dtype, x64=x64)
    solver: Solver
    if rtol is not None:
        solver = ResidualSolver(Goal(plan.rank, rtol), dtype, center, int(random.integers(2**63)))
    elif plan.route == "gram":
        solver = GramSolver(plan, tolerance, dtype, seed=int(random.integers(2**63)))
    else:
        solver = IteratingSolver(first_state(random.standard_normal, plan, tolerance, dtype))
    is_operator = isinstance(head[0], Operator)
    # Popping the first matrix frees it once it is solved.
    batches = in_batches(itertools.chain([head.pop()], source), plan, name_of, must_copy)
    # All chains start from the state that the first matrix leaves.
    yield from _Chain(solver, name_of, convert).solve(next(batches))

    # A user's operator need not be thread-safe, so only the caller's thread uses it.
    count = cores() if isinstance(solver, GramSolver) else _CHAINS
    count = 1 if is_operator else count
    chains = [_Chain(copy.copy(solver), name_of, convert).solve for _ in range(count)]
    ahead = 0 if is_operator else _BATCHES_AHEAD * count
    with contextlib.closing(map_round_robin(chains, batches, ahead)) as solved:
        yield from itertools.chain.from_iterable(solved)


class Batch(NamedTuple):
    """Consecutive matrices, each from `checked`."""

    start: int
    """The index of the first matrix in the sequence."""
    matrices: list


def checked(given: Any, name: str) -> Any:
    """Validates a matrix, and returns it as a NumPy or SciPy matrix or as an `Operator`."""
    if is_linear_operator(given) or isinstance(given, Operator):
        return as_solvable(given, name, allow_complex=True)
    if is_traced(given):
        raise TypeError("low_rank_each runs from Python: under jit, scan lsketch.adaptive.update.")
    return to_host(as_matrix(given, name, allow_complex=True))


def in_batches(
    matrices: Iterable, plan: Plan, name_of: Callable[[int], str], must_copy: bool
) -> Iterator[Batch]:
    """Checks the matrices and groups them. The cuts depend only on the plan, and not on timing.

    Set `must_copy` if the source may fill one buffer again and again. If the source fails, the
    matrices before the failure are still yielded first.
    """
    most, entries = _MOST_FOR_GRAM if plan.route == "gram" else _MOST_FOR_ITERATION
    capacity = min(entries // (plan.n * plan.d), most)
    batch = Batch(0, [])
    try:
        for index, given in enumerate(matrices):
            a = checked(given, name_of(index))
            plan.check_fits(a, name_of(index))
            is_operator = isinstance(a, Operator)
            if must_copy and not is_operator:
                a = a.copy("K") if isinstance(a, np.ndarray) else a.copy()
            batch.matrices.append(a)
            # The first batches are short, so that the first results come at once. An operator
            # cannot be copied, so it is solved before the next one is asked for.
            if is_operator or len(batch.matrices) >= min(capacity, 1 + batch.start // 4):
                yield batch
                batch = Batch(index + 1, [])
    except Exception:
        if batch.matrices:
            yield batch
        raise
    if batch.matrices:
        yield batch


@dataclasses.dataclass(frozen=True)
class _Chain:
    """Solves batches one after another. Its solver carries the state from each to the next."""

    solver: Solver
    name_of: Callable[[int], str]
    convert: Callable[[list[tuple]], list]

    def solve(self, batch: Batch) -> Iterator[Solved]:
        """Solves the whole batch now, and returns an iterator for the caller's thread.

        The iterator raises a matrix's warning or error only after the results before it.
        """
        solutions: list[StepResult] = []
        failure, names = None, map(self.name_of, itertools.count(batch.start))
        with one_blas_thread(), np.errstate(all="ignore"):
            try:
                solutions.extend(self.solver.solve([on_host(a) for a in batch.matrices], names))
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


class Tally:
    """Sums up the reports of a sequence's matrices.

    Attributes:
        option: The name of the option that sets the accuracy: "tolerance" or "rtol".
        aim: That option's value.
        measure: What the option bounds, in words.
        estimates: For each matrix, the estimate of that measure.
        missed: The indices of the matrices whose estimate is above the aim.
        refined: How many matrices took power iterations beyond their start.
        learned: How many sketches were learned.
    """

    def __init__(self, tolerance: float, rtol: float | None = None) -> None:
        if rtol is None:
            self.option, self.aim, self.measure = "tolerance", tolerance, "a relative excess"
        else:
            self.option, self.aim, self.measure = "rtol", rtol, "a residual"
        self.estimates: list[float] = []
        self.missed: list[int] = []
        self.refined = 0
        self.learned = 0

    def add(self, report: Report) -> None:
        """Records the next matrix."""
        if report.excess > self.aim:
            self.missed.append(len(self.estimates))
        self.estimates.append(float(report.excess))
        self.refined += int(report.iterations > 0)
        self.learned += int(report.learned)
