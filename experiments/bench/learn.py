"""The benchmark's part `learn`: the time and the memory of `learn_low_rank`."""

import functools
import itertools
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lsketch.learn  # imported here, so that its lazy import is not timed
from experiments.common.data import enlarge_frame, resize_frame
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.timing import Comparison, fresh_process, peak_megabytes, race
from lsketch.core.text import size_text
from lsketch.io import read_matrices
from lsketch.runtime.timing import timed

_GROWTH = 10  # the factor by which `compare_growth` multiplies the rows
_GROWTH_MATRICES = 24
_GROWTH_SWEEPS = 12


def learn(matrices: Any, rank: int, size: int, **options: Any) -> tuple[Any, float]:
    """A sketch from `learn_low_rank`, and the seconds that learning it took."""
    options |= {"rank": rank, "size": size}
    return timed(lambda: lsketch.learn_low_rank(jax.random.key(0), matrices, **options))


def compare_learning(training: list, rank: int, size: int, rounds: int) -> list[Comparison]:
    """Times a process's first and second `learn_low_rank`, in turns with one exact SVD."""
    announce("Timing learn_low_rank")
    turns = []
    for _ in range(rounds):
        with fresh_process() as worker:
            first, second = worker.submit(_learn_twice, training, rank, size).result()
        turns.append((first, second, _svd_seconds(training[0])))
    first, second, svd = map(statistics.median, zip(*turns, strict=True))
    case = f"learn_low_rank, {len(training)} of {size_text(training[0].shape)}"
    return [
        Comparison(f"{case}, with compilation", first, "one exact SVD", svd),
        Comparison(f"{case}, already compiled", second, "one exact SVD", svd),
    ]


def compare_large(training: list, count: int, rank: int, size: int, folder: Path) -> Comparison:
    """Times learning from a file of `count` frames, enlarged by half and repeated as needed."""
    announce(f"Learning from {count} enlarged frames")
    first = enlarge_frame(training[0])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "frames.npy"
        shape = (count, *first.T.shape)
        stored = np.lib.format.open_memmap(path, "w+", first.dtype, shape)
        for index, frame in enumerate(itertools.islice(training, count)):
            stored[index :: len(training)] = enlarge_frame(frame).T
        stored.flush()
        del stored
        with fresh_process() as worker:
            seconds, megabytes = worker.submit(_learn_from_file, path, rank, size).result()
    memory = f", peak memory {megabytes:.0f} MB" if megabytes else ""
    case = f"learn_low_rank, {count} of {size_text(first.shape)}, with compilation{memory}"
    return Comparison(case, seconds, "one exact SVD", _svd_seconds(first))


def compare_growth(training: Sequence, rank: int, size: int) -> Comparison:
    """Times learning on ten times the rows, against ten times the time on the original rows.

    A speed-up of one means linear growth. Both runs take as many sweeps, and neither compiles.
    """
    announce("Timing learn_low_rank on ten times the rows")
    n, d = training[0].shape
    seconds = {}
    for height in (n, _GROWTH * n):
        frames = [resize_frame(a, (height, d // 2)) for a in training[:_GROWTH_MATRICES]]
        learn(frames, rank, size, sweeps=1)  # compiles
        _, seconds[height] = learn(frames, rank, size, sweeps=_GROWTH_SWEEPS)
    case = f"learn_low_rank, {len(frames)} of {size_text(frames[0].shape)}"
    peer = f"{_GROWTH} times that of {n} rows"
    return Comparison(case, seconds[_GROWTH * n], peer, _GROWTH * seconds[n])


def _learn_twice(training: list, rank: int, size: int) -> tuple[float, float]:
    """The seconds of the first call, which compiles, and of the second."""
    _, first = learn(training, rank, size)
    _, second = learn(training, rank, size)
    return first, second


def _learn_from_file(path: Path, rank: int, size: int) -> tuple[float, float | None]:
    """The seconds that learning takes, and the process's peak memory in MiB."""
    _, seconds = learn(read_matrices(path, transpose=True), rank, size)
    return seconds, peak_megabytes()


def _svd_seconds(frame: np.ndarray) -> float:
    svd = functools.partial(np.linalg.svd, full_matrices=False)
    tasks = at_each_thread_count("svd", svd, frame.astype(np.float32, order="C"))
    return best_time(race(tasks, rounds=3), ["svd"]).seconds
