"""The truncated SVD of each matrix in a sequence, with no separate training."""

import itertools
import warnings
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.chains import Solved, solve_each
from lsketch.adaptive.plan import check_options
from lsketch.backend.transfer import to_jax
from lsketch.core.checks import check_key, check_rtol, is_traced
from lsketch.core.matrices import Matrix, check_matrices, each_item, needs_jit
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.solvers.svd.factors import LowRank, as_factors


class LowRankIterator(Iterator[LowRank]):
    """What `low_rank_each` returns. Its attributes describe the results so far.

    Attributes:
        estimates: Each result's estimated `|A - X|_F / |A - A_k|_F - 1`; with `rtol`, its largest
            relative residual. A figure above the tolerance, or above `rtol`, marks a miss.
        refined: How many results took power iterations beyond their start.
        learned: How many sketches were learned.
    """

    def __init__(
        self, solved: Generator[Solved, None, None], tolerance: float, rtol: float | None = None
    ) -> None:
        self._solved = solved
        self._tolerance = tolerance if rtol is None else rtol
        self._words = (
            ("the tolerance", "an excess error") if rtol is None else ("rtol", "a residual")
        )
        self._has_warned = False
        self.estimates: list[float] = []
        self.refined = 0
        self.learned = 0

    def __next__(self) -> LowRank:
        factors, report = next(self._solved)
        self.estimates.append(float(report.excess))
        self.refined += int(report.iterations > 0)
        self.learned += int(report.learned)
        if report.excess > self._tolerance and not self._has_warned:
            self._has_warned = True
            aim, measure = self._words
            warnings.warn(
                f"Matrix {len(self.estimates) - 1} misses {aim} {self._tolerance:g}, with "
                f"{measure} of about {report.excess:.2g}. See .estimates for later ones. "
                f"Raise {aim}, or pass float64 data with jax_enable_x64 on.",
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
    """The truncated SVD of each matrix, through a sketch that is learned along the way.

    It aims at `|A - X|_F <= (1 + tolerance) |A - A_k|_F` for each matrix A and its result X. Each
    matrix starts from the vectors of an earlier one, through a learned sketch if it is large. A
    result that falls short, or may have missed a direction, is refined by power iterations. The
    estimate is no bound: the manual explains it under *How it works*. Matrices with a short side
    go through their Gram matrices. Data on the CPU is solved in NumPy, with no compiling, on up to
    eight cores. The same key, matrices and memory order give the same results on any number.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any iterable of dense or sparse matrices or SciPy
            `LinearOperator`s of one shape (n, d), real or complex. The first sets the precision.
            It is read once, ahead of the results. If a matrix depends on the last result, call
            `svd` with `start` instead.
        rank: At most the smaller of n and d.
        tolerance: The relative excess error to aim at.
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
        >>> frames = np.random.default_rng(0).random((6, 30, 8))
        >>> results = lsketch.low_rank_each(key, frames, rank=2)
        >>> [s.shape for u, s, vt in results][0], max(results.estimates) <= 0.005
        ((2,), True)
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
    """In NumPy, unless the first matrix lies on an accelerator."""
    items = each_item(matrices)
    head = list(itertools.islice(items, 1))
    is_on_accelerator = any(map(needs_jit, head)) and not is_traced(head)
    items = itertools.chain((head.pop() for _ in range(len(head))), items)
    if is_on_accelerator and rtol is None:
        yield from _solve_in_jax(key, items, options)
        return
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
