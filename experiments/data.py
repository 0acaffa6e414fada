"""Data sets, their splits, and the papers' way of measuring error on them."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from ml_collections import ConfigDict
from sklearn.feature_extraction.text import TfidfTransformer

from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.io import example_matrices
from lsketch.io.video import frame_to_matrix, matrix_to_frame, read_video
from lsketch.metrics import best_error, excess_error

TOP_SINGULAR_VALUE = 100
_MESSAGES_PER_MATRIX = 150


def load_split(data: ConfigDict) -> tuple[list, list]:
    """The training and the held-out matrices of the data set that `data` describes."""
    check_choice("split", data.split, ("interleaved", "future"))
    stride = check_count("stride", data.stride)
    if is_video(data) and data.path:
        matrices = list(read_video(existing_file(data.path), stride=stride))
    elif data.name in _READERS:
        matrices = _READERS[data.name](existing_file(data.path))[::stride]
    else:
        matrices = example_matrices(data.name)[::stride]
    count = len(matrices)
    if count < 5:
        raise ValueError(f"Holding out a fifth takes at least 5 matrices, but there are {count}.")
    held_out = range(4, count, 5) if data.split == "interleaved" else range(count)[-(count // 5) :]
    training = [a for index, a in enumerate(matrices) if index not in held_out]
    return training, [matrices[index] for index in held_out]


def existing_file(path: str) -> Path:
    """`path`, or an error that says how to get the data."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"There is no file {path}: pass --config.data.path=FILE. "
            "docs/experiments.md says where to get the data."
        )
    return Path(path)


def is_video(data: ConfigDict) -> bool:
    """Whether the matrices are frames."""
    return data.name not in _READERS and (bool(data.path) or data.name == "bunny")


def title_of(data: ConfigDict, a: Any) -> str:
    """The data set's name, and the shape of its matrix `a`."""
    name = Path(data.path).stem if data.path and is_video(data) else data.name
    return f"{name}, {a.shape[0]} x {a.shape[1]}"


def resize_frame(a: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A frame's matrix, resampled to `shape` by taking the nearest pixels."""
    zoom = shape[1] / a.shape[1], shape[0] / a.shape[0], 1
    return frame_to_matrix(scipy.ndimage.zoom(matrix_to_frame(a), zoom, order=0))


def mail_tf_idf(path: Path) -> scipy.sparse.csr_array:
    """Messages by words, from a SciPy sparse file of word counts."""
    weights = TfidfTransformer().fit_transform(scipy.sparse.load_npz(path))
    return scipy.sparse.csr_array(weights, dtype=np.float32)


def _read_mail(path: Path) -> list[scipy.sparse.csr_array]:
    """Words by messages: the sketch acts on the axis that all blocks share."""
    table = mail_tf_idf(path)
    ends = range(_MESSAGES_PER_MATRIX, table.shape[0] + 1, _MESSAGES_PER_MATRIX)
    return [table[end - _MESSAGES_PER_MATRIX : end].T.tocsr() for end in ends]


def _read_tennis(path: Path) -> list[scipy.sparse.csr_array]:
    """Weighted adjacency matrices, one for each hour."""
    record = json.loads(path.read_bytes())
    graphs = [record[hour] for hour in sorted(filter(str.isdigit, record), key=int)]
    nodes = 1 + max(np.max(graph["edges"]) for graph in graphs)
    return [
        scipy.sparse.csr_array(
            (np.array(graph["weights"], np.float32), np.array(graph["edges"], np.int32).T),
            shape=(nodes, nodes),
        )
        for graph in graphs
    ]


_READERS = {"mail": _read_mail, "tennis": _read_tennis}


def scaled(a: Any) -> tuple[Any, float]:
    """`a` as row-major float32 with a top singular value of 100, and what it was multiplied by."""
    tall = to_numpy(a if a.shape[0] >= a.shape[1] else a.T, "a").astype(np.float64)
    scale = TOP_SINGULAR_VALUE / (float(np.sqrt(np.linalg.eigvalsh(tall.T @ tall)[-1])) or 1)
    if scipy.sparse.issparse(a):
        return (a * scale).astype(np.float32), scale
    return np.ascontiguousarray(a * scale, np.float32), scale


class HeldOut:
    """Held-out matrices, scaled to a top singular value of 100 as in the papers.

    Training matrices need no such step, because learning ignores their scale.

    Attributes:
        matrices: The results of `scaled`.
        scales: What each original was multiplied by.
    """

    def __init__(self, originals: Sequence, rank: int) -> None:
        self.matrices, self.scales = zip(*map(scaled, originals), strict=True)
        self._best = [best_error(a, rank=rank) for a in self.matrices]

    def mean_error(self, solve: Callable[[Any], Any]) -> float:
        """The mean of `|A - X|_F - |A - A_k|_F`, where `solve` gives X as `(u, s, vt)`."""
        # All solves come first: taking turns with NumPy makes two thread pools compete.
        solved = zip(self.matrices, [solve(a) for a in self.matrices], self._best, strict=True)
        return float(np.mean([excess_error(a, factors, best=best) for a, factors, best in solved]))
