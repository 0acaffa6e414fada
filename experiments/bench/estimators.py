"""The estimators against scikit-learn's own, with every explained variance within 1%."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.decomposition import PCA, IncrementalPCA

from experiments.common.data import squared_spectrum
from experiments.common.peers import at_each_thread_count, best_time, finalists
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, fresh_process, race
from lsketch.estimators import SketchedPCA, StreamingPCA
from lsketch.evaluate.timing import timed
from lsketch.io import matrix_to_frame

COMPONENTS = 30
_PATCH = 25, 40  # pixels, with three colours each
_MOST_ERROR = 0.01
_OVERSAMPLES = (10, 18, 34, 50, 66)
_MOST_ITERATIONS = 7
_BATCH_SIZES = (50, 100, 200, 500)


def patches(frames: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Random patches of a video, each as a row of 3,000 float32."""
    rng, rows = np.random.default_rng(0), []
    for index in rng.integers(len(frames), size=count):
        frame = matrix_to_frame(frames[index])
        top, left = rng.integers(np.subtract(frame.shape[:2], _PATCH) + 1)
        rows.append(frame[top : top + _PATCH[0], left : left + _PATCH[1]].ravel())
    return np.array(rows, np.float32)


def compare_pca(name: str, x: Any, target: float, rounds: int) -> list[Comparison]:
    """`SketchedPCA` against the fastest solver of `PCA`, tuned and as it comes."""
    announce(f"Timing PCA on {name}")
    error_of = _variance_error_on(x)
    settings = _accurate_settings(x, error_of)
    heat: dict = {}
    for label, options in settings.items():
        heat |= at_each_thread_count(label, _fitting(PCA, random_state=0, **options), x)
    untuned = {task: heat[task] for task in heat if len(settings[task[0]]) == 1}
    ours = _fitting(SketchedPCA, random_state=0)
    tasks = {"lsketch": Task(ours, x)} | finalists(heat) | finalists(untuned)
    seconds = race(tasks, rounds=rounds)
    case = f"SketchedPCA, {_describe(name, x, error_of(ours(x)), ours)}"
    comparisons = []
    for labels, goal in ((settings, target), ([label for label, _ in untuned], None)):
        label, threads, peer_seconds = best_time(seconds, labels)
        peer = f"PCA({label}), threads={threads}"
        comparisons.append(Comparison(case, seconds["lsketch"], peer, peer_seconds, goal))
    return comparisons


def compare_streaming_pca(name: str, x: np.ndarray, rounds: int) -> Comparison:
    """`StreamingPCA` against `IncrementalPCA` at its fastest batch size, whatever its error."""
    announce(f"Timing PCA in one pass on {name}")
    heat: dict = {}
    for batch_size in _BATCH_SIZES:
        peer = _fitting(IncrementalPCA, batch_size=batch_size)
        heat |= at_each_thread_count(batch_size, peer, x[: max(len(x) // 10, 2 * batch_size)])
    peers = {task: heat[task]._replace(a=x) for task in finalists(heat)}
    ours, error_of = _fitting(StreamingPCA), _variance_error_on(x)
    seconds = race({"lsketch": Task(ours, x)} | peers, rounds=rounds)
    batch_size, threads, peer_seconds = best_time(seconds, _BATCH_SIZES)
    peer_error = error_of(peers[batch_size, threads].function(x))
    return Comparison(
        f"StreamingPCA, {_describe(name, x, error_of(ours(x)), ours)}",
        seconds["lsketch"],
        f"IncrementalPCA(batch_size={batch_size}), threads={threads}, error {peer_error:.2%}",
        peer_seconds,
        target=5,
    )


def _accurate_settings(x: Any, error_of: Callable) -> dict[str, dict]:
    """Each solver as it comes, and at its cheapest settings, where those are accurate enough."""

    def is_accurate(options: dict) -> bool:
        return error_of(_fitting(PCA, random_state=0, **options)(x)) <= _MOST_ERROR

    found: list[dict] = [{"svd_solver": "arpack"}]
    loose = ({"svd_solver": "arpack", "tol": tol} for tol in (1.0, 0.5, 0.3, 0.1))
    found.append(next(filter(is_accurate, loose), found[0]))
    if isinstance(x, np.ndarray):  # on mail the Gram matrix takes a hundred times as long
        found.append({"svd_solver": "covariance_eigh"})
        found += filter(is_accurate, [{"svd_solver": "randomized"}])
        for iterations in range(_MOST_ITERATIONS):
            fixed = {"svd_solver": "randomized", "iterated_power": iterations}
            trials = (fixed | {"n_oversamples": count} for count in _OVERSAMPLES)
            if least := next(filter(is_accurate, trials), None):
                found.append(least)
                found += filter(is_accurate, [least | {"power_iteration_normalizer": "none"}])
                if least["n_oversamples"] == _OVERSAMPLES[0]:
                    break
    return {", ".join(f"{k}={v}" for k, v in options.items()): options for options in found}


def _variance_error_on(x: Any) -> Callable[[np.ndarray], float]:
    dense = x if isinstance(x, np.ndarray) else x.toarray()
    exact = squared_spectrum(dense - dense.mean(axis=0, dtype=float))[:COMPONENTS] / (
        len(dense) - 1
    )
    return lambda variances: float(np.abs(variances / exact - 1).max())


def _describe(name: str, x: Any, error: float, fit: Callable) -> str:
    with fresh_process() as worker:
        first_call = worker.submit(_seconds_of, fit, x).result()
    shape = f"{x.shape[0]} x {x.shape[1]}"
    return f"{name}, {shape}, error {error:.2%}, first call {first_call:.1f} s"


def _seconds_of(fit: Callable, x: Any) -> float:
    return timed(lambda: fit(x))[1]


def _fitting(cls: type, **options: Any) -> Callable:
    return functools.partial(_variances, cls, options)


def _variances(cls: type, options: dict, x: Any) -> np.ndarray:
    return cls(COMPONENTS, **options).fit(x).explained_variance_
