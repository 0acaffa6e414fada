"""The benchmark's part `loops`: jobs that spend their time in many SVDs, each as a first run."""

import functools
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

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
from lsketch.evaluate.timing import timed

_NEAR = 1.001  # objectives that count as the same
_THRESHOLDING_TOLS = (0.03, 0.01)  # at 0.1, the loop no longer converges
_RANK = 10
_FREEDOM = 6  # observed entries for each degree of freedom


def planted(n: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The two parts in Table I of Candès, Li, Ma and Wright (2011)."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, n, n // 20)) / n**0.5
    is_outlier = rng.permutation(n * n).reshape(n, n) < share * n * n
    return left @ right.T, is_outlier * rng.choice([-1.0, 1.0], (n, n))


def recovery_table(largest: int) -> list[dict]:
    """That table's figures for `robust_pca`."""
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
    """Against the same loop with a full SVD, and with the best of the cheaper ones."""
    announce(f"Timing robust PCA on {name}")
    tolerance = 1e-7 if a.dtype == np.float64 else 1e-5
    tops: dict[str, Any] = {"a full SVD": loops.by_full_svd, "the Gram matrix": loops.by_gram}
    tops |= {f"PROPACK, tol={x}": functools.partial(loops.by_propack, x) for x in (0.1, 1e-3)}
    tops |= {
        f"randomized_svd, n_iter={x}": functools.partial(loops.by_randomized_svd, x)
        for x in (1, 2, 4)
    }
    tasks: dict = {}
    for label, top in tops.items():
        tasks |= at_each_thread_count(label, functools.partial(loops.pursuit, top, tolerance), a)

    def objective(factors: Any) -> float:
        u, s, vt = factors
        return float(s.sum() + abs(a - (u * s) @ vt).sum(dtype=float) / max(a.shape) ** 0.5)

    trials = {label: _run(task) for label, task in tasks.items()}
    seconds = {label: took for label, (_, took) in trials.items()}
    full = best_time(seconds, ["a full SVD"])
    exact = objective(trials[full.name, full.threads][0])
    is_near = {x: found and objective(found) <= _NEAR * exact for x, (found, _) in trials.items()}
    cheap = best_time({x: took for x, took in seconds.items() if is_near[x]}, tops)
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
    """The time in the SVDs of Table 1 of Cai, Candès and Shen (2010)."""
    announce(f"Timing singular value thresholding at n = {n}")
    observed, left, right = _sampled((n, n), min(_FREEDOM * _RANK * (2 * n - _RANK), n * n // 2))
    truth = left @ right

    def error(outcome: tuple) -> float:
        (u, s, vt), *_ = outcome
        return float(np.linalg.norm((u * s) @ vt - truth) / np.linalg.norm(truth))

    tasks: dict = {}
    for tol in _THRESHOLDING_TOLS:  # BLAS has too little work here for a second thread
        tasks[tol, 1] = Task(functools.partial(_threshold_by, tol), observed, threads=1)
    trials = {label: _run(task)[0] for label, task in tasks.items()}
    trials = {label: found for label, found in trials.items() if found}
    least = min(map(error, trials.values()))
    best = best_time(
        {x: y[2] for x, y in trials.items() if error(y) < 1.2 * least}, _THRESHOLDING_TOLS
    )
    pair = Task(functools.partial(_threshold_by, None), observed), tasks[best.name, best.threads]
    ours, theirs = zip(*([_run(task)[0] for task in pair] for _ in range(rounds)), strict=True)
    own, peer = (statistics.median(x[2] for x in runs) for runs in (ours, theirs))
    case = f"the SVDs of thresholding, n = {n}, {ours[0][1]} steps, error {error(ours[0]):.2e}"
    about = f"PROPACK, tol={best.name}, threads={best.threads}, {theirs[0][1]} steps"
    return Comparison(case, own, about, peer, target=2)


def compare_completion(name: str, ratings: scipy.sparse.csr_array, rounds: int) -> Comparison:
    """With the mean removed, at a penalty of a sixth of the top singular value."""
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
    """Whole processes, from a TIFF stack of rank 10 with photon noise to one without it."""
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
    """The peak memory of the whole process, with the data that it makes."""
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
    """Some entries of a product of Gaussian factors, and those factors."""
    rng, (n, d) = np.random.default_rng(0), shape
    left, right = rng.normal(size=(n, _RANK)), rng.normal(size=(_RANK, d))
    rows, columns = (x.astype(np.int32) for x in np.divmod(rng.choice(n * d, entries, False), d))
    values = sum(left[rows, term] * right[term, columns] for term in range(_RANK))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape), left, right


def _threshold_by(tol: float | None, observed: scipy.sparse.csr_array) -> tuple:
    """The factors, the steps, and the seconds in the SVDs: PROPACK's, or with no `tol` ours."""
    last, total = None, 0.0

    def top(a: Any, threshold: float, guess: int) -> Any:
        nonlocal last, total
        if tol is None:
            last, seconds = timed(lambda: svd(a, threshold=threshold, start=last))
        else:
            last, seconds = timed(lambda: loops.by_propack(tol, a, threshold, guess))
        total += seconds
        return last

    return *loops.thresholding(top, observed), total


def _low_rank_part(a: np.ndarray) -> tuple:
    return tuple(robust_pca(a).low_rank)


def _in_turns(tasks: Mapping[Any, Task], rounds: int) -> dict[Any, tuple[Any, float]]:
    """Each task's result, and the median of its seconds."""
    runs = [{name: _run(task) for name, task in tasks.items()} for _ in range(rounds)]
    return {x: (runs[0][x][0], statistics.median(run[x][1] for run in runs)) for x in tasks}


def _run(task: Task) -> tuple[Any, float]:
    with fresh_process() as worker:
        return worker.submit(_call, task.function, task.a, task.threads).result()


def _call(function: Callable, a: Any, threads: int | None) -> tuple[Any, float]:
    """The result, or None if a peer's solver fails, and the seconds."""
    if threads:
        threadpool_limits(threads)
    try:
        return timed(lambda: function(a))
    except np.linalg.LinAlgError:
        return None, np.inf
