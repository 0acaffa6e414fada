"""The truncated SVD of each matrix in a sequence, with no separate training."""

import itertools
import warnings
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.chains import Solved, Tally, solve_each
from lsketch.adaptive.plan import check_options
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_key, check_rtol, is_traced
from lsketch.core.matrices import Matrix, check_matrices, each_item, needs_jit
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.solvers.results import LowRank, as_factors


class LowRankIterator(Iterator[LowRank]):
    """What `low_rank_each` returns. Its attributes describe the results so far."""

    def __init__(
        self, solved: Generator[Solved, None, None], tolerance: float, rtol: float | None = None
    ) -> None:
        self._solved = solved
        self._tally = Tally(tolerance, rtol)

    @property
    def estimates(self) -> list[float]:
        """Each result's estimated relative excess, `|A - X|_F / |A - A_k|_F - 1`.

        With `rtol` it is the largest relative residual instead. A figure above the tolerance, or
        above `rtol`, marks a miss.
        """
        return self._tally.estimates

    @property
    def refined(self) -> int:
        """How many results took power iterations beyond their start."""
        return self._tally.refined

    @property
    def learned(self) -> int:
        """How many sketches were learned."""
        return self._tally.learned

    def __next__(self) -> LowRank:
        factors, report = next(self._solved)
        tally, index = self._tally, len(self.estimates)
        tally.add(report)
        if tally.missed == [index]:  # only the first miss warns
            option = "rtol" if tally.option == "rtol" else "the tolerance"
            warnings.warn(
                f"Matrix {index} misses {option} {tally.aim:g}, with {tally.measure} of about "
                f"{report.excess:.2g}. See .estimates for later ones. Raise {option}, or pass "
                "float64 data with jax_enable_x64 on.",
                RuntimeWarning,
                stacklevel=2,
            )
        return factors

    def close(self) -> None:
        """Stops early, and ends the threads. So does dropping the iterator."""
        self._solved.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def low_rank_each(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    *,
    rank: int,
    tolerance: float = 0.005,
    center: bool = False,
    rtol: float | None = None,
) -> LowRankIterator:
    """The truncated SVD of each matrix of a sequence, started from the vectors of an earlier one.

    It aims at `|A - X|_F <= (1 + tolerance) |A - A_k|_F` for each matrix A and its result X. Power
    iterations refine a result while its estimated excess is above the tolerance, or it may lack a
    direction. The estimate is no bound; the manual derives it. Matrices with a short side are
    solved directly, from their Gram matrices. Only large dense ones start through a sketch, which
    is learned along the way.

    Data on the CPU is solved in NumPy, with no compiling, on up to eight cores. On one machine the
    same key, matrices and memory order give the same results on any number of cores.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any iterable of dense or sparse matrices or SciPy
            `LinearOperator`s of one shape (n, d), real or complex. The first sets the precision.
            It is read once, ahead of the results. If a matrix depends on the last result, call
            `svd` with `start` instead.
        rank: At most the smaller of n and d.
        tolerance: The relative excess to aim at.
        center: Whether to subtract each matrix's column means first. Each result then has them as
            its attribute `mean`. Sparse stays sparse.
        rtol: If given, it replaces `tolerance`: each matrix is solved as by `svd`, from an earlier
            result. That is slower, and right if you use the vectors or values one by one.

    Returns:
        An iterator of `(u, s, vt)`, of shapes (n, rank), (rank,) and (rank, d). Its attributes
        `estimates` and `refined` say how it went. It warns if it cannot reach the tolerance.

    Raises:
        ValueError: On reaching a matrix of another shape, or one that is not finite.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> scene = random.normal(size=(300, 200)) / np.arange(1, 201) ** 0.5
        >>> frames = scene + 0.01 * random.normal(size=(4, 300, 200))
        >>> results = lsketch.low_rank_each(key, frames, rank=5)
        >>> u, s, vt = map(np.asarray, list(results)[-1])
        >>> least_error = np.linalg.norm(np.linalg.svdvals(frames[-1])[5:])
        >>> print(np.linalg.norm(frames[-1] - (u * s) @ vt) < 1.005 * least_error)
        True
        >>> len(results.estimates), results.refined > 0
        (4, True)
    """
    check_key(key)
    check_options(rank, tolerance, center)
    check_matrices(matrices)
    if rtol is not None:
        check_rtol(rtol)
    solved = _solve(key, matrices, rtol, rank=rank, tolerance=tolerance, center=center)
    return LowRankIterator(solved, tolerance, rtol)


def _solve(
    key: PRNGKeyArray, matrices: Any, rtol: float | None, **options: Any
) -> Generator[Solved, None, None]:
    """Solves the matrices in NumPy, or in JAX if the first lies on an accelerator."""
    items = each_item(matrices)
    head = list(itertools.islice(items, 1))
    is_on_accelerator = any(map(needs_jit, head)) and not is_traced(head)
    # Popping the first matrix frees it once it is solved.
    items = itertools.chain((head.pop() for _ in range(len(head))), items)
    if is_on_accelerator and rtol is None:
        yield from _solve_in_jax(key, items, options)
        return
    # Any other source may be a generator that fills one buffer again and again.
    must_copy = not isinstance(matrices, list | tuple | np.ndarray)
    yield from solve_each(
        generator_of(key),
        items,
        "Matrix {}".format,
        rtol=rtol,
        must_copy=must_copy,
        convert=_as_results,
        **options,
    )


@off_the_mesh
def _as_results(batch: list[tuple]) -> list[LowRank]:
    return [as_factors(arrays) for arrays in to_jax(batch)]


def _solve_in_jax(key: PRNGKeyArray, matrices: Iterator, options: dict) -> Iterator[Solved]:
    from lsketch.adaptive.functional import init, update  # only this needs the JAX backend

    state = None
    for index, a in enumerate(matrices):
        state = state or init(key, a, **options)
        try:
            state, solved = update(state, a)
        except ValueError as error:
            raise ValueError(f"Matrix {index}: {error}") from None
        yield solved
