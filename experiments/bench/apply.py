"""The benchmark's part `apply`: `sketch @ a` against SciPy, and against one read of `a`."""

import functools
import operator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import lsketch
from experiments.common.peers import at_each_thread_count
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, race
from lsketch.core.text import size_text

_DENSITY = 0.01
_ROWS_PER_BUCKET = 200


def compare_on_frame(
    sketch: lsketch.SparseSketch, frame: np.ndarray, rounds: int
) -> list[Comparison]:
    """Times the product of a learned sketch with one frame, in row-major float32."""
    a = frame.astype(np.float32, order="C")
    return _compare(sketch, a, "learned buckets", rounds)


def compare_on_tall(shape: tuple[int, int], rounds: int) -> list[Comparison]:
    """Times a CountSketch on a dense matrix, a sparse one, and a sparse one ten times as wide."""
    n, d = shape
    rng = np.random.default_rng(0)
    sketch = lsketch.count_sketch(jax.random.key(0), n // _ROWS_PER_BUCKET, n)
    comparisons = _compare(sketch, rng.standard_normal(shape, np.float32), "dense", rounds)
    kind = f"CSR at {_DENSITY:.0%}"
    for width in (d, 10 * d):
        a = scipy.sparse.random_array((n, width), density=_DENSITY, dtype=np.float32, rng=rng)
        comparisons += _compare(sketch, a.tocsr(), kind, rounds)
    return comparisons


def ways_to_read(a: Any) -> dict[tuple, Task]:
    """Tasks that touch every entry of `a` once. The fastest gives the time of one read."""
    product = functools.partial(_times, np.ones(a.shape[1], a.dtype))
    tasks = at_each_thread_count("matrix times vector", product, a)
    if isinstance(a, np.ndarray):
        tasks["jax.numpy.sum", None] = Task(_sum, a, on_device=True)
    return tasks


def _compare(sketch: Any, a: Any, kind: str, rounds: int) -> list[Comparison]:
    announce(f"Timing sketch @ a: {kind}")
    is_dense = isinstance(a, np.ndarray)
    apply = functools.partial(operator.matmul, sketch)
    ours = {"lsketch": Task(apply, a, on_device=is_dense)}
    if is_dense:
        ours["from NumPy"] = Task(apply, a)
    peers = {  # SciPy's sparse products use one thread at any setting
        f"SciPy {layout}": Task(
            functools.partial(operator.matmul, sketch.to_scipy().asformat(layout)),
            a if is_dense else a.asformat(layout),
            threads=1,
        )
        for layout in ("csr", "csc")
    }
    reads = ways_to_read(a)
    seconds = race({**ours, **peers, **reads}, rounds=rounds)
    peer = min(peers, key=seconds.__getitem__)
    read, threads = min(reads, key=seconds.__getitem__)
    case = f"sketch @ a, {size_text(a.shape)}, size {sketch.size}, {kind}"
    rows = [
        Comparison(case, seconds["lsketch"], f"one read ({read})", seconds[read, threads]),
        Comparison(case, seconds["lsketch"], peer, seconds[peer]),
    ]
    if is_dense:
        case += ", from NumPy"
        rows.append(Comparison(case, seconds["from NumPy"], peer, seconds[peer]))
    return rows


def _times(x: np.ndarray, a: Any) -> np.ndarray:
    return a @ x


def _sum(a: jax.Array) -> jax.Array:
    return a.sum()
