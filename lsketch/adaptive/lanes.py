"""Two batches in flight. A solve gains little from a second core, but two solves do.

Each lane takes every other batch, and has a state of its own. So the results do not depend on
which lane is faster, nor on the machine's cores.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.batches import Batch, in_batches, solve_batch
from lsketch.adaptive.state import init
from lsketch.adaptive.step import Report
from lsketch.core.checks import is_traced
from lsketch.core.compiling import jit_side_by_side
from lsketch.core.linalg.blas_threads import one_blas_thread
from lsketch.core.matrices import Matrix, as_matrix, each_item
from lsketch.core.parallel.meshes import off_the_mesh
from lsketch.core.parallel.threads import map_in_lanes
from lsketch.core.rounding import check_spectrum
from lsketch.solvers.results import check_result
from lsketch.solvers.svd.factors import LowRank, as_factors, unshifted

_LANES = 2
_BATCHES_AHEAD = 2 * _LANES

Solved = tuple[LowRank, Report]


def solve_each(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    name_of: Callable[[int], str],
    jit: Callable[[Callable], Callable] = jit_side_by_side,
    **options: Any,
) -> Generator[Solved, None, None]:
    """The results in order, with reports of NumPy scalars. Closing it ends its threads.

    The options are those of `init`.
    """
    source = each_item(matrices)
    head = list(itertools.islice(source, 1))
    if not head:
        return
    if is_traced(head):
        raise TypeError("low_rank_each runs from Python: under jit, scan lsketch.adaptive.update.")
    state = off_the_mesh(init)(key, as_matrix(head[0], name_of(0)), **options)
    # Popped, so that the first matrix is not kept to the end.
    batches = in_batches(itertools.chain([head.pop()], source), state, name_of)
    leaves, structure = jax.tree.flatten(state)
    start = _Lane(functools.partial(jit(solve_batch), structure), leaves, name_of)
    # The first is solved here, so that compiling happens once, and can be interrupted.
    yield from start.solve(next(batches))

    lanes = [dataclasses.replace(start).solve for _ in range(_LANES)]
    with contextlib.closing(map_in_lanes(lanes, batches, _BATCHES_AHEAD)) as solved:
        yield from itertools.chain.from_iterable(solved)


@dataclasses.dataclass
class _Lane:
    compiled: Callable
    leaves: list
    name_of: Callable[[int], str]

    @off_the_mesh
    def solve(self, batch: Batch) -> Iterator[Solved]:
        """Solves at once. A result is checked only when its turn comes."""
        with one_blas_thread():
            self.leaves, factors, fields = self.compiled(
                self.leaves, batch.data, np.int32(batch.length)
            )
            reports = list(zip(*map(np.asarray, fields), strict=True))

        def checked(place: int) -> Solved:
            result = as_factors(factors[place])
            name = self.name_of(batch.start + place)
            check_result(result.s, (), batch.matrix(place), name=name)
            check_spectrum(batch.given[place], result.s)
            return unshifted(result, batch.origins[place]), Report(*reports[place])

        return map(checked, range(batch.length))
