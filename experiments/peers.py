"""The routines of scikit-learn and SciPy that lsketch is measured against, tuned."""

import bisect
import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from sklearn.decomposition import IncrementalPCA
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from experiments.data import HeldOut
from experiments.timing import Task

_MAX_ITERATIONS = 4
_MAX_OVERSAMPLING = 6  # times the rank


@dataclasses.dataclass(frozen=True)
class RandomizedSVD:
    """One setting of `randomized_svd`; the defaults are scikit-learn's."""

    rank: int
    n_iter: int | str = "auto"
    n_oversamples: int = 10
    power_iteration_normalizer: str = "auto"
    transpose: bool | str = "auto"
    flip_sign: bool = True

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        options = dataclasses.asdict(self)
        return randomized_svd(a, options.pop("rank"), random_state=seed, **options)

    def error(self, held_out: HeldOut, seed: int = 0) -> float:
        """The mean excess error."""
        with threadpool_limits(1):  # several times faster, as NumPy and SciPy each have a pool
            return held_out.mean_error(functools.partial(self, seed=seed))


def settings_within(error: float, held_out: HeldOut, rank: int) -> list[RandomizedSVD]:
    """The cheapest settings whose error is no larger than `error`.

    For each side to start from and each number of power iterations, this is the setting with the
    least oversampling. It skips the cost of normalising where that leaves it accurate enough.
    """

    def is_accurate(setting: RandomizedSVD) -> bool:
        return setting.error(held_out) <= error

    found = []
    for transpose in (False, True):
        # A wider basis than this costs more than another iteration does.
        most = min(_MAX_OVERSAMPLING * rank, min(held_out.matrices[0].shape) - rank)
        for n_iter in range(_MAX_ITERATIONS + 1):
            ladder = [
                RandomizedSVD(rank, n_iter, extra, "LU", transpose, flip_sign=False)
                for extra in range(most + 1)
            ]
            if not is_accurate(ladder[-1]):
                continue
            most = bisect.bisect_left(ladder, True, hi=most, key=is_accurate)
            plain = dataclasses.replace(ladder[most], power_iteration_normalizer="none")
            found.append(plain if is_accurate(plain) else ladder[most])
    if not found:
        raise ValueError(
            f"No setting of randomized_svd that was tried reaches an error of {error}."
        )
    return found


def incremental_pca(size: int, batch_size: int, a: Any) -> np.ndarray:
    """`IncrementalPCA` as a sketch of the uncentred matrix: the mean takes one more row."""
    fit = IncrementalPCA(size, batch_size=batch_size).fit(a)
    return np.vstack(
        [fit.singular_values_[:, None] * fit.components_, a.shape[0] ** 0.5 * fit.mean_]
    )


def l1_by_highs(method: str, basis: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Each column's least l1 residual, from the dual program, which is the far smaller one."""
    options = {"bounds": (-1, 1), "method": method, "options": {"presolve": False}}
    constraints = {"A_eq": basis.T.astype(float), "b_eq": np.zeros(basis.shape[1])}
    return np.array(
        [-scipy.optimize.linprog(-b, **constraints, **options).fun for b in a.T.astype(float)]
    )


def at_each_thread_count(name: Any, function: Any, a: np.ndarray) -> dict[tuple, Task]:
    """Tasks named `(name, threads)`: one BLAS thread, and one for each core."""
    return {(name, threads): Task(function, a, threads) for threads in {1, os.cpu_count() or 1}}


def best_time(seconds: Mapping[Any, float], names: Iterable[Any]) -> tuple[Any, int, float]:
    """The fastest name, its threads and its seconds, among tasks from `at_each_thread_count`."""
    names = list(names)
    tasks = [task for task in seconds if isinstance(task, tuple) and task[0] in names]
    name, threads = min(tasks, key=seconds.__getitem__)
    return name, threads, seconds[name, threads]
