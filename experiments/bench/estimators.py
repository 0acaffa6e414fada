"""The benchmark's part `estimators`: lsketch's PCA estimators against scikit-learn's."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.decomposition import PCA, IncrementalPCA

from experiments.common.errors import squared_spectrum
from experiments.common.peers import at_each_thread_count, best_time, finalists
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, first_and_later_seconds, race
from lsketch.core.text import size_text
from lsketch.estimators import SketchedPCA, StreamingPCA
from lsketch.io import matrix_to_frame

COMPONENTS = 30
_FIRST_CALL = 1.3  # the target: a process's first fit takes at most this many times a later fit
_MOST_ERROR = 0.01  # the relative error that `PCA` may have in any explained variance
_OVERSAMPLES = (10, 18, 34, 50, 66)
_MOST_ITERATIONS = 7
_BATCH_SIZES = (50, 100, 200, 500)


def patches(frames: Sequence[np.ndarray], count: int, shape: tuple[int, int]) -> np.ndarray:
    """Random patches of a video, each as a row of float32. `shape` is in pixels."""
    height, width = shape
    rng = np.random.default_rng(0)
    rows = []
    for index in rng.integers(len(frames), size=count):
        frame = matrix_to_frame(frames[index])
        top, left = rng.integers(np.subtract(frame.shape[:2], shape) + 1)
        rows.append(frame[top : top + height, left : left + width].ravel())
    return np.array(rows, np.float32)


def compare_pca(name: str, x: Any, rounds: int) -> list[Comparison]:
    """Times `SketchedPCA` against a tuned `PCA`, and its first fit against later ones."""
    announce(f"Timing PCA on {name}")
    error_of = _variance_error_on(x)
    settings = _accurate_settings(x, error_of)
    candidates: dict = {}
    for label, options in settings.items():
        candidates |= at_each_thread_count(label, _fitting(PCA, random_state=0, **options), x)
    ours = _fitting(SketchedPCA, random_state=0)
    tasks = {"lsketch": Task(ours, x)} | finalists(candidates)
    seconds = race(tasks, rounds=rounds)
    case = f"SketchedPCA, {_describe(name, x, error_of(ours(x)))}"
    first, later = first_and_later_seconds({0: Task(ours, x)}, rounds=3)[0]
    best = best_time(seconds, settings)
    peer = f"PCA({best.name}), threads={best.threads}"
    allowance = f"{_FIRST_CALL} later calls"
    return [
        Comparison(case, seconds["lsketch"], peer, best.seconds),
        Comparison("  its first call", first, allowance, _FIRST_CALL * later, target=1),
    ]


def compare_streaming_pca(name: str, x: np.ndarray, rounds: int) -> Comparison:
    """Times `StreamingPCA` against `IncrementalPCA` at its fastest batch size, accurate or not."""
    announce(f"Timing PCA in one pass on {name}")
    candidates: dict = {}
    for batch_size in _BATCH_SIZES:
        peer = _fitting(IncrementalPCA, batch_size=batch_size)
        first_rows = x[: max(len(x) // 10, 2 * batch_size)]
        candidates |= at_each_thread_count(batch_size, peer, first_rows)
    peers = {label: task._replace(a=x) for label, task in finalists(candidates).items()}
    ours = _fitting(StreamingPCA)
    error_of = _variance_error_on(x)
    seconds = race({"lsketch": Task(ours, x)} | peers, rounds=rounds)
    batch_size, threads, peer_seconds = best_time(seconds, _BATCH_SIZES)
    first, _ = first_and_later_seconds({0: Task(ours, x)}, rounds=1)[0]
    peer_error = error_of(peers[batch_size, threads].function(x))
    return Comparison(
        f"StreamingPCA, {_describe(name, x, error_of(ours(x)))}, first call {first:.1f} s",
        seconds["lsketch"],
        f"IncrementalPCA(batch_size={batch_size}), threads={threads}, error {peer_error:.2%}",
        peer_seconds,
    )


def _accurate_settings(x: Any, error_of: Callable) -> dict[str, dict]:
    """The options of `PCA` to time: each solver's defaults and cheapest accurate setting."""

    def is_accurate(options: dict) -> bool:
        try:
            with np.errstate(all="ignore"):
                return error_of(_fitting(PCA, random_state=0, **options)(x)) <= _MOST_ERROR
        except ValueError:  # iterations with no normaliser can overflow
            return False

    arpack: dict = {"svd_solver": "arpack"}
    loose = (arpack | {"tol": tol} for tol in (1.0, 0.5, 0.3, 0.1))
    found: list[dict] = [arpack, next(filter(is_accurate, loose), arpack)]
    if isinstance(x, np.ndarray):  # on mail the Gram matrix takes a hundred times as long
        found.append({"svd_solver": "covariance_eigh"})
        found += _randomized_settings(is_accurate)
    return {_label(options): options for options in found}


def _randomized_settings(is_accurate: Callable[[dict], bool]) -> list[dict]:
    """Accurate randomised options: the defaults, and each iteration count's least oversampling."""
    defaults: dict = {"svd_solver": "randomized"}
    found = [defaults] if is_accurate(defaults) else []
    for iterations in range(_MOST_ITERATIONS):
        trials = (
            defaults | {"iterated_power": iterations, "n_oversamples": count}
            for count in _OVERSAMPLES
        )
        least = next(filter(is_accurate, trials), None)
        if least is None:
            continue
        found.append(least)
        unnormalised = least | {"power_iteration_normalizer": "none"}
        if is_accurate(unnormalised):
            found.append(unnormalised)
        if least["n_oversamples"] == _OVERSAMPLES[0]:
            break  # more iterations could only be slower
    return found


def _label(options: dict) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())


def _variance_error_on(x: Any) -> Callable[[np.ndarray], float]:
    """The function from explained variances to the largest of their relative errors."""
    dense = x if isinstance(x, np.ndarray) else x.toarray()
    centred = dense - dense.mean(axis=0, dtype=float)
    exact = squared_spectrum(centred)[:COMPONENTS] / (len(dense) - 1)
    return lambda variances: float(np.abs(variances / exact - 1).max())


def _describe(name: str, x: Any, error: float) -> str:
    return f"{name}, {size_text(x.shape)}, error {error:.2%}"


def _fitting(estimator: type, **options: Any) -> Callable:
    """A function that fits the estimator and returns its explained variances. It can be pickled."""
    return functools.partial(_variances, estimator, options)


def _variances(estimator: type, options: dict, x: Any) -> np.ndarray:
    return estimator(COMPONENTS, **options).fit(x).explained_variance_
