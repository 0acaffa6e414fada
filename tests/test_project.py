"""Promises about the project as a whole."""

import importlib.metadata
import operator
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lsketch
from lsketch.core.read_options import option_fields

ROOT = Path(__file__).parents[1]


def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import os, sys, jax, flax.nnx, optax
settings, environment = dict(jax.config.values), dict(os.environ)
sys.modules.update(dict.fromkeys(["av", "matplotlib", "sklearn", "PIL", "h5py", "dask", "xarray"]))
from lsketch import *
from lsketch.adaptive import *
import lsketch.cli.factor, lsketch.distributed, lsketch.nn, lsketch.cli.learn, lsketch.cli.evaluate
try:
    import lsketch.estimators
    sys.exit("The estimators loaded without scikit-learn.")
except ImportError as error:
    assert "lsketch[sklearn]" in str(error)
assert settings.items() <= jax.config.values.items() and environment == dict(os.environ)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    # Otherwise it would inherit what this process's own imports have set.
    clean = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=clean).returncode == 0


def test_the_version_is_the_installed_one():
    assert lsketch.__version__ == importlib.metadata.version("lsketch")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        str(path.relative_to(ROOT))
        for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
        if "```python" in path.read_text()
    ],
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})


def test_the_readme_opens_with_code_and_what_it_prints(capsys):
    code, output = re.findall(r"```\w+\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[:2]
    exec(code, {})
    assert capsys.readouterr().out == output


@pytest.mark.quick
def test_the_manuals_links_and_function_names_exist():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
    for name in re.findall(r"\| `([\w.]+)", (ROOT / "docs/explanation/papers.md").read_text()):
        assert operator.attrgetter(name)(lsketch)


def test_the_manual_lists_every_option_of_the_readers():
    page = (ROOT / "docs/guide/files.md").read_text()
    assert [field.name for field in option_fields() if f"`{field.name}`" not in page] == []
