"""A Dask cluster on this machine, and the benchmark's data that does not fit in it."""

import contextlib
import functools
import math
import os
import signal
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.common.data import relative_excess, squared_spectrum
from experiments.common.report import announce
from lsketch.core.extras import import_extra
from lsketch.evaluate.timing import timed

_WORKERS = 2
_WORKER_BYTES = 800e6
_BLOCK = 8000, 1000
_RANK, _SIZE = 10, 20
_FRAMES_PER_BLOCK, _FRAME_RANK = 16, 20


@contextlib.contextmanager
def local_cluster(workers: int, memory_limit: float = 0) -> Iterator[Any]:
    """A client of worker processes on loopback, with no dashboard."""
    distributed = import_extra("distributed", "dask")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=memory_limit,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def kill_a_worker_once(block: Any, marker: Path, caller: int, block_id: tuple = (0,)) -> Any:
    """For `map_blocks`: the first worker to make the block number five is killed."""
    if block_id[0] == 5 and os.getpid() != caller and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def store_factors(factors: Any, folder: Path) -> list[np.ndarray]:
    """Has the workers write lazy factors to .npy files, and returns those as memory maps."""
    paths = [folder / f"{name}.npy" for name in factors._fields]
    for path, array in zip(paths, factors, strict=True):
        np.lib.format.open_memmap(path, "w+", array.dtype, array.shape)
    array = import_extra("dask.array", "dask")
    array.store(list(factors), [_NpyFile(path) for path in paths], lock=False)
    return [np.load(path, mmap_mode="r") for path in paths]


class _NpyFile:
    """A target for `dask.array.store`. A memory map would be sent to the workers as a copy."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __setitem__(self, index: Any, block: np.ndarray) -> None:
        np.load(self._path, mmap_mode="r+")[index] = block


def beyond_memory(folder: Path, times: float = 4) -> dict[str, Any]:
    """Solves a matrix on disk that is `times` as large as all the workers' memory together."""
    array = import_extra("dask.array", "dask")
    blocks = int(np.ceil(times * _WORKERS * _WORKER_BYTES / (4 * np.prod(_BLOCK))))
    announce(f"Writing {blocks * 4e-9 * np.prod(_BLOCK):.1f} GB, and solving it on a Dask cluster")
    rng = np.random.default_rng(0)
    right = rng.standard_normal((_RANK, _BLOCK[1]), np.float32)
    noise, gram = 0.1 * rng.standard_normal(_BLOCK, np.float32), np.zeros((_RANK, _RANK))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch).resolve() / "matrix.f32"
        with path.open("wb") as file:
            for _ in range(blocks):
                left = rng.standard_normal((_BLOCK[0], _RANK), np.float32)
                gram += left.T @ left
                (left @ right + noise).tofile(file)
        chunks = blocks * _BLOCK[:1], _BLOCK[1:]
        a = array.map_blocks(
            functools.partial(_read_block, path, _BLOCK), chunks=chunks, meta=noise[:0, :0]
        )
        sketch = lsketch.count_sketch(jax.random.key(0), _SIZE, a.shape[0])
        with local_cluster(_WORKERS, _WORKER_BYTES) as client:
            before = set(client.nthreads())
            factors, svd_seconds = timed(lambda: lsketch.low_rank(sketch, a, rank=_RANK))
            b, stream_seconds = timed(lambda: lsketch.frequent_directions(a, size=_SIZE))
            restarts = len(before - set(client.nthreads()))
    true = np.linalg.svd(np.linalg.cholesky(gram).T @ right, compute_uv=False)
    found = np.stack([factors.s, np.linalg.norm(b[:_RANK], axis=1)])
    return {
        "gigabytes": a.nbytes / 1e9,
        "worker_gigabytes": _WORKERS * _WORKER_BYTES / 1e9,
        "low_rank_seconds": svd_seconds,
        "frequent_directions_seconds": stream_seconds,
        "singular_value_error": float(np.abs(found / true - 1).max()),
        "restarted_workers": restarts,
    }


def stack_beyond_memory(frames: Sequence[np.ndarray], folder: Path, times: float) -> dict[str, Any]:
    """From a stack on disk, `times` the workers' memory, to factors on disk. A worker is killed."""
    array = import_extra("dask.array", "dask")
    shape = (_FRAMES_PER_BLOCK, *frames[0].shape)
    blocks = max(math.ceil(times * _WORKERS * _WORKER_BYTES / (4 * math.prod(shape))), 6)
    count = blocks * _FRAMES_PER_BLOCK
    announce(f"Writing {count} frames, and solving them on a Dask cluster")
    with tempfile.TemporaryDirectory(dir=folder) as name:
        scratch = Path(name).resolve()
        with (scratch / "stack.f32").open("wb") as file:
            for index in range(count):
                np.ascontiguousarray(frames[index % len(frames)], np.float32).tofile(file)
        read = functools.partial(_read_block, scratch / "stack.f32", shape)
        meta = np.empty((0, 0, 0), np.float32)
        stack = array.map_blocks(read, chunks=(blocks * shape[:1], *shape[1:]), meta=meta)
        stack = stack.map_blocks(kill_a_worker_once, scratch / "killed", os.getpid(), meta=meta)
        lazy = lsketch.distributed.low_rank_each(jax.random.key(0), stack, rank=_FRAME_RANK)
        with local_cluster(_WORKERS, _WORKER_BYTES) as client:
            before = set(client.nthreads())
            (u, s, vt), seconds = timed(lambda: store_factors(lazy, scratch))
            restarts = len(before - set(client.nthreads()))
        spectra = [squared_spectrum(frame) for frame in frames]
        excesses = [
            relative_excess(frames[i % len(frames)], (u[i], s[i], vt[i]), spectra[i % len(frames)])
            for i in range(count)
        ]
    return {
        "stack_gigabytes": stack.nbytes / 1e9,
        "stack_matrices": count,
        "stack_seconds": seconds,
        "stack_mean_excess": float(np.mean(excesses)),
        "stack_worst_excess": max(excesses),
        "stack_restarted_workers": restarts,
    }


def _read_block(path: Path, shape: tuple[int, ...], block_id: tuple = (0,)) -> np.ndarray:
    count = math.prod(shape)
    return np.fromfile(path, np.float32, count, offset=4 * count * block_id[0]).reshape(shape)
