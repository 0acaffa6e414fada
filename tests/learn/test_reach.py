"""A reader who follows greedy learning should have few files to open."""

import sys
from pathlib import Path

import jax

import lsketch
from tests.reference import normal

LIBRARY = Path(lsketch.__file__).parent


def files_called_by(function):
    """The library's files in which `function` calls anything, when it has to compile."""
    function()  # Lazy imports run code too.
    jax.clear_caches()
    names = set()
    earlier = sys.getprofile()
    sys.setprofile(lambda frame, event, _: event == "call" and names.add(frame.f_code.co_filename))
    try:
        function()
    finally:
        sys.setprofile(earlier)
    paths = (path for path in map(Path, names) if path.is_relative_to(LIBRARY))
    return sorted(path.relative_to(LIBRARY).as_posix() for path in paths)


def test_greedy_learning_runs_in_few_files(key):
    matrices = normal(0, 4, 60, 30)
    files = files_called_by(
        lambda: lsketch.learn_low_rank(key, matrices, rank=2, size=4, method="greedy", steps=5)
    )
    assert {"learn/compression.py", "learn/greedy.py", "learn/values.py"} <= set(files)
    assert len(files) <= 24, files
