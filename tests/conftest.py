import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from tests import shapes

# isort: split
from lsketch import kernels
from lsketch.solvers import one_sided
from tests.routes import each_by, svd_by

# Silent broadcasting hides mistakes in shapes, and users may have it switched off.
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and records a deep stack for each operation.
gc.set_threshold(50_000)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

_MOST_MAPPINGS = 30_000


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """Each compiled program maps memory. Linux allows 65,530 mappings, and then XLA crashes."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _true_annotations():
    yield
    found = dict(shapes.violations)
    shapes.violations.clear()
    assert not found, "These annotations are not true of the dtypes and shapes beside them."


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def use_kernels(name, monkeypatch):
    if kernels.SETS.index(name) > (kernels.native.best_set() + 1 if kernels.native else 0):
        pytest.skip(f"the kernels {name!r} are not built, or cannot run here")
    monkeypatch.setattr(kernels, "_level", kernels.SETS.index(name))
    return name


@pytest.fixture(params=kernels.SETS)
def any_kernels(request, monkeypatch):
    """Each set of kernels, and none."""
    return use_kernels(request.param, monkeypatch)


@pytest.fixture(params=kernels.SETS[1:])
def compiled(request, monkeypatch):
    """Each set of compiled kernels."""
    return use_kernels(request.param, monkeypatch)


@pytest.fixture(params=["numpy", "jax"])
def either_backend(request, monkeypatch):
    """Has `low_rank` solve a NumPy array in NumPy, as it does, or in JAX, as if it were traced."""
    checked_solve = one_sided.checked_solve

    def by_route(sketch, a, *rest):
        is_forced = request.param == "jax" and isinstance(a, np.ndarray)
        return checked_solve(sketch, a, *rest, route="jax" if is_forced else None)

    monkeypatch.setattr(one_sided, "checked_solve", by_route)


@pytest.fixture(params=["gram", "previous", "sketch"])
def route(request):
    """Each route of `low_rank_each`. A test that does not take it fails."""
    with each_by(request.param):
        yield request.param


@pytest.fixture(params=["gram", "lanczos"])
def svd_route(request):
    """Each route that `svd` has for large matrices. A test that does not take it fails."""
    with svd_by(request.param):
        yield request.param


@pytest.fixture
def only_lanczos():
    with svd_by("lanczos"):
        yield


@pytest.fixture
def count_compilations():
    """A function that runs a call, and returns how many programs XLA compiled for it."""

    def count(call):
        events = []

        def listener(name, *_, **__):
            events.append(name)

        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            call()
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)
        return events.count("/jax/core/compile/backend_compile_duration")

    return count


@pytest.fixture
def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LSKETCH_DATA", default))
    if not folder.is_dir():
        pytest.skip("set LSKETCH_DATA to a folder with the data sets of docs/guide/reproducing.md")
    return folder
