"""Two batches in flight. A solve gains little from a second core, but two solves do.

Each lane takes every other batch, and has a state of its own. So the results do not depend on
which lane is faster, nor on the machine's cores.
"""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.batches import Batch, in_batches, solve_batch
from lsketch.adaptive.state import State, init
from lsketch.adaptive.step import Report
from lsketch.core.checks import is_traced
from lsketch.core.compiling import jit_side_by_side
from lsketch.core.lapack import one_blas_thread
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.core.threads import map_in_lanes
from lsketch.solvers.one_sided import LowRank
from lsketch.solvers.results import check_result

_LANES = 2
_BATCHES_AHEAD = 2 * _LANES

Solved = tuple[LowRank, Report]


def solve_each(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    rank: int,
    tolerance: float,
    name_of: Callable[[int], str],
) -> Generator[Solved, None, None]:
    """The results in order, with reports of NumPy scalars. Closing it ends its threads."""
    source = iter(matrices)
    if not (head := list(itertools.islice(source, 1))):
        return
    if is_traced(head):
        raise TypeError("low_rank_each runs from Python: under jit, scan lsketch.adaptive.update.")
    start = _Lane(init(key, as_matrix(head[0], name_of(0)), rank=rank, tolerance=tolerance))
    batches = in_batches(itertools.chain([head.pop()], source), start.state, name_of)
    # The first is solved here, so that compiling happens once, and can be interrupted.
    yield from _checked(*start.solve(next(batches)), name_of)

    lanes = [_Lane(start.state).solve for _ in range(_LANES)]
    with contextlib.closing(map_in_lanes(lanes, batches, _BATCHES_AHEAD)) as solved:
        for batch, factors, reports in solved:
            yield from _checked(batch, factors, reports, name_of)


class _Lane:
    def __init__(self, state: State) -> None:
        self.state = state

    def solve(self, batch: Batch) -> tuple[Batch, list[LowRank], Report]:
        with one_blas_thread():
            compiled = jit_side_by_side(solve_batch)
            self.state, factors, reports = compiled(self.state, batch.data, np.int32(batch.length))
            return batch, factors, jax.tree.map(np.asarray, reports)


def _checked(
    batch: Batch, factors: list[LowRank], reports: Report, name_of: Callable[[int], str]
) -> Iterator[Solved]:
    for place in range(batch.length):
        check_result(factors[place].s, (), batch.matrix(place), name=name_of(batch.start + place))
        yield factors[place], Report(*(field[place] for field in reports))
