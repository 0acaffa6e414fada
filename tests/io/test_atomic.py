"""Output that is complete or untouched, also where files cannot be made without a name."""

import os
import signal
import subprocess
import sys

import pytest

from lsketch.io.writing.atomic import atomic_write

pytestmark = pytest.mark.quick

KILLED = """
import os, signal, sys
from lsketch.io.writing.atomic import atomic_write
vars(os).pop("O_TMPFILE", None)
with atomic_write(sys.argv[1]) as file:
    file.write(bytes(10**5))
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_next_write_deletes_a_killed_runs_file_but_no_live_one(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a"])
    assert killed.returncode == -signal.SIGKILL
    (abandoned,) = tmp_path.iterdir()
    (of_another_machine := tmp_path / ".lsketch-00000000-1.tmp").write_text("x")
    with atomic_write(tmp_path / "b") as live:
        assert not abandoned.exists()
        live.write(b"b")
        live.flush()
        with atomic_write(tmp_path / "c") as other:
            other.write(b"c")
    assert (tmp_path / "b").read_bytes() == b"b"
    assert set(tmp_path.iterdir()) == {of_another_machine, tmp_path / "b", tmp_path / "c"}


@pytest.mark.parametrize("may_link", [True, False])
def test_the_output_gets_the_usual_permissions(tmp_path, monkeypatch, may_link):
    def refuse(*_, **__):
        raise PermissionError

    if not may_link:
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "usual").touch()
    with atomic_write(tmp_path / "a") as file:
        file.write(b"abc")
        written = os.fstat(file.fileno())
    assert (tmp_path / "a").read_bytes() == b"abc"
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert not may_link or os.path.samestat(written, (tmp_path / "a").stat())  # it is no copy
