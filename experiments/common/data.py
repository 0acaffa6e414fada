"""Data sets, their splits, and the papers' way of measuring error on them."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from ml_collections import ConfigDict
from sklearn.feature_extraction.text import TfidfTransformer

from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.text import size_text
from lsketch.io import (
    adversarial,
    example_matrices,
    frame_to_matrix,
    matrix_to_frame,
    random_noisy,
    read_matrices,
    read_rows,
    spikes_and_ones,
)
from lsketch.io.formats import open_video, reader_of
from lsketch.metrics import best_error, excess_error

TOP_SINGULAR_VALUE = 100
_MESSAGES_PER_MATRIX = 150
_GENERATORS: dict[str, Callable] = {
    "random_noisy": random_noisy,
    "adversarial": adversarial,
    "spikes_and_ones": spikes_and_ones,
}


def load_split(data: ConfigDict) -> tuple[list, list]:
    """The training and the held-out matrices of the data set that `data` describes."""
    check_choice("split", data.split, ("interleaved", "future"))
    stride = check_count("stride", data.stride)
    if data.name in _COLLECTIONS:
        matrices = _COLLECTIONS[data.name](data)[::stride]
    else:
        given = _open(read_matrices, data) if data.path else example_matrices(data.name)
        matrices = list(given[::stride])
    count = len(matrices)
    if count < 5:
        raise ValueError(f"Holding out a fifth takes at least 5 matrices, but there are {count}.")
    if data.split == "interleaved":
        held_out = range(4, count, 5)
    else:
        held_out = range(count - count // 5, count)
    training = [a for index, a in enumerate(matrices) if index not in held_out]
    return training, [matrices[index] for index in held_out]


def load_systems(data: ConfigDict) -> tuple[list[tuple], list[tuple]]:
    """Training and held-out pairs (A, B), where B is the last `data.responses` columns."""
    is_electricity = data.name == "electricity"
    training, held_out = _split_into_windows(data) if is_electricity else load_split(data)
    responses = check_count("responses", data.responses)
    if responses >= training[0].shape[1]:
        raise ValueError(f"responses is {responses}, which leaves no column for A.")
    if not is_electricity:
        held_out = [scaled(a).matrix for a in held_out]

    def as_systems(matrices: list) -> list[tuple]:
        return [(a[:, :-responses], a[:, -responses:]) for a in matrices]

    return as_systems(training), as_systems(held_out)


def _split_into_windows(data: ConfigDict) -> tuple[list, list]:
    """Windows of consecutive hours. The last fifth of the hours is in no training window."""
    table = _open(read_rows, data).load()
    width = check_count("window", data.window)
    stride = check_count("stride", data.stride)
    held_out_hours = table.shape[1] // 5
    if held_out_hours < width:
        raise ValueError(f"{data.path} must hold a table of at least {5 * width} columns.")

    def windows(hours: np.ndarray) -> list:
        starts = range(0, hours.shape[1] - width + 1, stride)
        return [hours[:, start : start + width] for start in starts]

    return windows(table[:, :-held_out_hours]), windows(table[:, -held_out_hours:])


def thinned(items: Sequence, most: int) -> Sequence:
    """Every so many of `items`, from the first on, so that at most `most` remain."""
    return items[:: math.ceil(len(items) / most)]


def load_matrix(data: ConfigDict, seed: int) -> Any:
    """The first `data.rows` rows of the one long matrix that `data` describes, in float32."""
    rows = check_count("rows", data.rows)
    if not data.path:
        check_choice("data set with no path", data.name, _GENERATORS)
        return np.asarray(_GENERATORS[data.name](jax.random.key(seed), rows))
    if data.name == "mail":
        return _mail_tf_idf(data)[:rows]
    a = _open(read_rows, data, limit=rows).load()
    if isinstance(a, np.ndarray):
        return np.ascontiguousarray(a, np.float32)
    return a.astype(np.float32)


def _open(reader: Callable, data: ConfigDict, **defaults: Any) -> Any:
    chosen = {name: value for name, value in data.read.items() if value is not None}
    options = defaults | chosen
    with _saying_where_to_get(data.path):
        return reader(data.path, flag_prefix="--config.data.read.", **options)


@contextlib.contextmanager
def _saying_where_to_get(path: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(
            f"There is no file {path}: pass --config.data.path=FILE. "
            "docs/guide/experiments.md says where to get the data."
        ) from None


def is_video(data: ConfigDict) -> bool:
    """Whether the matrices are the frames of a video."""
    if not data.path:
        return data.name == "bunny"
    return reader_of(Path(data.path)) is open_video and not data.read.transpose


def title_of(data: ConfigDict, a: Any) -> str:
    """The data's name, and the shape of its matrix `a`."""
    return f"{Path(data.path).stem or data.name}, {size_text(a.shape)}"


def resize_frame(a: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A frame's matrix, resampled to `shape` by taking the nearest pixels."""
    frame = matrix_to_frame(a)
    height = shape[1]
    width = shape[0] // 3  # a pixel takes three rows of the matrix, one for each colour
    for axis, length in enumerate((height, width)):
        nearest = np.linspace(0.5, frame.shape[axis] - 0.5, length).astype(int)
        frame = frame.take(nearest, axis)
    return frame_to_matrix(frame)


def enlarge_frame(a: np.ndarray) -> np.ndarray:
    """Half as large again: bunny's frames then have the size of the papers'."""
    return resize_frame(a, [3 * length // 2 for length in a.shape])


def _mail_tf_idf(data: ConfigDict) -> scipy.sparse.csr_array:
    """Messages by words, from a file of word counts."""
    weights = TfidfTransformer().fit_transform(_open(read_rows, data).load())
    return scipy.sparse.csr_array(weights, dtype=np.float32)


def read_mail(data: ConfigDict) -> list[scipy.sparse.csr_array]:
    """Words by messages: the sketch acts on the axis that all blocks share."""
    table = _mail_tf_idf(data)
    ends = range(_MESSAGES_PER_MATRIX, table.shape[0] + 1, _MESSAGES_PER_MATRIX)
    return [table[end - _MESSAGES_PER_MATRIX : end].T.tocsr() for end in ends]


def read_tennis(data: ConfigDict) -> list[scipy.sparse.csr_array]:
    """Weighted adjacency matrices, one for each hour."""
    with _saying_where_to_get(data.path):
        record = json.loads(Path(data.path).read_bytes())
    graphs = [record[hour] for hour in sorted(filter(str.isdigit, record), key=int)]
    nodes = 1 + max(np.max(graph["edges"]) for graph in graphs)
    matrices = []
    for graph in graphs:
        weights = np.array(graph["weights"], np.float32)
        edges = np.array(graph["edges"], np.int32)
        matrices.append(scipy.sparse.csr_array((weights, edges.T), shape=(nodes, nodes)))
    return matrices


_COLLECTIONS = {"mail": read_mail, "tennis": read_tennis}


class Scaled(NamedTuple):
    """A matrix after scaling, and what the original was multiplied by."""

    matrix: Any
    scale: float


def scaled(a: Any) -> Scaled:
    """`a` as row-major float32 with a top singular value of 100."""
    top_singular_value = float(squared_spectrum(a)[0] ** 0.5)
    scale = TOP_SINGULAR_VALUE / (top_singular_value or 1)
    if scipy.sparse.issparse(a):
        return Scaled((a * scale).astype(np.float32), scale)
    return Scaled(np.ascontiguousarray(a * scale, np.float32), scale)


class HeldOut:
    """Held-out matrices, scaled to a top singular value of 100 as in the papers.

    Training matrices need no such step, because learning ignores their scale.

    Attributes:
        matrices: The matrices after `scaled`.
        scales: What each original was multiplied by.
    """

    def __init__(self, originals: Sequence, rank: int) -> None:
        self.matrices, self.scales = zip(*map(scaled, originals), strict=True)
        self._best = [best_error(a, rank=rank) for a in self.matrices]

    def mean_error(self, solve: Callable[[Any], Any]) -> float:
        """The mean of `|A - X|_F - |A - A_k|_F`, where `solve` gives X as `(u, s, vt)`."""
        # All solves come first: taking turns with NumPy makes two thread pools compete.
        return self.mean_error_of([solve(a) for a in self.matrices])

    def mean_error_of(self, results: Sequence) -> float:
        """The same mean, for results that are at hand: one `(u, s, vt)` for each matrix."""
        errors = [
            excess_error(a, factors, best=best)
            for a, factors, best in zip(self.matrices, results, self._best, strict=True)
        ]
        return float(np.mean(errors))


def squared_spectrum(a: Any) -> np.ndarray:
    """The squared singular values, largest first, from the Gram matrix in float64."""
    tall = to_numpy(a if a.shape[0] >= a.shape[1] else a.T, "a").astype(np.float64)
    return np.maximum(np.linalg.eigvalsh(tall.T @ tall)[::-1], 0)


def relative_excess(a: Any, factors: Any, squares: np.ndarray | None = None) -> float:
    """`|A - X|_F / |A - A_k|_F - 1`. `squares` is `squared_spectrum(a)`, if that is at hand."""
    if squares is None:
        squares = squared_spectrum(a)
    _, singular_values, _ = factors
    rank = len(singular_values)
    best = float(squares[rank:].sum() ** 0.5)
    return excess_error(a, factors, best=best) / best
