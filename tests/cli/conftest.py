import json

import pytest

from lsketch.cli import main
from tests.cli.pictures import record_figures


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. It gives the report, or with `fails` the error."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, fails=False):
        before = set(tmp_path.iterdir())
        code = main([*line.split(), *map(str, more), "--json"])
        out, err = capsys.readouterr()
        assert code == fails, err
        assert not fails or set(tmp_path.iterdir()) == before
        return err if fails else json.loads(out)

    return call


@pytest.fixture
def figures(monkeypatch):
    return record_figures(monkeypatch)
