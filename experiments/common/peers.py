"""Peers for streams and for l1 regression, and the thread settings that every peer gets."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from experiments.common.timing import Task, race


def incremental_pca(size: int, batch_size: int, a: Any) -> np.ndarray:
    """`IncrementalPCA` as a sketch of the uncentred matrix: the mean takes one more row."""
    from sklearn.decomposition import IncrementalPCA  # a run with no peers is spared this import

    fit = IncrementalPCA(size, batch_size=batch_size).fit(a)
    centred_sketch = fit.singular_values_[:, None] * fit.components_
    mean_row = a.shape[0] ** 0.5 * fit.mean_
    return np.vstack([centred_sketch, mean_row])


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
    """The two fastest tasks of one round."""
    seconds = race(candidates, rounds=1)
    fastest_first = sorted(seconds, key=seconds.__getitem__)
    return {name: candidates[name] for name in fastest_first[:2]}
