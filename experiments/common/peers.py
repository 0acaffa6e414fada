"""Peers for streams and for l1 regression, and the choice of any peer's fastest setting.

A peer is another library's method for the same job, against which lsketch is measured.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from experiments.common.timing import Task, race


def incremental_pca(size: int, batch_size: int, a: Any) -> np.ndarray:
    """A summary B of `a` from `IncrementalPCA`, with `B'B` near `A'A`.

    `IncrementalPCA` centres the rows, so B has `size + 1` rows, and the last restores the mean.
    """
    from sklearn.decomposition import IncrementalPCA  # a run with no peers is spared this import

    fit = IncrementalPCA(size, batch_size=batch_size).fit(a)
    centred_sketch = fit.singular_values_[:, None] * fit.components_
    mean_row = a.shape[0] ** 0.5 * fit.mean_
    return np.vstack([centred_sketch, mean_row])


def l1_by_highs(method: str, basis: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The least `|basis @ x - b|_1` for each column b of `a`, by HiGHS's linear programming.

    It solves the dual program, which is far smaller than the primal.
    """
    options = {"bounds": (-1, 1), "method": method, "options": {"presolve": False}}
    constraints = {"A_eq": basis.T.astype(float), "b_eq": np.zeros(basis.shape[1])}
    return np.array(
        [-scipy.optimize.linprog(-b, **constraints, **options).fun for b in a.T.astype(float)]
    )


def at_each_thread_count(name: Any, function: Any, a: np.ndarray) -> dict[tuple, Task]:
    """Tasks for `function(a)` on one BLAS thread and on all cores, keyed by `(name, threads)`."""
    return {(name, threads): Task(function, a, threads) for threads in {1, os.cpu_count() or 1}}


class BestTime(NamedTuple):
    """The fastest of some tasks from `at_each_thread_count`."""

    name: Any
    threads: int
    seconds: float


def best_time(seconds: Mapping[Any, float], names: Iterable[Any]) -> BestTime:
    """The fastest task that has one of these names, at any thread count."""
    names = list(names)
    tasks = [task for task in seconds if isinstance(task, tuple) and task[0] in names]
    name, threads = min(tasks, key=seconds.__getitem__)
    return BestTime(name, threads, seconds[name, threads])


def finalists(candidates: dict) -> dict:
    """The two fastest of the candidate tasks, by one round of timing."""
    seconds = race(candidates, rounds=1)
    fastest_first = sorted(seconds, key=seconds.__getitem__)
    return {name: candidates[name] for name in fastest_first[:2]}
