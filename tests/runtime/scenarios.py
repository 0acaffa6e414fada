"""Programs that would crash or hang a test's own process if they failed. The argument names one."""

import faulthandler
import functools
import os
import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from lsketch.io import read_matrices
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import map_round_robin, using_cores

PATIENCE_SECONDS = 100


def check_file(matrices, turn=0):
    index = turn % len(matrices)
    expected = np.load(f"{matrices.paths[0].stem}.expected.npy")[index]
    np.testing.assert_array_equal(matrices[index], expected)


def data_files():
    return sorted(path for path in Path().iterdir() if "expected" not in path.name)


def in_a_child(work):
    faulthandler.cancel_dump_traceback_later()  # a child could not start its own timer
    child = os.fork()
    faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
    if child:
        assert os.waitpid(child, 0)[1] == 0
        return
    try:
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def readers_in_threads():
    with ThreadPoolExecutor(4) as pool:
        for path in data_files():
            first, *_ = pool.map(read_matrices, [path] * 4)  # they import the reader at once
            filters = list(warnings.filters)
            sys.setswitchinterval(1e-5)
            list(pool.map(functools.partial(check_file, first), range(60)))
            list(pool.map(read_matrices, [path] * 12))
            sys.setswitchinterval(5e-3)
            assert warnings.filters == filters, path


def netcdf_beside_xarray():
    """xarray opens a file partly outside its lock, so no read of ours may enter its library."""
    for name in ("nc.nc", "classic.nc"):
        check_file(read_matrices(name))
    assert "netCDF4" not in sys.modules
    import xarray

    is_done = threading.Event()

    def keep_reading(name):
        while not is_done.is_set():
            check_file(read_matrices(name), 1)

    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(keep_reading, name) for name in ("nc.nc", "classic.nc")]
        try:
            for name in ["nc.nc", "classic.nc"] * 40:
                with xarray.open_dataset(name, engine="netcdf4") as theirs:
                    np.testing.assert_array_equal(theirs["v"], np.load("nc.expected.npy"))
        finally:
            is_done.set()
        for reader in readers:
            reader.result()


def forks_beside_a_reading_thread():
    opened = [read_matrices(path) for path in data_files()]
    for matrices in opened:
        check_file(matrices)
    is_done = threading.Event()

    def keep_reading():
        while not is_done.is_set():
            with one_blas_thread():
                check_file(read_matrices("nc.nc"))
                check_file(read_matrices("h5.h5"))

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(keep_reading)
        try:
            for _ in range(6):
                in_a_child(lambda: [check_file(matrices, 1) for matrices in opened])
        finally:
            is_done.set()
        reading.result()


def a_child_gets_its_blas_threads_back():
    import threadpoolctl

    def check_threads(count):
        assert {blas["num_threads"] for blas in threadpoolctl.threadpool_info()} == {count}

    threadpoolctl.threadpool_limits(2)
    holder = one_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(holder.__enter__).result()
        check_threads(1)
        in_a_child(lambda: check_threads(2))
        with one_blas_thread():
            in_a_child(lambda: check_threads(1))


def an_iteration_from_before_the_fork_is_refused():
    def go_on():
        with np.testing.assert_raises_regex(RuntimeError, "began before a fork"):
            list(results)

    with using_cores(2):
        results = map_round_robin([abs, abs], range(20), ahead=2)
        next(results)
        in_a_child(go_on)
        assert list(results) == list(range(1, 20))


def fits_after_a_fork():
    from lsketch.cli import main
    from lsketch.estimators import SketchedKMeans, SketchedPCA, StreamingPCA

    rng = np.random.default_rng(0)
    tall, wide = rng.normal(size=(60_000, 50)), rng.normal(size=(7000, 600)) / np.arange(1, 601)
    np.save("stack.npy", wide.reshape(10, 700, 600))

    def fit_all():
        assert main(["factor", "stack.npy", "--rank=2", "--jobs=2", "--out=f.npz"]) == 0
        clusters = SketchedKMeans(3, n_init=1, max_iter=2, random_state=0).fit(tall)
        return [
            np.load("f.npz")["s"],
            clusters.score(tall),
            *(SketchedPCA(2, random_state=0).fit(x).singular_values_ for x in (tall, wide)),
            *(StreamingPCA(2).fit(x).singular_values_ for x in (tall, wide[:900])),
        ]

    def fit_again():
        for ours, parents in zip(fit_all(), before, strict=True):
            np.testing.assert_allclose(ours, parents, rtol=1e-6)
        np.testing.assert_array_equal(fitted.predict(tall[:9000]), fitted.labels_)

    with using_cores(2):
        before = fit_all()
        fitted = SketchedKMeans(3, n_init=1, max_iter=2).fit(tall[:9000])
        in_a_child(fit_again)


if __name__ == "__main__":
    faulthandler.enable()
    faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
    globals()[sys.argv[1]]()
