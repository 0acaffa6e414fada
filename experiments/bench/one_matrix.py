"""The benchmark's parts `least_squares`, `stream` and `l1`, which run on one large matrix."""

import functools
import itertools
import math

import jax
import numpy as np
import scipy.linalg

import lsketch
from experiments.common.peers import (
    at_each_thread_count,
    best_time,
    finalists,
    incremental_pca,
    l1_by_highs,
)
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, fresh_process, peak_megabytes, race
from lsketch.columns import lp_regression
from lsketch.core.text import size_text
from lsketch.io import random_noisy
from lsketch.metrics import best_error, projection_error
from lsketch.runtime.timing import timed

_CONDITION = 1e6  # the condition number of the least-squares problem
_ROWS_PER_COLUMN = 50  # rows of its sketch for each column of the matrix
_SIZE = 50  # rows that a stream's summary keeps
_RANK = 10  # at which the summary's projection error is measured
_L1_COLUMNS = 20  # columns of the basis in l1 regression
_L1_TRIAL_STEP = 32  # HiGHS's method is chosen on one column in this many
_BATCH_SIZES = (50, 100, 200, 500, 2500)


def compare_least_squares(shape: tuple[int, int], rounds: int) -> Comparison:
    """Times `least_squares` and the draw of its sketch against the fastest LAPACK driver."""
    announce("Timing least squares")
    n, d = shape
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(length, d)))[0] for length in shape)
    a = (u * np.geomspace(1, 1 / _CONDITION, d)) @ v.T
    b = u @ rng.normal(size=d) + rng.normal(size=n) * (d / n) ** 0.5
    peers = {"numpy.linalg.lstsq": functools.partial(_by_numpy, b)}
    for driver in ("gelsd", "gelsy", "gelss"):
        peers[f"scipy.linalg.lstsq, {driver}"] = functools.partial(_by_scipy, driver, b)
    candidates: dict = {}
    for name, peer in peers.items():
        candidates |= at_each_thread_count(name, peer, a)
    solve = functools.partial(_by_lsketch, b)
    seconds = race({"lsketch": Task(solve, a), **finalists(candidates)}, rounds=rounds)
    name, threads, peer_seconds = best_time(seconds, peers)
    ours, theirs = (np.linalg.norm(a @ method(a) - b) for method in (solve, peers[name]))
    case = f"least_squares, {n} x {d}, residual over the peer's 1{ours / theirs - 1:+.0e}"
    label = f"{name}, threads={threads}"
    return Comparison(case, seconds["lsketch"], label, peer_seconds)


def compare_streams(shape: tuple[int, int], rounds: int) -> Comparison:
    """Times `frequent_directions` against `IncrementalPCA` at its fastest batch size."""
    announce("Timing frequent_directions")
    a = np.asarray(random_noisy(jax.random.key(0), *shape))
    sketch = functools.partial(lsketch.frequent_directions, size=_SIZE)
    candidates: dict = {}
    for batch_size in _BATCH_SIZES:
        fit = functools.partial(incremental_pca, _SIZE, batch_size)
        candidates |= at_each_thread_count(batch_size, fit, a)
    seconds = race({"lsketch": Task(sketch, a), **finalists(candidates)}, rounds=rounds)
    batch_size, threads, peer_seconds = best_time(seconds, _BATCH_SIZES)
    error = projection_error(a, sketch(a), rank=_RANK, best=best_error(a, rank=_RANK))
    case = f"frequent_directions, {size_text(shape)}, projection error {error:.5f}"
    peer = f"IncrementalPCA, batch_size={batch_size}, threads={threads}"
    return Comparison(case, seconds["lsketch"], peer, peer_seconds)


def compare_l1_regression(a: np.ndarray, rounds: int) -> Comparison:
    """Times `lp_regression` of all columns on a few of them, against HiGHS column by column."""
    announce("Timing l1 regression")
    basis = a[:, :: math.ceil(a.shape[1] / _L1_COLUMNS)]
    peers = {
        name: functools.partial(l1_by_highs, name, basis) for name in ("highs-ds", "highs-ipm")
    }
    few_columns = a[:, 1::_L1_TRIAL_STEP]
    trials = {name: Task(peer, few_columns, threads=1) for name, peer in peers.items()}
    trial_seconds = race(trials, rounds=1)
    name = min(trial_seconds, key=trial_seconds.__getitem__)
    solve = functools.partial(lp_regression, basis)
    seconds = race({"lsketch": Task(solve, a)}, rounds=rounds)["lsketch"]
    least_costs, peer_seconds = timed(lambda: peers[name](a))  # too long to repeat
    residual = basis.astype(float) @ np.asarray(solve(a), float) - a
    cost = np.abs(residual).sum() / least_costs.sum()
    case = f"lp_regression, {size_text(a.shape)} on {basis.shape[1]}, cost {cost:.5f} of least"
    return Comparison(case, seconds, f"SciPy linprog, {name}", peer_seconds)


def stream_growth(shape: tuple[int, int]) -> list[dict]:
    """The time and the process's peak memory for a stream, and for one of ten times the rows."""
    announce("Timing a longer stream")
    n, d = shape
    block = np.asarray(random_noisy(jax.random.key(0), n // 10, d))
    results = []
    for blocks in (10, 100):
        with fresh_process() as worker:
            results.append(worker.submit(_measure_stream, block, blocks).result())
    return results


def _measure_stream(block: np.ndarray, blocks: int) -> dict:
    def sketch(blocks: int) -> jax.Array:
        # Each block is a copy, so that the peak memory would show any that the sketch held on to.
        copies = map(np.copy, itertools.repeat(block, blocks))
        return lsketch.frequent_directions(copies, size=_SIZE)

    sketch(1)  # compiles
    runs = (timed(functools.partial(sketch, blocks)) for _ in range(3))
    seconds = np.median([seconds for _, seconds in runs])
    return {"rows": blocks * len(block), "seconds": float(seconds), "megabytes": peak_megabytes()}


def _by_lsketch(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        size = min(_ROWS_PER_COLUMN * a.shape[1], len(a))
        sketch = lsketch.count_sketch(jax.random.key(0), size, len(a))
        return np.asarray(lsketch.least_squares(sketch, a, b).x)


def _by_numpy(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(a, b)[0]


def _by_scipy(driver: str, b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return scipy.linalg.lstsq(a, b, check_finite=False, lapack_driver=driver)[0]
