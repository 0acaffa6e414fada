"""Data sets, their splits, and the papers' way of measuring error on them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from lsketch.core.checks import check_choice, check_count
from lsketch.io import example_matrices
from lsketch.io.video import read_video
from lsketch.metrics import best_error, excess_error

TOP_SINGULAR_VALUE = 100


def load_split(data: ConfigDict) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The training and the held-out matrices of the data set that `data` describes."""
    check_choice("split", data.split, ("interleaved", "future"))
    stride = check_count("stride", data.stride)
    if not data.path:
        matrices = example_matrices(data.name)[::stride]
    elif Path(data.path).is_file():
        matrices = list(read_video(data.path, stride=stride))
    else:
        raise FileNotFoundError(
            f"There is no file {data.path}: pass --config.data.path=VIDEO. "
            "docs/experiments.md says where to get the data."
        )
    count = len(matrices)
    if count < 5:
        raise ValueError(f"Holding out a fifth takes at least 5 matrices, but there are {count}.")
    held_out = range(4, count, 5) if data.split == "interleaved" else range(count)[-(count // 5) :]
    training = [a for index, a in enumerate(matrices) if index not in held_out]
    return training, [matrices[index] for index in held_out]


class HeldOut:
    """Held-out matrices, scaled to a top singular value of 100 as in the papers.

    Training matrices need no such step, because `learn_low_rank` ignores their scale.

    Attributes:
        matrices: float32, in row-major order.
        scales: What each original was multiplied by.
    """

    def __init__(self, originals: Sequence[np.ndarray], rank: int) -> None:
        self.scales = [TOP_SINGULAR_VALUE / (_spectral_norm(a) or 1) for a in originals]
        self.matrices = [
            np.ascontiguousarray(a * scale, np.float32)
            for a, scale in zip(originals, self.scales, strict=True)
        ]
        self._best = [best_error(a, rank=rank) for a in self.matrices]

    def mean_error(self, solve: Callable[[np.ndarray], Any]) -> float:
        """The mean of `|A - X|_F - |A - A_k|_F`, where `solve` gives X as `(u, s, vt)`."""
        # All solves come first: taking turns with NumPy makes two thread pools compete.
        solved = zip(self.matrices, [solve(a) for a in self.matrices], self._best, strict=True)
        return float(np.mean([excess_error(a, factors, best=best) for a, factors, best in solved]))


def _spectral_norm(a: np.ndarray) -> float:
    tall = (a if a.shape[0] >= a.shape[1] else a.T).astype(np.float64)
    return float(np.sqrt(np.linalg.eigvalsh(tall.T @ tall)[-1]))
