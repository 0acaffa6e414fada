import os
import signal
from pathlib import Path

import dask
import dask.array as da
import distributed
import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from experiments.cluster import local_cluster
from lsketch import columns, sketches
from lsketch.metrics import covariance_error
from tests.reference import dense, normal, rebuild, with_spectrum

KEY = jax.random.key(0)
A, B = with_spectrum(0, 90, 20, 0.7 ** np.arange(20)), normal(1, 90)
SKETCH = lsketch.count_sketch(KEY, 30, 90)
CHUNKS = (40, 0, 10, 40), (10, 10)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(workers=2) as client:
        yield client


def assert_single_machine_results(a):
    np.testing.assert_allclose(SKETCH @ a, dense(SKETCH) @ A, atol=1e-5)
    ours, alone = (lsketch.low_rank(SKETCH, x, rank=3, power_iterations=1) for x in (a, A))
    np.testing.assert_allclose(rebuild(ours), rebuild(alone), atol=1e-5)
    pair = lsketch.TwoSidedSketch(SKETCH, lsketch.count_sketch(KEY, 10, 20))
    ours, alone = (lsketch.low_rank_two_sided(pair, x, rank=3) for x in (a, A))
    np.testing.assert_allclose(rebuild(ours), rebuild(alone), atol=1e-5)
    assert covariance_error(A, lsketch.frequent_directions(a, size=20)) < 1e-5
    alone = columns.run_protocol(KEY, np.split(A, 2, axis=1), count=3)
    assert (
        lsketch.select_columns(KEY, a.rechunk({0: -1}), count=3).tolist() == alone.indices.tolist()
    )


def test_the_local_scheduler():
    with dask.config.set(scheduler="threads"):
        assert_single_machine_results(da.from_array(A, CHUNKS))
        x = lsketch.regress(SKETCH, da.from_array(A[:, :4], 45), da.from_array(B, 45))
    np.testing.assert_allclose(x, lsketch.regress(SKETCH, A[:, :4], B), rtol=1e-3)


def test_every_kind_of_sketch_and_sparse_blocks():
    kinds = sketches.fast_jl_sketch(KEY, 4, 90), lsketch.sample_rows(KEY, A, size=5), SKETCH
    sketch, a = lsketch.stack(*kinds), da.from_array(A, 45)
    with dask.config.set(scheduler="threads"):
        for blocks in (a, a.map_blocks(scipy.sparse.csr_array)):
            np.testing.assert_allclose(sketch @ blocks, dense(sketch) @ A, atol=1e-5)


def test_a_cluster_of_worker_processes(cluster):
    with distributed.get_task_stream(cluster) as stream:
        assert_single_machine_results(da.from_array(A, CHUNKS))
    assert len({entry["worker"] for entry in stream.data}) == 2


@pytest.mark.usefixtures("x64", "cluster")
def test_workers_follow_the_callers_precision():
    sketch, a = lsketch.DenseSketch(normal(0, 3, 90, dtype=float)), normal(1, 90, 2, dtype=float)
    np.testing.assert_allclose(sketch @ da.from_array(a, 45), dense(sketch) @ a, rtol=1e-12)


def test_the_result_survives_a_killed_worker(cluster, tmp_path):
    caller, marker = os.getpid(), str(tmp_path / "killed")

    def kill_this_worker_once(block, block_id=None):
        if block_id == (5, 0) and os.getpid() != caller and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    a = da.from_array(A, (10, 20)).map_blocks(kill_this_worker_once, meta=A[:0, :0])
    ours, alone = (lsketch.low_rank(SKETCH, x, rank=3) for x in (a, A))
    assert Path(marker).exists()
    np.testing.assert_allclose(rebuild(ours), rebuild(alone), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: lsketch.low_rank(SKETCH, a * np.nan, rank=2), "a contains NaN"),
        (lambda a: lsketch.frequent_directions(a * np.nan, size=2), "contains NaN"),
        (lambda a: lsketch.select_columns(KEY, a, count=21), "only 20 columns"),
        (lambda a: SKETCH @ a.T, "transpose a"),
        (lambda a: SKETCH @ a[a[:, 0] > 0], "compute_chunk_sizes"),
        (lambda a: SKETCH @ (1j * a), "complex"),
    ],
)
def test_bad_input(call, message):
    with dask.config.set(scheduler="sync"), pytest.raises((ValueError, TypeError), match=message):
        call(da.from_array(A, 45))
