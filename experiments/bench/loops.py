"""The benchmark's part `loops`: robust PCA, matrix completion and other jobs built on `svd`.

Each timed run is the first in a new process. The peers' loops are in `rivals/loops.py`.
"""

import functools
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tifffile
from threadpoolctl import threadpool_limits

from experiments.bench.rivals import loops, numpy_denoise
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, fresh_process, peak_megabytes
from lsketch import complete, robust_pca, svd
from lsketch.core.text import size_text
from lsketch.runtime.timing import timed

_NEAR = 1.001  # a peer's objective may be this many times the reference, and still count as equal
_THRESHOLDING_TOLS = (0.03, 0.01)  # PROPACK's tolerances; at 0.1 the loop does not converge
_RANK = 10  # of the synthetic matrices that are completed or denoised
_FREEDOM = 6  # in thresholding, the observed entries for each degree of freedom


class _Thresholded(NamedTuple):
    """One run of singular value thresholding."""

    factors: tuple
    steps: int
    svd_seconds: float


def planted(n: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """An n x n matrix of rank n / 20, and a matrix with outliers of ±1 in `share` of its entries.

    Their sum is the problem in Table I of Candès, Li, Ma and Wright (2011).
    """
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, n, n // 20)) / n**0.5
    is_outlier = rng.permutation(n * n).reshape(n, n) < share * n * n
    return left @ right.T, is_outlier * rng.choice([-1.0, 1.0], (n, n))


def recovery_table(largest: int) -> list[dict]:
    """How well `robust_pca` recovers `planted` problems, at three sizes and two outlier shares."""
    rows = []
    for share in (0.05, 0.1):
        for n in (largest // 4, largest // 2, largest):
            low, sparse = planted(n, share)
            parts = robust_pca(low + sparse)
            u, s, vt = parts.low_rank
            error = np.linalg.norm((u * s) @ vt - low) / np.linalg.norm(low)
            wrong = int(((parts.sparse != 0) != (sparse != 0)).sum())
            figures = {"rank": len(s), "wrong places": wrong, "relative error": f"{error:.1e}"}
            rows.append({"n": n, "outliers": share, **figures, "SVDs": parts.iterations})
    return rows


def compare_robust_pca(name: str, a: np.ndarray, target: float, rounds: int) -> list[Comparison]:
    """Times `robust_pca` against the published loop, with a full SVD and with the fastest SVD.

    A truncated SVD qualifies only if the loop then reaches the full SVD's objective. `target` is
    the speed-up over the full SVD that `robust_pca` aims at.
    """
    announce(f"Timing robust PCA on {name}")
    tolerance = 1e-7 if a.dtype == np.float64 else 1e-5
    solvers: dict[str, Any] = {"a full SVD": loops.by_full_svd, "the Gram matrix": loops.by_gram}
    solvers |= {f"PROPACK, tol={x}": functools.partial(loops.by_propack, x) for x in (0.1, 1e-3)}
    solvers |= {
        f"randomized_svd, n_iter={x}": functools.partial(loops.by_randomized_svd, x)
        for x in (1, 2, 4)
    }
    tasks: dict = {}
    for label, solver in solvers.items():
        tasks |= at_each_thread_count(label, functools.partial(loops.pursuit, solver, tolerance), a)

    def objective(factors: Any) -> float:
        u, s, vt = factors
        return float(s.sum() + abs(a - (u * s) @ vt).sum(dtype=float) / max(a.shape) ** 0.5)

    trials = {label: _run(task) for label, task in tasks.items()}
    seconds = {label: took for label, (_, took) in trials.items()}
    full = best_time(seconds, ["a full SVD"])
    exact = objective(trials[full.name, full.threads][0])
    is_near = {x: found and objective(found) <= _NEAR * exact for x, (found, _) in trials.items()}
    cheap = best_time({x: took for x, took in seconds.items() if is_near[x]}, solvers)
    ours, peer = Task(_low_rank_part, a), tasks[cheap.name, cheap.threads]
    (found, own), (_, theirs) = _in_turns({0: ours, 1: peer}, rounds).values()
    case = (
        f"robust_pca, {name}, {size_text(a.shape)}, objective {objective(found) / exact - 1:+.3%}"
    )
    return [
        Comparison(case, own, f"a full SVD, threads={full.threads}", full.seconds, target),
        Comparison("  the same", own, f"{cheap.name}, threads={cheap.threads}", theirs, 1.3),
    ]


def compare_thresholding(n: int, rounds: int) -> Comparison:
    """Times `svd` against PROPACK inside singular value thresholding. Only the SVDs are timed.

    The problem is that of Table 1 of Cai, Candès and Shen (2010).
    """
    announce(f"Timing singular value thresholding at n = {n}")
    observed, left, right = _sampled((n, n), min(_FREEDOM * _RANK * (2 * n - _RANK), n * n // 2))
    truth = left @ right

    def error(outcome: _Thresholded) -> float:
        u, s, vt = outcome.factors
        return float(np.linalg.norm((u * s) @ vt - truth) / np.linalg.norm(truth))

    tasks: dict = {}
    for tol in _THRESHOLDING_TOLS:  # BLAS has too little work here for a second thread
        tasks[tol, 1] = Task(functools.partial(_threshold_by, tol), observed, threads=1)
    trials = {label: _run(task)[0] for label, task in tasks.items()}
    trials = {label: found for label, found in trials.items() if found}
    least = min(map(error, trials.values()))
    accurate = {label: run.svd_seconds for label, run in trials.items() if error(run) < 1.2 * least}
    best = best_time(accurate, _THRESHOLDING_TOLS)
    pair = Task(functools.partial(_threshold_by, None), observed), tasks[best.name, best.threads]
    ours, theirs = zip(*([_run(task)[0] for task in pair] for _ in range(rounds)), strict=True)
    own, peer = (statistics.median(run.svd_seconds for run in runs) for runs in (ours, theirs))
    case = f"the SVDs of thresholding, n = {n}, {ours[0].steps} steps, error {error(ours[0]):.2e}"
    about = f"PROPACK, tol={best.name}, threads={best.threads}, {theirs[0].steps} steps"
    return Comparison(case, own, about, peer, target=2)


def compare_completion(name: str, ratings: scipy.sparse.csr_array, rounds: int) -> Comparison:
    """Times `complete` against soft-impute with full SVDs, which runs to the same objective.

    The ratings' mean is removed, and the penalty is a sixth of the top singular value.
    """
    announce(f"Timing completion on {name}")
    observed = ratings.tocoo().astype(float)
    observed.data -= observed.data.mean()
    penalty = float(svd(observed, 1).s[0]) / 6
    ((found, own),) = _in_turns(
        {0: Task(functools.partial(complete, penalty=penalty), observed)}, rounds
    ).values()
    objective = found.low_rank.error**2 / 2 + penalty * found.low_rank.s.sum()
    peer = functools.partial(loops.soft_impute, penalty=penalty, objective=_NEAR * objective)
    runs = {label: _run(task) for label, task in at_each_thread_count(0, peer, observed).items()}
    best = best_time({label: took for label, (_, took) in runs.items()}, [0])
    about = f"soft-impute with full SVDs, threads={best.threads}, {runs[0, best.threads][0]} steps"
    return Comparison(f"complete, {name}, {found.iterations} steps", own, about, best.seconds, 20)


def compare_denoising(count: int, side: int, rounds: int, workdir: Path) -> Comparison:
    """Times `lsketch pca` and `rebuild` against a NumPy script, as whole processes.

    Both denoise a TIFF stack of `count` frames, which has rank 10 but for Poisson noise.
    """
    announce("Timing pca and rebuild")
    rng = np.random.default_rng(0)
    clean = 20 * rng.random((count, _RANK), np.float32) @ rng.random((_RANK, side**2), np.float32)
    with tempfile.TemporaryDirectory(dir=workdir) as folder:
        source, modes, ours, theirs = (
            f"{folder}/{x}" for x in ("in.tif", "m.npz", "a.tif", "b.tif")
        )
        tifffile.imwrite(source, rng.poisson(clean).astype(np.uint16).reshape(count, side, side))
        runs = {
            ours: [
                ["-m", "lsketch", "pca", source, f"--rank={_RANK}", f"--out={modes}"],
                ["-m", "lsketch", "rebuild", modes, f"--out={ours}"],
            ],
            theirs: [[numpy_denoise.__file__, source, str(_RANK), theirs]],
        }
        turns = [[sum(map(_process_seconds, x)) for x in runs.values()] for _ in range(rounds)]
        errors = [np.std(tifffile.imread(x).reshape(clean.shape) - clean) for x in runs]
    own, peer = np.median(turns, axis=0)
    case = f"pca and rebuild, {count} x {side} x {side}, error {errors[0]:.4f}"
    return Comparison(case, own, f"NumPy's SVD, error {errors[1]:.4f}", peer, target=1)


def _process_seconds(words: list[str]) -> float:
    command = [sys.executable, *words]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))[1]


def completion_at_scale(shape: tuple[int, int], entries: int) -> dict[str, float]:
    """The time, the error and the peak memory of a process that makes a matrix and completes it."""
    announce(f"Completing a matrix of {size_text(shape)}")
    with fresh_process() as worker:
        seconds, error, megabytes = worker.submit(_complete_large, shape, entries).result()
    figures = {"seconds": seconds, "relative error": error, "megabytes": megabytes}
    return {f"complete, {size_text(shape)}, {x}": y for x, y in figures.items() if y is not None}


def _complete_large(shape: tuple[int, int], entries: int) -> tuple:
    observed, left, right = _sampled(shape, entries)
    result, seconds = timed(lambda: complete(observed, _RANK))
    truth = left[:100] @ right
    error = np.linalg.norm(result.at(*np.indices(truth.shape)) - truth) / np.linalg.norm(truth)
    return seconds, float(error), peak_megabytes()


def _sampled(shape: tuple[int, int], entries: int) -> tuple:
    """A sparse matrix with random entries of `left @ right`, and those two Gaussian factors."""
    rng, (n, d) = np.random.default_rng(0), shape
    left, right = rng.normal(size=(n, _RANK)), rng.normal(size=(_RANK, d))
    rows, columns = (x.astype(np.int32) for x in np.divmod(rng.choice(n * d, entries, False), d))
    values = sum(left[rows, term] * right[term, columns] for term in range(_RANK))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape), left, right


def _threshold_by(tol: float | None, observed: scipy.sparse.csr_array) -> _Thresholded:
    """Runs the loop with PROPACK at the tolerance `tol`, or with lsketch's `svd` for None."""
    last, total = None, 0.0

    def timed_svd(a: Any, threshold: float, guess: int) -> Any:
        nonlocal last, total
        if tol is None:
            last, seconds = timed(lambda: svd(a, threshold=threshold, start=last))
        else:
            last, seconds = timed(lambda: loops.by_propack(tol, a, threshold, guess))
        total += seconds
        return last

    factors, steps = loops.thresholding(timed_svd, observed)
    return _Thresholded(factors, steps, total)


def _low_rank_part(a: np.ndarray) -> tuple:
    return tuple(robust_pca(a).low_rank)


def _in_turns(tasks: Mapping[Any, Task], rounds: int) -> dict[Any, tuple[Any, float]]:
    """Each task's first result and its median seconds, over rounds in new processes."""
    runs = [{name: _run(task) for name, task in tasks.items()} for _ in range(rounds)]
    return {x: (runs[0][x][0], statistics.median(run[x][1] for run in runs)) for x in tasks}


def _run(task: Task) -> tuple[Any, float]:
    with fresh_process() as worker:
        return worker.submit(_call, task.function, task.a, task.threads).result()


def _call(function: Callable, a: Any, threads: int | None) -> tuple[Any, float]:
    """The result and the seconds of `function(a)`, or None and infinity if its solver fails."""
    if threads:
        threadpool_limits(threads)
    try:
        return timed(lambda: function(a))
    except np.linalg.LinAlgError:
        return None, np.inf
