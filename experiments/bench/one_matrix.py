"""The parts of the benchmark that run on one large matrix."""

import functools
import itertools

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
from lsketch.evaluate.timing import timed
from lsketch.io import random_noisy
from lsketch.metrics import best_error, projection_error

_CONDITION = 1e6
_ROWS_PER_COLUMN = 50
_SIZE, _RANK = 50, 10
_L1_COLUMNS = 20
_BATCH_SIZES = (50, 100, 200, 500, 2500)


def compare_least_squares(shape: tuple[int, int], rounds: int) -> Comparison:
    """`least_squares`, with the draw of its sketch, against every LAPACK driver, in float64."""
    announce("Timing least squares")
    n, d = shape
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(length, d)))[0] for length in shape)
    a = (u * np.geomspace(1, 1 / _CONDITION, d)) @ v.T
    b = u @ rng.normal(size=d) + rng.normal(size=n) * (d / n) ** 0.5
    peers = {"numpy.linalg.lstsq": functools.partial(_by_numpy, b)} | {
        f"scipy.linalg.lstsq, {driver}": functools.partial(_by_scipy, driver, b)
        for driver in ("gelsd", "gelsy", "gelss")
    }
    heat: dict = {}
    for name, peer in peers.items():
        heat |= at_each_thread_count(name, peer, a)
    solve = functools.partial(_by_lsketch, b)
    seconds = race({"lsketch": Task(solve, a), **finalists(heat)}, rounds=rounds)
    name, threads, peer_seconds = best_time(seconds, peers)
    ours, theirs = (np.linalg.norm(a @ method(a) - b) for method in (solve, peers[name]))
    case = f"least_squares, {n} x {d}, residual over the peer's 1{ours / theirs - 1:+.0e}"
    return Comparison(case, seconds["lsketch"], f"{name}, threads={threads}", peer_seconds, 2)


def compare_streams(shape: tuple[int, int], rounds: int) -> Comparison:
    """`frequent_directions` against `IncrementalPCA` at its best batch size, on Random Noisy."""
    announce("Timing frequent_directions")
    a = np.asarray(random_noisy(jax.random.key(0), *shape))
    sketch = functools.partial(lsketch.frequent_directions, size=_SIZE)
    heat: dict = {}
    for batch_size in _BATCH_SIZES:
        heat |= at_each_thread_count(
            batch_size, functools.partial(incremental_pca, _SIZE, batch_size), a
        )
    seconds = race({"lsketch": Task(sketch, a), **finalists(heat)}, rounds=rounds)
    batch_size, threads, peer_seconds = best_time(seconds, _BATCH_SIZES)
    error = projection_error(a, sketch(a), rank=_RANK, best=best_error(a, rank=_RANK))
    case = f"frequent_directions, {shape[0]} x {shape[1]}, projection error {error:.5f}"
    peer = f"IncrementalPCA, batch_size={batch_size}, threads={threads}"
    return Comparison(case, seconds["lsketch"], peer, peer_seconds, 4)


def compare_l1_regression(a: np.ndarray, rounds: int) -> Comparison:
    """`lp_regression` of all columns on evenly spaced ones, against HiGHS column by column."""
    announce("Timing l1 regression")
    basis = a[:, :: -(-a.shape[1] // _L1_COLUMNS)]
    peers = {
        name: functools.partial(l1_by_highs, name, basis) for name in ("highs-ds", "highs-ipm")
    }
    heat = race({name: Task(peer, a[:, 1::32], 1) for name, peer in peers.items()}, rounds=1)
    name, solve = min(heat, key=heat.__getitem__), functools.partial(lp_regression, basis)
    seconds = race({"lsketch": Task(solve, a)}, rounds=rounds)["lsketch"]
    best, peer_seconds = timed(lambda: peers[name](a))  # too long to repeat
    cost = np.abs(basis.astype(float) @ np.asarray(solve(a), float) - a).sum() / best.sum()
    case = (
        f"lp_regression, {a.shape[0]} x {a.shape[1]} on {basis.shape[1]}, cost {cost:.5f} of least"
    )
    return Comparison(case, seconds, f"SciPy linprog, {name}", peer_seconds, 20)


def stream_growth(shape: tuple[int, int]) -> list[dict]:
    """The time and the process's peak memory for a stream, and for one of ten times the rows."""
    announce("Timing a longer stream")
    block = np.asarray(random_noisy(jax.random.key(0), shape[0] // 10, shape[1]))
    results = []
    for blocks in (10, 100):
        with fresh_process() as worker:
            results.append(worker.submit(_stream, block, blocks).result())
    return results


def _stream(block: np.ndarray, blocks: int) -> dict:
    def sketch(blocks: int) -> jax.Array:
        copies = map(np.copy, itertools.repeat(block, blocks))  # one that was kept would show
        return lsketch.frequent_directions(copies, size=_SIZE)

    sketch(1)
    seconds = np.median([timed(functools.partial(sketch, blocks))[1] for _ in range(3)])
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
