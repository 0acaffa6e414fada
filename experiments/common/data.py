"""Loading the data that a config's `data` describes, and splitting it for training and testing.

`load_split` gives a collection of matrices, `load_systems` a collection of regression problems, and
`load_matrix` one long matrix. Each reads `data.path` if that is set, and otherwise takes the
example or the generator called `data.name`.
"""

import contextlib
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from ml_collections import ConfigDict

from experiments.common.errors import scaled
from experiments.common.report import announce
from lsketch.core.checks import check_choice, check_count
from lsketch.core.matrices import to_numpy
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import listing, size_text
from lsketch.io import (
    adversarial,
    example_matrices,
    frame_to_matrix,
    matrix_to_frame,
    random_noisy,
    read_matrices,
    read_rows,
    spiked_covariance,
    spikes_and_ones,
    zipfian,
)
from lsketch.io.formats import open_video, reader_of
from lsketch.io.paths import find_files

_MESSAGES_PER_MATRIX = 150
_GENERATORS: dict[str, Callable] = {
    "random_noisy": random_noisy,
    "adversarial": adversarial,
    "spikes_and_ones": spikes_and_ones,
}
_GENERATORS_OF_COLLECTIONS: dict[str, Callable] = {"spiked": spiked_covariance, "zipfian": zipfian}
# The data sets of docs/guide/reproducing.md are recognised by their file names, in any folder.
_KNOWN_FILES = {
    "bottle-detection.mp4": "bottle",
    "spamassassin_counts.npz": "mail",
    "twitter_tennis_rg17.json": "tennis",
    "electricity35.npy": "electricity",
    "bcsstk13.mtx": "bcsstk13",
    "Isolet.mat": "isolet",
}


def name_of(data: ConfigDict) -> str:
    """The data's name in titles and folders. It comes from `data.path`, if that is set."""
    if not data.path:
        return data.name
    path = Path(data.path)
    if path.name in _KNOWN_FILES:
        return _KNOWN_FILES[path.name]
    is_pattern = not path.exists() and any(sign in path.name for sign in "*?[")
    return path.resolve().parent.name if is_pattern else Path(os.path.abspath(path)).stem  # noqa: PTH100


def is_built_in(name: str) -> bool:
    """Whether an example or a generator has this name, so that it needs no file."""
    return name in ("bunny", "pines", *_GENERATORS, *_GENERATORS_OF_COLLECTIONS)


def _preparation(data: ConfigDict) -> str:
    """The name of the data set that the file is prepared as, or "" for an unknown file.

    Only "mail" and "tennis" have a preparation of their own.
    """
    if data.get("prepare_as"):
        check_choice("data.prepare_as", data.prepare_as, _COLLECTIONS)
        return data.prepare_as
    path = Path(data.path)
    if data.name == "tennis" and path.suffix == ".json":  # no reader takes JSON otherwise
        return "tennis"
    return _KNOWN_FILES.get(path.name, "")


def load_split(data: ConfigDict) -> tuple[list, list]:
    """The training and the held-out matrices of the data set that `data` describes."""
    return _split(_collection(data), data)


def _collection(data: ConfigDict) -> Sequence:
    if _preparation(data) in _COLLECTIONS:
        return _COLLECTIONS[_preparation(data)](data)
    if data.path:
        return _open(read_matrices, data)
    if data.name in _GENERATORS_OF_COLLECTIONS:
        generate = _GENERATORS_OF_COLLECTIONS[data.name]
        return list(np.asarray(generate(jax.random.key(0), **data.generator)))
    return example_matrices(data.name)


def _split(collection: Sequence, data: ConfigDict) -> tuple[list, list]:
    check_choice("split", data.split, ("interleaved", "future"))
    matrices = list(collection[:: check_count("stride", data.stride)])
    count = len(matrices)
    if count < 5:
        raise ValueError(
            f"Holding out a fifth takes at least 5 matrices, but there are {count}. To cut one "
            "long table into matrices, pass --config.data.read.window=ROWS."
        )
    if data.split == "interleaved":
        held_out = range(4, count, 5)
    else:
        held_out = range(count - count // 5, count)
    training = [a for index, a in enumerate(matrices) if index not in held_out]
    return training, [matrices[index] for index in held_out]


def load_systems(data: ConfigDict) -> tuple[list[tuple], list[tuple]]:
    """Training and held-out pairs (A, B), from a stack of systems or from windows of one table."""
    collection = _collection(data)
    if len(collection) == 1 and data.read.limit != 1:
        training, held_out = _split_into_windows(data)
    else:
        training, originals = _split(collection, data)
        held_out = [_in_own_precision(a) for a in originals]
    shapes = {a.shape for a in training + held_out}
    if len(shapes) > 1:
        raise ValueError(
            f"The systems must have one shape, but have {listing(map(size_text, sorted(shapes)))}."
        )
    a_columns, b_columns = _columns_of_a_and_b(data, training[0].shape[1])

    def as_systems(matrices: list) -> list[tuple]:
        return [(a[:, a_columns], a[:, b_columns]) for a in matrices]

    systems = as_systems(training)
    a, b = systems[0]
    announce(f"A is {size_text(a.shape)}, and B is {size_text(b.shape)}")
    return systems, as_systems(held_out)


def _in_own_precision(a: Any) -> Any:
    """`a` scaled as by `scaled`, except that float64 stays float64.

    Rounding to float32 would change the solution of an ill-conditioned system.
    """
    matrix, scale = scaled(a)
    return a * scale if a.dtype == np.float64 else matrix


def _columns_of_a_and_b(data: ConfigDict, width: int) -> tuple[Any, Any]:
    named = data.get("b_columns")
    if not named:
        responses = check_count("responses", data.responses)
        if responses >= width:
            raise ValueError(f"responses is {responses}, which leaves no column for A.")
        return slice(None, -responses), slice(-responses, None)
    is_valid = all(isinstance(column, int) and -width <= column < width for column in named)
    if not is_valid or not len(named) == len({column % width for column in named}) < width:
        raise ValueError(
            f"data.b_columns is {named}: name distinct columns from 0 to {width - 1}, and leave "
            "one for A."
        )
    b_columns = np.array(named) % width
    return np.setdiff1d(np.arange(width), b_columns), b_columns


def _split_into_windows(data: ConfigDict) -> tuple[list, list]:
    """Training and held-out windows of consecutive columns of one table.

    The held-out windows lie in the last fifth of the columns, and the training windows before it.
    """
    table = _open(read_rows, data).load()
    width = check_count("window", data.window)
    stride = check_count("stride", data.stride)
    held_out_columns = table.shape[1] // 5
    if held_out_columns < width:
        raise ValueError(
            f"{data.path} holds one table of {size_text(table.shape)}, and cutting it into windows "
            f"of {width} columns takes at least {5 * width}. Pass a stack of systems, lower "
            "--config.data.window, or cut it by rows with --config.data.read.window=ROWS."
        )
    announce(f"The data is one table: each window of {width} columns is a system")

    def windows(part: np.ndarray) -> list:
        starts = range(0, part.shape[1] - width + 1, stride)
        return [part[:, start : start + width] for start in starts]

    return windows(table[:, :-held_out_columns]), windows(table[:, -held_out_columns:])


def thinned(items: Sequence, most: int) -> Sequence:
    """At most `most` of `items`, taken from the first on at the smallest stride that allows."""
    return items[:: math.ceil(len(items) / most)]


def load_matrix(data: ConfigDict, seed: int) -> Any:
    """The first `data.rows` rows of the one long matrix that `data` describes, in float32."""
    rows = check_count("rows", data.rows)
    if not data.path:
        check_choice("data set with no path", data.name, _GENERATORS)
        options = data.get("generator", {})
        return np.asarray(_GENERATORS[data.name](jax.random.key(seed), rows, **options))
    if _preparation(data) == "mail":
        return _mail_tf_idf(data)[:rows]
    a = _open(read_rows, data, limit=rows).load()
    if a.shape[0] == rows:
        announce(f"Stopped reading at {rows} rows: --config.data.rows sets that limit")
    if isinstance(a, np.ndarray):
        return np.ascontiguousarray(a, np.float32)
    return a.astype(np.float32)


def mean_matrix(matrices: Iterable) -> np.ndarray:
    """The sum of the matrices, each at unit Frobenius norm: a multiple of their mean."""
    dense = (to_numpy(matrix, "a") for matrix in matrices)
    return np.asarray(sum(matrix / (np.linalg.norm(matrix) or 1) for matrix in dense))


def files_of(data: ConfigDict) -> list[Path]:
    """The files that `data.path` stands for."""
    if not data.path:
        return []
    if Path(data.path).is_file():
        return [Path(data.path)]
    return [file.path for file in find_files(data.path, ReadOptions())]


def _open(reader: Callable, data: ConfigDict, **defaults: Any) -> Any:
    """What `reader` returns for `data.path`, with `data.read` laid over the `defaults`."""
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
            "docs/guide/reproducing.md says where to get the data."
        ) from None


def is_video(data: ConfigDict) -> bool:
    """Whether the matrices are the frames of a video."""
    if not data.path:
        return data.name == "bunny"
    return reader_of(Path(data.path)) is open_video and not data.read.transpose


def title_of(data: ConfigDict, a: Any) -> str:
    """The data's name, and the shape of its matrix `a`."""
    return f"{name_of(data)}, {size_text(a.shape)}"


def resize_frame(a: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The matrix of a video frame, resampled to `shape` by taking the nearest pixels."""
    frame = matrix_to_frame(a)
    height = shape[1]
    width = shape[0] // 3  # a pixel takes three rows of the matrix, one for each colour
    for axis, length in enumerate((height, width)):
        nearest = np.linspace(0.5, frame.shape[axis] - 0.5, length).astype(int)
        frame = frame.take(nearest, axis)
    return frame_to_matrix(frame)


def enlarge_frame(a: np.ndarray) -> np.ndarray:
    """A frame's matrix at 1.5 times the size, which gives bunny the papers' 5760 x 1080."""
    return resize_frame(a, [3 * length // 2 for length in a.shape])


def _mail_tf_idf(data: ConfigDict) -> scipy.sparse.csr_array:
    """The tf-idf matrix of messages by words, from a file of word counts."""
    # Importing scikit-learn takes a tenth of a small run, so it is imported only here.
    from sklearn.feature_extraction.text import TfidfTransformer

    weights = TfidfTransformer().fit_transform(_open(read_rows, data).load())
    return scipy.sparse.csr_array(weights, dtype=np.float32)


def read_mail(data: ConfigDict) -> list[scipy.sparse.csr_array]:
    """The mail data as a collection: a matrix of words by messages for each 150 messages.

    The words are the rows because a sketch acts on rows, and all the matrices share the words.
    """
    table = _mail_tf_idf(data)
    ends = range(_MESSAGES_PER_MATRIX, table.shape[0] + 1, _MESSAGES_PER_MATRIX)
    return [table[end - _MESSAGES_PER_MATRIX : end].T.tocsr() for end in ends]


def read_tennis(data: ConfigDict) -> list[scipy.sparse.csr_array]:
    """The tennis data: the weighted adjacency matrix of a graph for each hour."""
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
