"""Peers for streams and for l1 regression, and the thread settings that every peer gets."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from sklearn.decomposition import IncrementalPCA

from experiments.common.timing import Task, race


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


def finalists(heat: dict) -> dict:
    """The two fastest tasks of one round."""
    seconds = race(heat, rounds=1)
    return {name: heat[name] for name in sorted(seconds, key=seconds.__getitem__)[:2]}
