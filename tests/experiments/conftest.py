import functools
from concurrent.futures import ThreadPoolExecutor

import pytest

from experiments.bench import learn as bench_learn
from experiments.bench import loops as bench_loops
from experiments.bench import one_matrix as bench_one_matrix
from experiments.bench import top as bench_top
from experiments.common import timing


@pytest.fixture(autouse=True)
def quick_timing(monkeypatch):
    """One call for each turn, in this process. The tests of the command line use real workers."""
    for module in (timing, bench_loops, bench_top, bench_learn, bench_one_matrix):
        monkeypatch.setattr(module, "fresh_process", functools.partial(ThreadPoolExecutor, 1))
    for name, seconds in {"PER_TURN": 1e-9, "TO_RUN_IN": 0, "TO_SETTLE": 0}.items():
        monkeypatch.setattr(timing, f"_SECONDS_{name}", seconds)
    for module in (timing, bench_loops):
        monkeypatch.setattr(module, "threadpool_limits", lambda _: None)
