import re
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_clean_and_runs_to_its_plots(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # none of the user's kernels or start-up files
        monkeypatch.setenv(name, str(tmp_path))
    nbclient.execute(notebook, cwd=tmp_path)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)


def install_cell(path):
    return next(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")


def test_the_install_cells_differ_only_in_their_extras():
    assert len({re.sub("EXTRAS = .*", "", install_cell(path)) for path in NOTEBOOKS}) == 1


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Runs the cell where lsketch is missing, and returns the source that it hands to pip."""
    (tmp_path / "content").mkdir()
    monkeypatch.chdir(tmp_path / "content")

    def run(url="", pip_code=0):
        pip = mock.Mock(return_value=subprocess.CompletedProcess([], pip_code, "", "no network"))
        cell = install_cell(NOTEBOOKS[0]).replace(
            'REPOSITORY_URL = ""', f"REPOSITORY_URL = {url!r}"
        )
        with (
            mock.patch("importlib.util.find_spec", return_value=None),
            mock.patch("subprocess.run", pip),
        ):
            exec(cell, {})
        return pip.call_args.args[0][-1].partition(" @ ")[2]

    return run


def test_the_install_cell_takes_a_url(install):
    assert install(" https://example.org/lsketch ") == "git+https://example.org/lsketch"
    with pytest.raises(RuntimeError, match="no network"):
        install("https://example.org/lsketch", pip_code=1)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_the_install_cell_takes_an_archive_of_lsketch_and_no_other(install, kind, tmp_path):
    (tmp_path / "tree/lsketch").mkdir(parents=True)
    shutil.make_archive("photos", kind, tmp_path / "tree")
    with pytest.raises(RuntimeError, match="Enter the repository's URL"):
        install()
    (tmp_path / "tree/lsketch/__init__.py").touch()
    archive = shutil.make_archive("my copy", kind, tmp_path / "tree")
    assert install() == Path(archive).resolve().as_uri()
