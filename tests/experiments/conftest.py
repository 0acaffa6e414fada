import functools
from concurrent.futures import ThreadPoolExecutor

import pytest

from experiments.common import timing


@pytest.fixture(autouse=True)
def quick_timing(monkeypatch):
    """Makes each turn of timing a single call, in a thread of this process.

    The tests that run a program from the command line still use real worker processes.
    """
    monkeypatch.setattr(timing, "fresh_process", functools.partial(ThreadPoolExecutor, 1))
    monkeypatch.setattr(timing, "threadpool_limits", lambda _: None)
    for name, seconds in {"PER_TURN": 1e-9, "TO_RUN_IN": 0, "TO_SETTLE": 0}.items():
        monkeypatch.setattr(timing, f"_SECONDS_{name}", seconds)
