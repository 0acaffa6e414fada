"""The truncated SVD of each matrix in a sequence, with no separate training."""

import warnings
from collections.abc import Generator, Iterable, Iterator
from typing import Self

from jaxtyping import PRNGKeyArray

from lsketch.adaptive.lanes import Solved, solve_each
from lsketch.adaptive.state import check_options
from lsketch.core.matrices import Matrix, check_matrices
from lsketch.solvers.svd.factors import LowRank


class LowRankIterator(Iterator[LowRank]):
    """What `low_rank_each` returns. Its attributes describe the results so far.

    Attributes:
        estimates: Each result's estimated `|A - X|_F / |A - A_k|_F - 1`.
        refined: How many results took power iterations.
        learned: How many sketches were learned.
    """

    def __init__(self, solved: Generator[Solved, None, None], tolerance: float) -> None:
        self._solved = solved
        self._tolerance = tolerance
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
            warnings.warn(
                f"Matrix {len(self.estimates) - 1} misses the tolerance {self._tolerance:g}, with "
                f"an excess error of about {report.excess:.2g}. See .estimates for later ones. "
                "Raise the tolerance, or pass float64 data with jax_enable_x64 on.",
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
) -> LowRankIterator:
    """The truncated SVD of each matrix, through a sketch that is learned along the way.

    It aims at `|A - X|_F <= (1 + tolerance) |A - A_k|_F` for each matrix A and its result X. Each
    result's error is estimated, and one that falls short is refined by power iterations and
    learned from. Where sketches do not help, it stops learning them. The estimate is no bound:
    the manual explains it under *How it works*. The same key and matrices give the same results.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or any iterable of dense or sparse matrices of one shape (n, d). It
            is read once, a few batches ahead of the results. The first sets the precision.
        rank: At most the smaller of n and d.
        tolerance: The relative excess error to aim at.
        center: Whether to subtract each matrix's column means first. Each result then has them as
            its attribute `mean`. Sparse stays sparse.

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
    check_options(key, rank, tolerance, center)
    check_matrices(matrices)
    solved = solve_each(
        key, matrices, "Matrix {}".format, rank=rank, tolerance=tolerance, center=center
    )
    return LowRankIterator(solved, tolerance)
