"""BLAS's thread count in callers and workers, on fake libraries and on the one that is loaded.

To try another BLAS, run this file with `--noconftest` in its environment. It needs no JAX.
"""

import contextlib
import functools
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

from lsketch.runtime import blas_threads, threads
from lsketch.runtime.blas_threads import one_blas_thread


class Runtime(threading.local):
    """A count for each thread, where 0 follows the default of 4."""

    count = 0

    def get(self):
        return self.count or 4

    def swap(self, count):
        before, self.count = self.count, count
        return before


def fake(api, runtime):
    return SimpleNamespace(
        internal_api=api,
        threading_layer="openmp",
        version="0.3.30",
        get_num_threads=lambda: runtime.get(),
        set_num_threads=lambda count: runtime.swap(count),
        dynlib=SimpleNamespace(
            MKL_Set_Num_Threads_Local=runtime.swap,
            omp_get_max_threads=runtime.get,
            omp_set_num_threads=runtime.swap,
        ),
    )


@pytest.fixture
def load(monkeypatch):
    def load(*libraries, version="3.8.0"):
        monkeypatch.setattr(threadpoolctl, "__version__", version)
        monkeypatch.setattr(blas_threads, "_libraries", lambda _: libraries)
        monkeypatch.setattr(
            blas_threads, "_swaps", functools.cache(blas_threads._swaps.__wrapped__)
        )

    return load


@pytest.fixture(params=["mkl", "openblas", "real"])
def counts(request, load):
    """A function that gives the calling thread's counts. In the test's thread they start at 2."""
    if request.param == "real":
        libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        if not libraries:
            pytest.skip("threadpoolctl does not know this BLAS")
    else:
        libraries = [fake(request.param, Runtime())] * 2  # two libraries may share a runtime
        load(*libraries)

    def count(blas):
        # Before 0.3.34, OpenBLAS obeys OpenMP's count, but reports a stale one of its own.
        is_on_openmp = (blas.internal_api, blas.threading_layer) == ("openblas", "openmp")
        if is_on_openmp and blas_threads._numbers(blas.version) < [0, 3, 34]:
            return blas.dynlib.omp_get_max_threads()
        return blas.get_num_threads()

    with threadpoolctl.threadpool_limits(2, "blas"), threads.using_cores(2):
        if request.param != "real":
            libraries[0].set_num_threads(2)
        elif {count(blas) for blas in libraries} != {2}:
            pytest.skip("this BLAS cannot run two threads")
        yield lambda *_: {count(blas) for blas in libraries}


def test_workers_have_one_thread(counts):
    with one_blas_thread():
        assert threads.over_pieces(counts, 2, 2**30) == [{1}] * 2
        assert list(threads.map_round_robin([counts] * 2, range(4), ahead=2)) == [{1}] * 4
    assert counts() == {2}


@pytest.mark.parametrize("leaves_first", [0, 1])
def test_callers_in_two_threads_get_their_own_counts_back(counts, leaves_first):
    with ThreadPoolExecutor(1) as pool:
        runners = [lambda call: call(), lambda call: pool.submit(call).result()]
        before, holds = [run(counts) for run in runners], [one_blas_thread(), one_blas_thread()]
        for run, hold in zip(runners, holds, strict=True):
            run(hold.__enter__)
        for index in (leaves_first, 1 - leaves_first):
            assert runners[index](counts) == {1}
            runners[index](functools.partial(holds[index].__exit__, None, None, None))
        assert [run(counts) for run in runners] == before


def test_holds_in_one_thread_nest_overlap_and_fail(counts):
    first = one_blas_thread()
    first.__enter__()
    with contextlib.suppress(KeyError), one_blas_thread():
        assert one_blas_thread()(counts)() == {1}
        first.__exit__(None, None, None)
        assert counts() == {1}
        raise KeyError
    assert counts() == {2}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_keeps_the_limit_until_it_leaves(counts):
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        stack.enter_context(one_blas_thread())
        if not (child := os.fork()):
            try:
                inside = counts()
                stack.close()
                os._exit((inside, counts()) != ({1}, {2}))
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_mkl_follows_the_process_again_afterwards(load):
    load(fake("mkl", runtime := Runtime()))
    with one_blas_thread():
        assert runtime.count == 1
    assert runtime.count == 0


@pytest.mark.parametrize(
    ("api", "version", "is_per_thread"),
    [("mkl", "2026.1", False), ("openblas", "0.3.34", False), ("openblas", "0.3.30", True)],
)
def test_the_scope_is_the_one_that_an_old_threadpoolctl_has(load, api, version, is_per_thread):
    blas = fake(api, Runtime())
    blas.version, blas.check_symbols = version, ()
    load(blas, version="3.5.0")
    assert [len(swaps) for swaps in blas_threads._swaps(False)] == [
        1 - is_per_thread,
        is_per_thread,
    ]
