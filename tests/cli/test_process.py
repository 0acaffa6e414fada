"""The command as a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from tests.videos import moving_frames, write_video

PATIENCE_SECONDS = 120


@pytest.fixture
def start(tmp_path):
    lsketch.save(tmp_path / "sketch.npz", lsketch.count_sketch(jax.random.key(0), 4, 20))
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(20_000, 20, 6)))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment["PYTHONFAULTHANDLER"] = "1"
    for name in ("JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS"):
        environment.pop(name, None)

    def start(line, *flags):
        command = [sys.executable, *flags, "-m", "lsketch", *line.split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes)

    # A runner in the background ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, before)


def stop(process, number, when):
    """Signals the process and returns its standard error, which for a hang shows the stacks."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and not when() and time.monotonic() < deadline:
        time.sleep(0.002)
    process.send_signal(number)
    try:
        return process.communicate(timeout=PATIENCE_SECONDS)[1]
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGABRT)
        return process.communicate()[1]


def is_writing(process, folder):
    """Whether the output has begun. Linux shows a file with no name as "#" and a number."""
    with contextlib.suppress(OSError):  # the process closes files meanwhile
        links = Path(f"/proc/{process.pid}/fd").glob("*")
        unnamed = [link for link in links if link.readlink().match(f"{folder}/#*")]
        return any(path.stat().st_size for path in [*unnamed, *folder.glob(".lsketch-*")])
    return False


@pytest.mark.parametrize("line", ["--help", "learn --help", "--version", "svd"])
def test_help_imports_neither_jax_nor_numpy(start, line):
    process = start(line, "-X", "importtime")
    out, error = process.communicate()
    imported = {entry.split("|")[-1].strip() for entry in error.splitlines()}
    assert "lsketch.cli.arguments" in imported
    assert not {"jax", "numpy"} & imported
    assert (process.returncode, bool(out)) == ((2, False) if line == "svd" else (0, True))


@pytest.mark.slow
def test_a_second_run_compiles_nothing(start, tmp_path):
    np.save(tmp_path / "one.npy", np.random.default_rng(0).normal(size=(20, 6)))

    def run():
        process = start("stream one.npy --size 4 --out b.npy")
        assert process.communicate()[1] == ""
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/lsketch/*-cache")}

    first = run()
    assert first
    assert run() == first


def test_a_terminated_run_leaves_no_file(start, tmp_path):
    process = start("svd sketch.npz a.npy --rank 2 --out f.npz")
    error = stop(process, signal.SIGTERM, when=lambda: is_writing(process, tmp_path))
    assert error == "lsketch: error: interrupted.\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "cache", "sketch.npz"]


@pytest.mark.slow
def test_a_cache_entry_that_was_cut_short_is_written_again(start, tmp_path):
    np.save(tmp_path / "one.npy", np.random.default_rng(0).normal(size=(20, 6)))

    def run():
        process = start("stream one.npy --size 4 --out b.npy")
        assert (process.communicate()[1], process.returncode) == ("", 0)
        return {path: path.read_bytes() for path in tmp_path.glob("cache/lsketch/*-cache")}

    whole = run()
    assert whole
    for path, data in whole.items():
        path.write_bytes(data[: len(data) // 2])
    mended = run()
    assert all(len(mended[path]) > 0.9 * len(data) for path, data in whole.items())
    assert run() == mended


@pytest.mark.parametrize("name", ["a.npy", "sparse.npz", "table.csv", "clip.mkv"])
def test_factor_imports_no_jax(start, tmp_path, name):
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.random_array((400, 300), rng=0))
    np.savetxt(tmp_path / "table.csv", np.random.default_rng(0).random((9, 5)), delimiter=",")
    write_video(tmp_path / "clip.mkv", moving_frames(4))
    process = start(f"factor {name} --limit 4 --rank 2 --center --out f.npz", "-X", "importtime")
    imported = {line.split("|")[-1].strip() for line in process.communicate()[1].splitlines()}
    assert (process.returncode, "numpy" in imported, "jax" in imported) == (0, True, False)


def test_no_reader_imports_jax():
    program = """
import importlib, pkgutil, sys
from lsketch.io import example_matrices, formats, read_matrices, read_rows, tables
for package in (formats, tables):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
assert "lsketch.io.formats.tiff" in sys.modules and "jax" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_an_interrupt_in_the_midst_of_factor_leaves_no_file(start, tmp_path):
    process = start("factor a.npy --rank 2 --out f.npz")
    error = stop(process, signal.SIGINT, when=lambda: is_writing(process, tmp_path))
    assert error == "lsketch: error: interrupted.\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "sketch.npz"]


def test_a_killed_run_leaves_no_file(start, tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        pytest.skip("this file system has no unnamed files")
    process = start("factor a.npy --rank 2 --out f.npz")
    stop(process, signal.SIGKILL, when=lambda: is_writing(process, tmp_path))
    assert process.returncode == -signal.SIGKILL
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "sketch.npz"]
