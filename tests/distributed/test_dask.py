import os

import dask
import dask.array as da
import distributed
import jax
import numpy as np
import pytest
import scipy.sparse
import xarray

import lsketch
from experiments.bench.cluster import kill_a_worker_once, local_cluster, store_factors
from lsketch import columns, sketches
from lsketch.metrics import covariance_error
from tests.reference import dense, normal, rebuild, similar_matrices, with_spectrum
from tests.routes import on_routes

KEY = jax.random.key(0)
A, B = with_spectrum(0, 90, 20, 0.7 ** np.arange(20)), normal(1, 90)
SKETCH = lsketch.count_sketch(KEY, 30, 90)
STACK = similar_matrices(0, 12, height=90, width=60)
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


@pytest.mark.slow
def test_a_cluster_of_worker_processes(cluster):
    with distributed.get_task_stream(cluster) as stream:
        assert_single_machine_results(da.from_array(A, CHUNKS))
    assert len({entry["worker"] for entry in stream.data}) == 2


@pytest.mark.usefixtures("x64", "cluster")
def test_workers_follow_the_callers_precision():
    sketch, a = lsketch.DenseSketch(normal(0, 3, 90, dtype=float)), normal(1, 90, 2, dtype=float)
    np.testing.assert_allclose(sketch @ da.from_array(a, 45), dense(sketch) @ a, rtol=1e-12)


@pytest.mark.slow
def test_the_result_survives_a_killed_worker(cluster, tmp_path):
    marker = tmp_path / "killed"
    a = da.from_array(A, (10, 20)).map_blocks(kill_a_worker_once, marker, os.getpid(), meta=A[:0])
    ours, alone = (lsketch.low_rank(SKETCH, x, rank=3) for x in (a, A))
    assert marker.exists()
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


def note_size(block, note):
    note(block.size)
    return block


def assert_within_the_tolerance(factors, stack, tolerance=0.005):
    for a, *parts in zip(stack, *factors, strict=True):
        best = np.linalg.norm(np.linalg.svd(a.astype(float), compute_uv=False)[3:])
        assert np.linalg.norm(a - rebuild(parts)) <= (1 + tolerance) * best


@pytest.mark.parametrize("chunks", [((5, 0, 7), 90, 60), (4, 45, 60)])
def test_a_stack_is_solved_lazily_and_once(chunks):
    made = []
    blocks = da.from_array(STACK, chunks).map_blocks(note_size, made.append, meta=STACK[:0])
    stack = xarray.DataArray(blocks)
    u, s, vt = lsketch.distributed.low_rank_each(KEY, stack, rank=3)
    assert (u.shape, s.shape, vt.shape, made) == ((12, 90, 3), (12, 3), (12, 3, 60), [])
    assert_within_the_tolerance(dask.compute(u, s, vt, scheduler="threads"), STACK)
    assert sum(made) == STACK.size


@pytest.mark.quick
@on_routes("previous", "sketch")
def test_a_noisy_stack_is_refined_to_the_tolerance(route):
    noisy = STACK + 3 * normal(0, *STACK.shape)
    factors = lsketch.distributed.low_rank_each(
        KEY, da.from_array(noisy, (6, 90, 60)), rank=3, tolerance=1e-4
    )
    assert_within_the_tolerance(dask.compute(*factors, scheduler="threads"), noisy, 3e-4)


@pytest.mark.usefixtures("x64")
def test_a_centred_stack_in_float64(route):
    stack = STACK[:3].astype(float) + 1e9
    factors = lsketch.distributed.low_rank_each(KEY, da.from_array(stack), rank=3, center=True)
    (factors,) = dask.compute(factors, scheduler="threads")
    assert isinstance(factors.mean, np.ndarray)
    np.testing.assert_allclose(factors.mean, stack.mean(axis=1), rtol=1e-14)
    assert_within_the_tolerance(factors, stack - factors.mean[:, None])


@pytest.mark.slow
def test_a_stack_goes_to_disk_although_a_worker_is_killed(cluster, tmp_path):
    stack = da.from_array(STACK, (2, 90, 60)).map_blocks(
        kill_a_worker_once, tmp_path / "killed", os.getpid(), meta=STACK[:0]
    )
    factors = lsketch.distributed.low_rank_each(KEY, stack, rank=3)
    assert_within_the_tolerance(store_factors(factors, tmp_path), STACK)
    assert (tmp_path / "killed").exists()


@on_routes("previous")
def test_a_missed_tolerance_is_reported(route):
    flat = with_spectrum(0, 90, 60, 1 - 1e-3 * np.arange(60))
    stack = da.from_array(np.stack([flat] * 12), (10, 90, 60))
    _, s, _ = lsketch.distributed.low_rank_each(KEY, stack, rank=3, tolerance=1e-12)
    with pytest.warns(RuntimeWarning, match="10.*11 miss the tolerance"):
        s[10:].compute(scheduler="sync")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.asarray, "must be a Dask array"),
        (lambda stack: stack[0], r"\(count, n, d\)"),
        (lambda stack: stack[:, :2], "rank 3 is above"),
        (lambda stack: 1j * stack, "complex"),
        (lambda stack: stack[stack[:, 0, 0] > 0], "compute_chunk_sizes"),
        (lambda stack: da.concatenate([stack, np.nan * stack[:1]]), "Matrix 12 contains NaN"),
    ],
)
def test_a_bad_stack(change, message):
    with dask.config.set(scheduler="sync"), pytest.raises((ValueError, TypeError), match=message):
        lsketch.distributed.low_rank_each(KEY, change(da.from_array(STACK)), rank=3).s.compute()


@pytest.mark.parametrize(
    "read",
    [
        lambda stack: list(lsketch.low_rank_each(KEY, stack, rank=3)),
        lambda stack: lsketch.learn_low_rank(KEY, stack, rank=3, size=6, method="random"),
    ],
)
def test_a_stack_that_comes_to_the_caller_has_each_block_made_once(read):
    made = []
    stack = da.from_array(STACK, (4, 45, 60)).map_blocks(note_size, made.append, meta=STACK[:0])
    with dask.config.set(scheduler="sync"):
        read(xarray.DataArray(stack))
    assert sum(made) == STACK.size
