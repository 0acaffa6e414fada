"""The programs as processes: killing, resuming, replaying and asking for help."""

import json
import shlex
import signal
import subprocess

import numpy as np
import pytest

from tests.experiments.runs import ROOT, finish, read_table, started
from tests.reference import normal

CONFIG = f"--config={ROOT / 'configs/lra_bunny.py'}"
# While the file "hold" exists, the larger size never ends. So a test knows where a signal strikes.
OWN = """
import hashlib, os, sys
import jax

def gaussian(key, matrices, *, rank, size):
    if size == 6 and os.path.exists("hold"):
        print("holding", file=sys.stderr, flush=True)
        hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # one long call, as compiled code is
    return jax.random.normal(key, (size, matrices[0].shape[0]))
"""


@pytest.mark.slow
def test_a_stopped_sweep_goes_on_to_the_table_of_its_replay(tmp_path):
    np.save(tmp_path / "my data.npy", normal(0, 10, 24, 12))
    (tmp_path / "own.py").write_text(OWN)
    flags = [
        *(CONFIG, "--config.data.path=my data.npy", "--config.sweep=((2, 4), (3, 6))"),
        *("--config.methods=('random', 'own.py:gaussian')", "--config.timing=false"),
        "--config.trials=2",
    ]
    (tmp_path / "hold").touch()
    with started(tmp_path, *flags) as process:
        assert "holding\n" in process.stderr
        process.kill()
    with started(tmp_path, *flags) as process:
        assert "holding\n" in process.stderr
        process.send_signal(signal.SIGINT)
        (line,) = process.stderr
        assert line.startswith("Interrupted")
        assert process.wait() == 130
    (tmp_path / "hold").unlink()
    resumed = finish(tmp_path, *flags)
    assert resumed.returncode == 0, resumed.stderr
    assert "Took 5 of 8 trials" in resumed.stderr

    workdir = tmp_path / "results" / "lra_my data"
    assert [(row["rank"], row["size"]) for row in read_table(workdir)][::2] == [
        ("2", "4"),
        ("3", "6"),
    ]
    assert (workdir / "error_vs_size.pdf").read_bytes().startswith(b"%PDF")
    assert all(
        (workdir / name).is_file() for name in ("table.md", "table.tex", "error_vs_size.png")
    )
    results = json.loads((workdir / "results.json").read_text())
    assert shlex.split(results["command"])[3:] == flags
    if (ROOT / ".git").exists():
        head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True)
        assert results["commit"] == head.strip()

    (tmp_path / "my data.npy").rename(tmp_path / "moved.npy")
    replay = finish(
        tmp_path, f"--replay={workdir / 'results.json'}", "--config.data.path=moved.npy"
    )
    assert replay.returncode == 0, replay.stderr
    assert "Trial 1 of 8" in replay.stderr
    assert "is the same as" in replay.stdout
    assert (workdir / "replay1/table.csv").read_bytes() == (workdir / "table.csv").read_bytes()


def test_help_lists_the_options(tmp_path):
    done = finish(tmp_path, "--help")
    assert done.returncode == 0
    for option in ("--replay", "--config.sweep=", "--config.learn.steps=", "data.read.axis="):
        assert option in done.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [([CONFIG, "--config.learn.stepz=1"], "stepz"), (["--replay=absent.json"], "Cannot replay")],
)
def test_a_wrong_flag_ends_in_one_line(flags, message, tmp_path):
    done = finish(tmp_path, *flags)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert message in line
