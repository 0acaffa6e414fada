import functools
from concurrent.futures import ThreadPoolExecutor

import pytest

from configs import lra_bunny
from experiments.common import timing
from tests.videos import moving_frames, write_video


@pytest.fixture(autouse=True)
def quick_timing(monkeypatch):
    """Makes each turn of timing a single call, in a thread of this process.

    The tests that run a program from the command line still use real worker processes.
    """
    monkeypatch.setattr(timing, "fresh_process", functools.partial(ThreadPoolExecutor, 1))
    monkeypatch.setattr(timing, "threadpool_limits", lambda _: None)
    for name, seconds in {"PER_TURN": 1e-9, "TO_RUN_IN": 0, "TO_SETTLE": 0}.items():
        monkeypatch.setattr(timing, f"_SECONDS_{name}", seconds)


@pytest.fixture
def config(tmp_path):
    config = lra_bunny.get_config()
    config.data.path = str(write_video(tmp_path / r"cost $\x$.mkv", moving_frames(15)))
    config.rank, config.size = 2, 4
    return config
