"""Promises about the project as a whole."""

import ast
import importlib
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
LAYERS = [
    "core",
    "sketches",
    "metrics",
    "solvers",
    "learn",
    "adaptive",
    "stream",
    "columns",
    "evaluate",
    "distributed",
    "datasets",
    "io",
    "estimators",
    "nn",
    "cli",
]


def test_each_layer_imports_only_from_those_before_it():
    for path in (ROOT / "lsketch").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        allowed = LAYERS if layer.startswith("__") else LAYERS[: LAYERS.index(layer) + 1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                package, *rest = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert package not in ("experiments", "configs"), path
                assert package != "lsketch" or (rest or [node.names[0].name])[0] in allowed, path


def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import os, sys, jax, flax, optax
settings, environment = dict(jax.config.values), dict(os.environ)
sys.modules.update(dict.fromkeys(["av", "matplotlib", "sklearn", "PIL", "h5py", "dask"]))
from lsketch import *
from lsketch.adaptive import *
import lsketch.cli.factor, lsketch.distributed, lsketch.cli.learn, lsketch.cli.evaluate
assert settings.items() <= jax.config.values.items() and environment == dict(os.environ)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    # Otherwise it would inherit what this process's own imports have set.
    clean = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=clean).returncode == 0


@pytest.mark.parametrize("module", ["", *(f".{layer}" for layer in LAYERS[1:-1])])
def test_the_manual_lists_every_public_name(module):
    page = (ROOT / "docs" / "api.md").read_text()
    names = importlib.import_module(f"lsketch{module}").__all__
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    "page",
    [
        str(path.relative_to(ROOT))
        for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
        if "```python" in path.read_text()
    ],
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})


def test_the_manuals_links_and_function_names_exist():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
    for name in re.findall(r"\| `([\w.]+)", (ROOT / "docs" / "papers.md").read_text()):
        assert operator.attrgetter(name)(lsketch)


def test_the_manual_lists_every_option_of_the_readers():
    page = (ROOT / "docs" / "files.md").read_text()
    assert [field.name for field in option_fields() if f"`{field.name}`" not in page] == []
