"""The benchmark's part `lstsq`: a process's first call, against LAPACK and against LSMR.

Each problem has a known solution, against which every error is measured.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, first_and_later_seconds, race
from lsketch import lstsq
from lsketch.core.text import size_text

_TARGETS = {1e4: 3, 1e10: 2}  # the least speed-up at each condition number
_SPARSE_CONDITIONS = (1, 1e3)
_ENTRIES_PER_ROW = 8
_DRIVERS = ("gels", "gelsd", "gelsy", "gelss")
_TRIAL_STEP = 4  # the driver is chosen on one row in this many
_LSMR_TOLERANCES = (1e-10, 1e-12, 1e-13, 1e-14, 1e-15, 1e-16)
_LSMR_SLACK = 10  # its error may be this many times ours
_LSMR_STEPS = 2000  # four times its default on the benchmark's matrix


def compare_lstsq(shape: tuple[int, int], rounds: int) -> Iterator[list[Comparison]]:
    """Yields the rows for dense matrices of that shape, and of half the rows and 5 d columns.

    Sparse matrices follow, with n rows and 5 d columns. LSMR is so slow on the ill-conditioned one
    that it gets one round.
    """
    n, d = shape
    for dense_shape in (shape, (n // 2, 5 * d)):
        for condition, target in _TARGETS.items():
            yield _compare_dense(dense_shape, condition, target, rounds)
    for condition in _SPARSE_CONDITIONS:
        yield [_compare_sparse((n, 5 * d), condition, rounds if condition == 1 else 1)]


def _compare_dense(
    shape: tuple[int, int], condition: float, target: float, rounds: int
) -> list[Comparison]:
    announce(f"Timing lstsq on {size_text(shape)}")
    (n, d), rng = shape, np.random.default_rng(0)
    mixing = np.geomspace(1, 1 / condition, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
    half = rng.normal(size=(n // 2, d)) @ mixing
    a = np.vstack([half, half])
    b, x = _planted(rng, half, condition)

    trials: dict = {}
    for driver in _DRIVERS:
        peer = functools.partial(_by_driver, driver, b[::_TRIAL_STEP])
        trials |= at_each_thread_count(driver, peer, a[::_TRIAL_STEP])
    driver, threads, _ = best_time(race(trials, rounds=1), _DRIVERS)
    tasks = {
        "lstsq": Task(functools.partial(_by_lsketch, b), a),
        "scipy.linalg.lstsq": Task(functools.partial(_by_scipy, b), a),
        f"{driver}, threads={threads}": Task(functools.partial(_by_driver, driver, b), a, threads),
    }
    seconds = first_and_later_seconds(tasks, rounds=rounds)
    ours, default, tuned = (float(first) for first, _ in seconds.values())
    labels = [f"{name}, error {_error(task.function(a), x):.0e}" for name, task in tasks.items()]
    case = f"{labels[0]}, {size_text(shape)}, condition {condition:.0e}"
    return [
        Comparison(case, ours, labels[1], default, target),
        Comparison("  and the fastest driver", ours, labels[2], tuned),
    ]


def _compare_sparse(shape: tuple[int, int], condition: float, rounds: int) -> Comparison:
    announce(f"Timing lstsq on a sparse {size_text(shape)}")
    (n, d), rng = shape, np.random.default_rng(0)
    density = min(_ENTRIES_PER_ROW / 2 / d, 1)
    half = scipy.sparse.random_array(
        (n // 2, d), density=density, format="csr", rng=rng, data_sampler=rng.standard_normal
    )
    # Columns come in nearly parallel pairs, so that scaling them does not mend the condition.
    pairs = [[[1, 1], [gap, -gap]] for gap in np.geomspace(1, 1 / condition, d // 2)]
    half = half @ scipy.sparse.block_diag(pairs + [[[1]]] * (d % 2), "csr")
    a = scipy.sparse.vstack([half, half], "csr")
    b, x = _planted(rng, half, condition)

    solve = functools.partial(_by_lsketch, b)
    our_error = _error(solve(a), x)
    for tolerance in _LSMR_TOLERANCES:
        peer = functools.partial(_by_lsmr, tolerance, b)
        found, _, steps, *_ = peer(a)
        peer_error = _error(found, x)
        if peer_error <= _LSMR_SLACK * our_error or steps == _LSMR_STEPS:
            break
    tasks = {"lsketch": Task(solve, a), "lsmr": Task(peer, a, threads=1)}
    ours, theirs = (float(x[0]) for x in first_and_later_seconds(tasks, rounds=rounds).values())
    case = f"lstsq, error {our_error:.0e}, sparse {size_text(shape)}, condition {condition:.0e}"
    return Comparison(case, ours, f"lsmr, atol={tolerance:g}, error {peer_error:.0e}", theirs)


def _planted(rng: np.random.Generator, half: Any, condition: float) -> tuple[np.ndarray, ...]:
    """A right side for `half` stacked on itself, and the solution.

    The two halves have opposite residuals. A larger residual would leave x with few digits, since
    its effect grows with the square of the condition number.
    """
    x = rng.normal(size=half.shape[1])
    residual = rng.normal(size=half.shape[0]) * min(1e4 / condition, 1)
    return np.concatenate([half @ x + residual, half @ x - residual]), x


def _error(found: np.ndarray, x: np.ndarray) -> float:
    return float(np.linalg.norm(found - x) / np.linalg.norm(x))


def _by_lsketch(b: np.ndarray, a: Any) -> np.ndarray:
    return np.asarray(lstsq(a, b).x)


def _by_scipy(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    return scipy.linalg.lstsq(a, b)[0]


def _by_driver(driver: str, b: np.ndarray, a: np.ndarray) -> np.ndarray:
    if driver != "gels":
        return scipy.linalg.lstsq(a, b, check_finite=False, lapack_driver=driver)[0]
    work, _ = scipy.linalg.lapack.dgels_lwork(*a.shape, 1)
    return scipy.linalg.lapack.dgels(a, b, lwork=int(work))[1][: a.shape[1]]


def _by_lsmr(tolerance: float, b: np.ndarray, a: Any) -> tuple:
    options = {"atol": tolerance, "btol": tolerance, "conlim": 0, "maxiter": _LSMR_STEPS}
    return scipy.sparse.linalg.lsmr(a, b, **options)
