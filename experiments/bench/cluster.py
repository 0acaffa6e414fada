"""The benchmark's parts `dask` and `stack`: a local cluster, and data that does not fit in it."""

import contextlib
import functools
import logging
import math
import os
import signal
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import lsketch
from experiments.common.errors import relative_excess, squared_spectrum
from experiments.common.report import announce
from lsketch.core.extras import import_extra
from lsketch.runtime.timing import timed

_WORKERS = 2
_WORKER_BYTES = 800e6  # the memory limit of each worker
_ENTRY_BYTES = 4  # float32
_BLOCK_SHAPE = (8000, 1000)
_RANK = 10
_SIZE = 20
_FRAMES_PER_BLOCK = 16
_FATAL_BLOCK = 5  # the index of the block at which a worker is killed


@contextlib.contextmanager
def local_cluster(workers: int, memory_limit: float = 0) -> Iterator[Any]:
    """The client of a new Dask cluster of processes, on loopback and with no dashboard."""
    distributed = import_extra("distributed", "dask")
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with (
        mock.patch.dict(os.environ),  # Dask would leave OMP_NUM_THREADS=1 for all later processes.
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
    """Returns `block`, but kills the first worker that makes the block `_FATAL_BLOCK`.

    It is meant for `map_blocks`. The file `marker` records the kill, so that Dask's retry succeeds.
    The process whose id is `caller` is never killed.
    """
    if block_id[0] == _FATAL_BLOCK and os.getpid() != caller and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def store_factors(factors: Any, folder: Path) -> list[np.ndarray]:
    """Has the workers write lazy factors to .npy files, and returns the files as memory maps."""
    paths = [folder / f"{name}.npy" for name in factors._fields]
    for path, array in zip(paths, factors, strict=True):
        np.lib.format.open_memmap(path, "w+", array.dtype, array.shape)
    dask_array = import_extra("dask.array", "dask")
    dask_array.store(list(factors), [_NpyFile(path) for path in paths], lock=False)
    return [np.load(path, mmap_mode="r") for path in paths]


class _NpyFile:
    """A target for `dask.array.store`. A memory map would be sent to the workers as a copy."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __setitem__(self, index: Any, block: np.ndarray) -> None:
        np.load(self._path, mmap_mode="r+")[index] = block


def beyond_memory(folder: Path, times: float = 4) -> dict[str, Any]:
    """Times `low_rank` and `frequent_directions` on a Dask array that is read from disk.

    The matrix is `times` as large as the memory limits of all workers together.
    """
    blocks = _blocks_to_fill(times * _WORKER_BYTES, _BLOCK_SHAPE)
    gigabytes = blocks * _ENTRY_BYTES * math.prod(_BLOCK_SHAPE) / 1e9
    announce(f"Writing {gigabytes:.1f} GB, and solving it on a Dask cluster")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch).resolve() / "matrix.f32"
        true_values = _write_signal_and_noise(path, blocks)
        a = _open_blocks(path, blocks, _BLOCK_SHAPE)
        sketch = lsketch.count_sketch(jax.random.key(0), _SIZE, a.shape[0])
        with local_cluster(_WORKERS, _WORKER_BYTES) as client:
            before = set(client.nthreads())
            factors, svd_seconds = timed(lambda: lsketch.low_rank(sketch, a, rank=_RANK))
            b, stream_seconds = timed(lambda: lsketch.frequent_directions(a, size=_SIZE))
            restarts = len(before - set(client.nthreads()))
    found_values = np.stack([factors.s, np.linalg.norm(b[:_RANK], axis=1)])
    return {
        "gigabytes": a.nbytes / 1e9,
        "worker_gigabytes": _WORKERS * _WORKER_BYTES / 1e9,
        "low_rank_seconds": svd_seconds,
        "frequent_directions_seconds": stream_seconds,
        "singular_value_error": float(np.abs(found_values / true_values - 1).max()),
        "restarted_workers": restarts,
    }


def _write_signal_and_noise(path: Path, blocks: int) -> np.ndarray:
    """Writes a matrix of rank `_RANK` plus noise, and returns the signal's singular values."""
    height, width = _BLOCK_SHAPE
    rng = np.random.default_rng(0)
    right = rng.standard_normal((_RANK, width), np.float32)
    noise = 0.1 * rng.standard_normal(_BLOCK_SHAPE, np.float32)
    left_gram = np.zeros((_RANK, _RANK))
    with path.open("wb") as file:
        for _ in range(blocks):
            left = rng.standard_normal((height, _RANK), np.float32)
            left_gram += left.T @ left
            (left @ right + noise).tofile(file)
    return np.linalg.svd(np.linalg.cholesky(left_gram).T @ right, compute_uv=False)


def stack_beyond_memory(
    frames: Sequence[np.ndarray], rank: int, folder: Path, times: float
) -> dict[str, Any]:
    """Times `distributed.low_rank_each` from a stack on disk to factors on disk.

    The stack repeats `frames` until it is `times` as large as the memory limits of all workers
    together. One worker is killed on the way, and every result's relative excess is measured.
    """
    block_shape = (_FRAMES_PER_BLOCK, *frames[0].shape)
    blocks = max(_blocks_to_fill(times * _WORKER_BYTES, block_shape), _FATAL_BLOCK + 1)
    count = blocks * _FRAMES_PER_BLOCK
    announce(f"Writing {count} frames, and solving them on a Dask cluster")
    with tempfile.TemporaryDirectory(dir=folder) as name:
        scratch = Path(name).resolve()
        with (scratch / "stack.f32").open("wb") as file:
            for index in range(count):
                np.ascontiguousarray(frames[index % len(frames)], np.float32).tofile(file)
        stack = _open_blocks(scratch / "stack.f32", blocks, block_shape)
        meta = np.empty((0, 0, 0), np.float32)
        stack = stack.map_blocks(kill_a_worker_once, scratch / "killed", os.getpid(), meta=meta)
        lazy = lsketch.distributed.low_rank_each(jax.random.key(0), stack, rank=rank)
        with local_cluster(_WORKERS, _WORKER_BYTES) as client:
            before = set(client.nthreads())
            (u, s, vt), seconds = timed(lambda: store_factors(lazy, scratch))
            restarts = len(before - set(client.nthreads()))
        spectra = [squared_spectrum(frame) for frame in frames]
        excesses = []
        for index in range(count):
            source = index % len(frames)
            factors = (u[index], s[index], vt[index])
            excesses.append(relative_excess(frames[source], factors, spectra[source]))
    return {
        "stack_gigabytes": stack.nbytes / 1e9,
        "stack_matrices": count,
        "stack_seconds": seconds,
        "stack_mean_excess": float(np.mean(excesses)),
        "stack_worst_excess": max(excesses),
        "stack_restarted_workers": restarts,
    }


def _blocks_to_fill(bytes_per_worker: float, block_shape: tuple[int, ...]) -> int:
    return math.ceil(_WORKERS * bytes_per_worker / (_ENTRY_BYTES * math.prod(block_shape)))


def _open_blocks(path: Path, blocks: int, block_shape: tuple[int, ...]) -> Any:
    """A Dask array of the file's blocks, joined along the first axis."""
    length, *other_lengths = block_shape
    chunks = ((length,) * blocks, *other_lengths)
    meta = np.empty((0,) * len(block_shape), np.float32)
    read = functools.partial(_read_block, path, block_shape)
    return import_extra("dask.array", "dask").map_blocks(read, chunks=chunks, meta=meta)


def _read_block(path: Path, shape: tuple[int, ...], block_id: tuple = (0,)) -> np.ndarray:
    count = math.prod(shape)
    offset = _ENTRY_BYTES * count * block_id[0]
    return np.fromfile(path, np.float32, count, offset=offset).reshape(shape)
