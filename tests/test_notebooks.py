import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import nbclient
import nbformat
import numpy as np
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


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A function that makes a package of one module look installed, at some version."""
    monkeypatch.syspath_prepend(tmp_path)

    def add(name, version, module):
        folder = tmp_path / f"{name.replace('-', '_')}-0.dist-info"
        folder.mkdir(exist_ok=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (folder / "RECORD").write_text(f"{module.replace('.', '/')}/__init__.py,,\n")

    return add


def run_install_cell(pip):
    """Runs the cell where lsketch is missing. `pip(pins, jax)` returns pip's exit code."""

    def run(command, **_):
        *_, pins, jax, _ = command
        return subprocess.CompletedProcess([], pip(pins.read_text().split(), jax))

    cell = install_cell(NOTEBOOKS[0]).replace('URL = ""', 'URL = "https://example.org/lsketch"')
    with (
        mock.patch("importlib.util.find_spec", return_value=None),
        mock.patch("subprocess.run", run),
    ):
        exec(cell, {})


def test_the_install_cell_holds_only_what_is_imported(site, monkeypatch):
    site("space-used", "1.0", "space.used")
    site("space-idle", "1.0", "space.idle")
    for module in ("space", "space.used"):
        monkeypatch.setitem(sys.modules, module, mock.Mock())
    run_install_cell(pip := mock.Mock(return_value=0))
    ((pins, _),) = (call.args for call in pip.call_args_list)
    assert {f"numpy=={np.__version__}", "space-used==1.0"} <= set(pins)
    assert "space-idle==1.0" not in pins


@pytest.mark.parametrize(
    ("plugin", "jax"),
    [("jax-cuda12-plugin", "jax[cuda12]"), ("libtpu", "jax[tpu]"), ("libtpu_nightly", "jax[tpu]")],
)
def test_the_install_cell_upgrades_a_plugin_with_jax(site, plugin, jax):
    site(plugin, "1.0", "plugin")
    run_install_cell(pip := mock.Mock(return_value=0))
    assert pip.call_args.args[1] == jax


def test_the_install_cell_asks_for_a_restart_if_it_replaces_what_is_imported(site, monkeypatch):
    site("outdated", "1.0", "outdated")
    monkeypatch.setitem(sys.modules, "outdated", mock.Mock())

    def pip(pins, _):
        if "outdated==1.0" in pins:
            return 1
        site("outdated", "2.0", "outdated")
        return 0

    with pytest.raises(RuntimeError, match=r"replace outdated, which .* Restart"):
        run_install_cell(pip)
