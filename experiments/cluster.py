"""A Dask cluster on this machine, and the benchmark's matrix that does not fit in it."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lsketch
from experiments.report import announce
from experiments.timing import timed
from lsketch.core.extras import import_extra

_WORKERS = 2
_WORKER_BYTES = 800e6
_BLOCK = 8000, 1000
_RANK, _SIZE = 10, 20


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
            functools.partial(_read_block, path), chunks=chunks, meta=noise[:0, :0]
        )
        sketch = lsketch.count_sketch(jax.random.key(0), _SIZE, a.shape[0])
        with local_cluster(_WORKERS, _WORKER_BYTES) as client:
            before = set(client.nthreads())
            factors, svd_seconds = timed(lambda: lsketch.low_rank(sketch, a, rank=_RANK))
            b, stream_seconds = timed(lambda: lsketch.frequent_directions(a, size=_SIZE))
            restarts = len(before - set(client.nthreads()))
    signal = np.linalg.svd(np.linalg.cholesky(gram).T @ right, compute_uv=False)
    found = np.stack([factors.s, np.linalg.norm(b[:_RANK], axis=1)])
    return {
        "gigabytes": a.nbytes / 1e9,
        "worker_gigabytes": _WORKERS * _WORKER_BYTES / 1e9,
        "low_rank_seconds": svd_seconds,
        "frequent_directions_seconds": stream_seconds,
        "singular_value_error": float(np.abs(found / signal - 1).max()),
        "restarted_workers": restarts,
    }


def _read_block(path: Path, block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
    count = _BLOCK[0] * _BLOCK[1]
    return np.fromfile(path, np.float32, count, offset=4 * count * block_id[0]).reshape(_BLOCK)
