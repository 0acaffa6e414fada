"""The command as a process of its own."""

import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import lsketch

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


@pytest.mark.parametrize("line", ["--help", "learn --help", "--version", "svd"])
def test_help_imports_neither_jax_nor_numpy(start, line):
    process = start(line, "-X", "importtime")
    out, error = process.communicate()
    imported = {entry.split("|")[-1].strip() for entry in error.splitlines()}
    assert "lsketch.cli.arguments" in imported
    assert not {"jax", "numpy"} & imported
    assert (process.returncode, bool(out)) == ((2, False) if line == "svd" else (0, True))


def test_a_second_run_compiles_nothing(start, tmp_path):
    def run():
        process = start("svd sketch.npz a.npy --limit 2 --rank 2 --out f.npz")
        assert process.communicate()[1] == ""
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/lsketch/*-cache")}

    first = run()
    assert any("solve" in path.name for path in first)
    assert run() == first


def test_a_terminated_run_leaves_no_file(start, tmp_path):
    process = start("svd sketch.npz a.npy --rank 2 --out f.npz")
    error = stop(process, signal.SIGTERM, when=lambda: any(tmp_path.glob("cache/lsketch/*solve*")))
    assert error == "lsketch: error: interrupted.\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "cache", "sketch.npz"]


def test_factor_starts_from_its_stored_program_and_mends_a_damaged_one(start, tmp_path):
    def run():
        process = start("factor a.npy --limit 20 --rank 2 --out f.npz", "-X", "importtime")
        imported = {line.split("|")[-1].strip() for line in process.communicate()[1].splitlines()}
        assert (process.returncode, {"flax", "optax"} & imported) == (0, set())
        (path,) = tmp_path.glob("cache/lsketch/traced-*")
        return path, path.stat().st_mtime_ns, (tmp_path / "f.npz").read_bytes()

    path, _, factors = first = run()
    assert run() == first
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert run()[2] == factors


def test_an_interrupt_in_the_midst_of_factor_leaves_no_file(start, tmp_path):
    def is_writing():
        return any(path.stat().st_size for path in tmp_path.glob(".lsketch-*"))

    process = start("factor a.npy --rank 2 --out f.npz")
    assert stop(process, signal.SIGINT, when=is_writing) == "lsketch: error: interrupted.\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "cache", "sketch.npz"]
